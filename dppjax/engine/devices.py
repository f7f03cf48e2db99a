"""Cut chains into blocks, and run the blocks on every core, device and host."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product
from queue import SimpleQueue
from typing import Any, TypeVar

import jax
import numpy as np

from dppjax.numerics.platform import chains_per_block, jax_settings, local_workers

T = TypeVar("T")


@dataclass(frozen=True)
class Layout:
    """Blocks of one shape that cover the (data set, chain) grid. The last ones repeat entries to fill up."""

    block: tuple[int, int]
    workers: tuple[Any, ...]

    @classmethod
    def plan(cls, n_datasets: int, n_chains: int, chain_bytes: int, uneven: bool = False) -> "Layout":
        """`uneven` data sets end at different times, so a block should hold few of them."""
        workers = local_workers()
        # Devices and hosts may differ, and must agree on the blocks.
        most_here = min(chains_per_block(device, chain_bytes, uneven) for device in workers)
        most, n_workers = _from_all_hosts(np.array([most_here, len(workers)])).min(0)
        n_workers *= jax.process_count()
        if n_datasets >= n_workers and n_chains <= most:
            block = (_even_share(n_datasets, most // n_chains, n_workers), n_chains)
        else:
            block = (1, _even_share(n_chains, most, math.ceil(n_workers / n_datasets)))
        return cls(block, tuple(workers))

    def first(self, function: Callable[[Any, Any], T], per_dataset: Any, per_chain: Any, dtype: Any) -> T:
        with jax_settings(dtype), jax.default_device(self.workers[0]):
            return function(*self._cut((0, 0), per_dataset, per_chain))

    def map(self, function: Callable[[Any, Any], T], per_dataset: Any, per_chain: Any, dtype: Any) -> T:
        """Call `function` on each block, and join the results along (data set, chain) as NumPy arrays."""
        grid = jax.tree.leaves(per_chain)[0].shape[:2]
        corners = list(product(*(range(0, size, step) for size, step in zip(grid, self.block, strict=True))))
        n_hosts, host = jax.process_count(), jax.process_index()
        mine = [
            corners[min(i, len(corners) - 1)]
            for i in range(host, -(-len(corners) // n_hosts) * n_hosts, n_hosts)
        ]

        # A block takes whichever device is idle, so none holds two blocks at once and a faster one does more.
        idle: SimpleQueue[Any] = SimpleQueue()
        for worker in self.workers:
            idle.put(worker)

        def work(corner: tuple[int, ...]) -> T:
            device = idle.get()
            try:
                with jax_settings(dtype), jax.default_device(device):
                    return jax.device_get(function(*self._cut(corner, per_dataset, per_chain)))
            finally:
                idle.put(device)

        pool = ThreadPoolExecutor(len(self.workers))
        try:
            results = list(pool.map(work, mine))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

        def join(*blocks: np.ndarray) -> np.ndarray:
            by_host = _from_all_hosts(np.stack(blocks))
            ordered = by_host.swapaxes(0, 1).reshape(by_host.shape[1] * n_hosts, *blocks[0].shape)[
                : len(corners)
            ]
            rows, columns = (-(-size // step) for size, step in zip(grid, self.block, strict=True))
            tiles = ordered.reshape(rows, columns, *blocks[0].shape).swapaxes(1, 2)
            whole = tiles.reshape(rows * self.block[0], columns * self.block[1], *blocks[0].shape[2:])
            return whole[: grid[0], : grid[1]]

        with jax_settings(dtype):
            return jax.tree.map(join, *results)

    def _cut(self, corner: tuple[int, ...], per_dataset: Any, per_chain: Any) -> tuple[Any, Any]:
        datasets, chains = (
            np.minimum(first + np.arange(step), size - 1)
            for first, step, size in zip(
                corner, self.block, jax.tree.leaves(per_chain)[0].shape[:2], strict=True
            )
        )
        return (
            jax.tree.map(lambda leaf: leaf[datasets], per_dataset),
            jax.tree.map(lambda leaf: leaf[datasets[:, None], chains], per_chain),
        )


def _even_share(total: int, most: int, n_workers: int) -> int:
    """The size of equal blocks of at most `most`, whose number is a multiple of the workers'."""
    n_blocks = math.ceil(total / most / n_workers) * n_workers
    return math.ceil(total / n_blocks)


def _from_all_hosts(array: np.ndarray) -> np.ndarray:
    """With a new first axis of hosts."""
    if jax.process_count() == 1 or array.size == 0:
        return np.broadcast_to(array, (jax.process_count(), *array.shape))
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(array), array.dtype)
