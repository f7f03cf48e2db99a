"""Cut chains into blocks, and run the blocks on every core, device and host."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product
from queue import SimpleQueue
from typing import Any, TypeVar

import jax
import numpy as np

from dppjax.engine.options import numerics

T = TypeVar("T")
# A CPU is fastest when a block's arrays stay near its cache, and gains nothing from more chains than this.
CPU_BLOCK_BYTES, CPU_BLOCK_CHAINS = 8 * 2**20, 64


def local_workers() -> list[Any]:
    """One entry for each thread: an accelerator each, or the CPU devices in turn until every core has one."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return devices
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return [devices[i % len(devices)] for i in range(max(cores, len(devices)))]


def chains_per_block(device: Any, chain_bytes: int) -> int:
    """The most chains that one call should hold."""
    if device.platform == "cpu":
        return min(max(CPU_BLOCK_BYTES // chain_bytes, 1), CPU_BLOCK_CHAINS)
    memory = (device.memory_stats() or {}).get("bytes_limit", 4 * 2**30)
    return max(memory // 4 // chain_bytes, 1)


@dataclass(frozen=True)
class Layout:
    """Blocks of one shape that cover the (data set, chain) grid. The last ones repeat entries to fill up."""

    grid: tuple[int, int]
    block: tuple[int, int]
    workers: tuple[Any, ...]

    @classmethod
    def plan(cls, n_datasets: int, n_chains: int, chain_bytes: int) -> "Layout":
        workers = local_workers()
        # Devices and hosts may differ, and must agree on the blocks.
        most_here = min(chains_per_block(device, chain_bytes) for device in workers)
        most, n_workers = _from_all_hosts(np.array([most_here, len(workers)])).min(0)
        n_workers *= jax.process_count()
        if n_datasets >= n_workers and n_chains <= most:
            block = (_even_share(n_datasets, most // n_chains, n_workers), n_chains)
        else:
            block = (1, _even_share(n_chains, most, math.ceil(n_workers / n_datasets)))
        return cls((n_datasets, n_chains), block, tuple(workers))

    def first_block(self, per_dataset: Any, per_chain: Any) -> tuple[Any, Any]:
        return self._cut((0, 0), per_dataset, per_chain)

    def map(self, function: Callable[[Any, Any], T], per_dataset: Any, per_chain: Any, dtype: Any) -> T:
        """Call `function` on each block, and join the results along (data set, chain) as NumPy arrays."""
        corners = list(
            product(*(range(0, size, step) for size, step in zip(self.grid, self.block, strict=True)))
        )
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
                with numerics(dtype), jax.default_device(device):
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
            rows, columns = (-(-size // step) for size, step in zip(self.grid, self.block, strict=True))
            tiles = ordered.reshape(rows, columns, *blocks[0].shape).swapaxes(1, 2)
            whole = tiles.reshape(rows * self.block[0], columns * self.block[1], *blocks[0].shape[2:])
            return whole[: self.grid[0], : self.grid[1]]

        with numerics(dtype):
            return jax.tree.map(join, *results)

    def _cut(self, corner: tuple[int, ...], per_dataset: Any, per_chain: Any) -> tuple[Any, Any]:
        datasets, chains = (
            np.minimum(first + np.arange(step), size - 1)
            for first, step, size in zip(corner, self.block, self.grid, strict=True)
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
