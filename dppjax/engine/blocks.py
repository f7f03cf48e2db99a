"""Run the programs on blocks of chains, which stay on their devices from one chunk to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from dppjax.engine.chunk import Chunk, Span, add_sweep, advance_block, open_chunk, start_block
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

    one_target: Target  # of a single data set, for its shapes
    n_slots: int
    on_compile: Callable[[], Any]

    def start(self, capacity: int, target: Target, chains: tuple[Any, Any]) -> tuple[State, Snapshot]:
        """Also the shapes of its draws. The two programs load or compile side by side."""
        starter = Source(start_block, capacity), (target, *chains), self.on_compile
        arguments = target, chains[0], prepare(*starter).shapes, Span.of(self.one_target)
        shapes = prepare(self._first(), arguments, self.on_compile).shapes.snapshots
        return program(*starter)(target, *chains), jax.tree.map(
            lambda leaf: np.zeros((*leaf.shape[1:3], 0, *leaf.shape[3:]), leaf.dtype), shapes
        )

    def advance(self, target: Target, keys: Any, state: State, span: Span) -> tuple[Target, Any, Chunk]:
        """`state` is kept, in case the chunk must be run again. The chunk's own buffers are reused."""
        device = jax.config.values["jax_default_device"]
        target, keys, state = jax.device_put((target, keys, state), device)
        first = program(self._first(), (target, keys, state, span), self.on_compile)
        chunk = first(target, keys, state, span)
        if not loops_on_device():
            turns, placed = range(span.first, span.first + span.n_sweeps), jax.device_put(span, device)
            rests = [span.resting(self.one_target, turn) for turn in turns]
            arguments = target, keys, chunk, placed
            sweeps = {
                own: program(Source(add_sweep, own, (2,)), arguments, self.on_compile) for own in set(rests)
            }
            for resting in rests:
                chunk = sweeps[resting](target, keys, chunk, placed)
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
