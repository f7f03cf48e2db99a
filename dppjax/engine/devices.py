"""Cut chains into blocks, and run the blocks on every core, device and host."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from queue import SimpleQueue
from typing import Any

import jax
import numpy as np

from dppjax.errors import InputError, warn
from dppjax.numerics.platform import chains_per_block, jax_settings, local_workers, unused_card

USUAL_LANES = 8  # chains, which fill a vector of float64
Grid = tuple[int, int]  # of (data set, chain)
Blocks = list[Any]  # this host's, as pytrees that may lie on its devices


class OutOfMemory(Exception):
    """On some device of some host."""


@dataclass(frozen=True)
class Layout:
    """Blocks of one shape that cover the (data set, chain) grid. The last ones repeat entries to fill up."""

    block: tuple[int, int]
    workers: tuple[Any, ...]
    is_alone: bool = False  # whether this host does all the work, even if there are others
    is_flat: bool = (
        False  # whether each chain of a block gets a copy of its data, as if it were alone with them
    )

    @classmethod
    def plan(
        cls, n_datasets: int, n_chains: int, chain_bytes: int, uneven: bool = False, is_alone: bool = False
    ) -> "Layout":
        """`uneven` data sets end at different times, so a block should hold few of them."""
        _check_hosts()
        _mention_an_unused_card()
        layout = cls((1, 1), workers := tuple(local_workers()), is_alone)
        # Devices and hosts may differ, and must agree on the blocks.
        most_here = min(chains_per_block(device, chain_bytes, uneven) for device in workers)
        by_host = layout._gathered(np.array([most_here, len(workers)]))
        most, n_workers = (by_host.min(0) * [1, len(by_host)]).tolist()
        if n_datasets >= n_workers and n_chains <= most:
            block = (_even_share(n_datasets, most // n_chains, n_workers), n_chains)
        else:
            block = (1, _even_share(n_chains, most, math.ceil(n_workers / n_datasets)))
        return replace(layout, block=block)

    def usual(self, grid: Grid, chain_bytes: int, is_flat: bool) -> "Layout":
        """On a CPU, blocks that suit any number of cores. If flat, they suit chains and subsamples alike."""
        if self.workers[0].platform != "cpu":
            return self
        most = min(chains_per_block(self.workers[0], chain_bytes, True), USUAL_LANES if is_flat else math.inf)
        size = 2 ** int(math.log2(min(most, max(math.prod(grid) / (1 if is_flat else 2), 1))))
        return replace(self, block=(size, 1) if grid[1] == 1 else (1, size), is_flat=is_flat)

    def _gathered(self, array: np.ndarray) -> np.ndarray:
        return array[None] if self.is_alone else from_all_hosts(array)

    def halved(self) -> "Layout":
        n_datasets, n_chains = self.block
        if n_datasets == n_chains == 1:
            raise InputError(
                "A single chain does not fit in the device's memory. Use fewer rows, or a smaller capacity, "
                "or the CPU, with JAX_PLATFORMS=cpu. A checkpoint keeps the work done so far."
            )
        return replace(self, block=(-(-n_datasets // 2), n_chains if n_datasets > 1 else -(-n_chains // 2)))

    def cut(self, per_dataset: Any, per_chain: Any) -> Blocks:
        """Each block is a pair of those two. Hosts take blocks in turn, and as many each."""
        grid = jax.tree.leaves(per_chain)[0].shape[:2]
        host, n_hosts = (0, 1) if self.is_alone else (jax.process_index(), jax.process_count())
        corners = list(product(*(range(0, size, step) for size, step in zip(grid, self.block, strict=True))))

        @cache  # blocks share their data, which may be long
        def of(*datasets: int) -> Any:
            return jax.tree.map(lambda leaf: leaf[list(datasets)], per_dataset)

        def at(corner: tuple[int, ...]) -> tuple[Any, Any]:
            datasets, chains = (
                np.minimum(first + np.arange(step), size - 1)
                for first, step, size in zip(corner, self.block, grid, strict=True)
            )
            if self.is_flat:
                datasets, chains = datasets.repeat(len(chains)), np.tile(chains, len(datasets))[:, None]
            return of(*datasets), jax.tree.map(lambda leaf: leaf[datasets[:, None], chains], per_chain)

        mine = range(host, -(-len(corners) // n_hosts) * n_hosts, n_hosts)
        return [at(corners[min(i, len(corners) - 1)]) for i in mine]

    def placed(self, blocks: Blocks, dtype: Any) -> Blocks:
        """If the workers are several cores of one device, pairs that share their data get one copy there."""
        if len(self.workers) == 1 or len(set(self.workers)) > 1:
            return blocks
        with jax_settings(dtype):
            copies = jax.device_put({id(view): view for view, _ in blocks}, self.workers[0])
        return [(copies[id(view)], chains) for view, chains in blocks]

    def run(self, function: Callable[..., Any], blocks: Blocks, dtype: Any) -> Blocks:
        """Call `function` on each block. Its results stay on the device."""
        # A block takes whichever device is idle, so none holds two blocks at once and a faster one does more.
        idle: SimpleQueue[Any] = SimpleQueue()
        for worker in self.workers:
            idle.put(worker)

        def work(index: int) -> Any:
            device = self.workers[index] if len(blocks) <= len(self.workers) else idle.get()
            try:
                with jax_settings(dtype), jax.default_device(device):
                    return jax.block_until_ready(function(*blocks[index]))
            finally:
                idle.put(device)

        pool, results = ThreadPoolExecutor(len(self.workers)), None
        try:
            results = list(pool.map(work, range(len(blocks))))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        if self._gathered(np.array([results is None])).any() or results is None:
            raise OutOfMemory
        return results

    def join(self, blocks: Blocks, grid: Grid, dtype: Any) -> Any:
        """Those of all hosts, as NumPy arrays along (data set, chain)."""
        rows, columns = (-(-size // step) for size, step in zip(grid, self.block, strict=True))

        def join(*parts: np.ndarray) -> np.ndarray:
            by_host, shape = self._gathered(np.stack(parts)), (*self.block, *parts[0].shape[2:])
            ordered = by_host.swapaxes(0, 1).reshape(len(by_host) * len(parts), *shape)[: rows * columns]
            tiles = ordered.reshape(rows, columns, *shape).swapaxes(1, 2)
            return tiles.reshape(rows * shape[0], columns * shape[1], *shape[2:])[: grid[0], : grid[1]]

        with jax_settings(dtype):
            return jax.tree.map(join, *jax.device_get(blocks))

    def map(self, function: Callable[[Any, Any], Any], per_dataset: Any, per_chain: Any, dtype: Any) -> Any:
        grid = jax.tree.leaves(per_chain)[0].shape[:2]
        return self.join(
            self.run(function, self.placed(self.cut(per_dataset, per_chain), dtype), dtype), grid, dtype
        )


def _check_hosts() -> None:
    """JAX's exchanges between hosts take them to be alike, and hang or fail obscurely if not."""
    counts = np.bincount([device.process_index for device in jax.devices()]).tolist()
    if len(set(counts)) > 1:
        raise InputError(
            f"The hosts have unequal numbers of devices: {counts}. Give each as many, as with "
            "jax.distributed.initialize(local_device_ids=...)."
        )


@cache
def _mention_an_unused_card() -> None:
    if unused_card():
        warn(
            'This machine has an NVIDIA card, but JAX runs on the CPU. To use it: pip install "jax[cuda13]", '
            'or "jax[cuda12]" "nvidia-cudnn-cu12<9.11" for a driver before 580 or a card before compute '
            "capability 7.5, such as a V100. JAX_PLATFORMS=cpu silences this."
        )


def _even_share(total: int, most: int, n_workers: int) -> int:
    """The size of equal blocks of at most `most`, whose number is a multiple of the workers'."""
    n_blocks = math.ceil(total / most / n_workers) * n_workers
    return math.ceil(total / n_blocks)


def from_all_hosts(array: np.ndarray) -> np.ndarray:
    """With a new first axis of hosts."""
    if jax.process_count() == 1 or array.size == 0:
        return np.broadcast_to(array, (jax.process_count(), *array.shape))
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(array), array.dtype)
