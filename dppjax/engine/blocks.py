"""Run the programs on blocks of chains, which stay on their devices from one chunk to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from dppjax.engine.chunk import Chunk, Span, add_sweep, advance_block, open_chunk
from dppjax.engine.devices import Blocks, Layout
from dppjax.engine.programs import Source, prepare, program
from dppjax.moves.sweep import Snapshot
from dppjax.numerics import platform
from dppjax.parts.state import State, Tally
from dppjax.parts.target import Target


def loops_on_device() -> bool:
    """Whether a chunk is one program on this thread's device. If not, the host queues its sweeps."""
    return platform.code_path_of(jax.config.values["jax_default_device"]) == "cpu"


@dataclass(frozen=True)
class Programs:
    """Each method takes one block, under its device."""

    n_slots: int
    on_compile: Callable[[], Any]

    def no_draws(self, target: Target, chains: tuple[Any, State]) -> Snapshot:
        """Empty ones, with the shapes of the program's. It loads or compiles meanwhile."""
        shapes = prepare(self._first(), (target, *chains, Span()), self.on_compile).shapes.snapshots
        return jax.tree.map(lambda leaf: np.zeros((*leaf.shape[1:3], 0, *leaf.shape[3:]), leaf.dtype), shapes)

    def advance(self, target: Target, keys: Any, state: State, span: Span) -> tuple[Target, Any, Chunk]:
        """`state` is kept, in case the chunk must be run again. The chunk's own buffers are reused."""
        device = jax.config.values["jax_default_device"]
        target, keys, state = jax.device_put((target, keys, state), device)
        first = program(self._first(), (target, keys, state, span), self.on_compile)
        chunk = first(target, keys, state, span)
        if not loops_on_device():
            placed = jax.device_put(span, device)
            one_more = program(Source(add_sweep, None, (2,)), (target, keys, chunk, placed), self.on_compile)
            for _ in range(span.n_sweeps):
                chunk = one_more(target, keys, chunk, placed)
        return target, keys, chunk

    def _first(self) -> Source:
        return Source(advance_block if loops_on_device() else open_chunk, self.n_slots)


@dataclass(frozen=True)
class Advanced:
    """The blocks after a chunk. Each of its parts is read from the devices when it is first asked for."""

    layout: Layout
    order: list[int]  # the data sets along the grid
    n_chains: int
    dtype: str
    inputs: Blocks  # of the next chunk: the target, the keys and the state
    results: Blocks  # whether a chain was full, and the tally

    @cached_property
    def outcome(self) -> tuple[np.ndarray, Tally]:
        return self.read(self.results)

    @cached_property
    def state(self) -> State:
        return self.read([state for _, _, state in self.inputs])

    def read(self, blocks: Blocks) -> Any:
        return self.layout.join(blocks, (len(self.order), self.n_chains), self.dtype)
