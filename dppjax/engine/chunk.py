"""The compiled programs, which advance a block of chains by a chunk of sweeps.

A block has the axes (data set, chain). Its target has the first of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, UInt32

from dppjax.engine.devices import Blocks, Layout
from dppjax.engine.growth import sample_at
from dppjax.engine.programs import Source, prepare, program
from dppjax.moves.sweep import Report, Snapshot, sweep
from dppjax.numerics import platform
from dppjax.numerics.noise import with_noise
from dppjax.parts.state import State, Tally
from dppjax.parts.target import Target

Keys = UInt32[Array, "dataset chain 2"]
# Far from the posterior any split helps, so K overshoots at first. That is no reason to add slots.
SETTLING_SWEEPS = 150


class Span(NamedTuple):
    """The sweeps of a chunk. These are traced, so their values never cause a compilation."""

    first: Int[Any, ""] = np.int32(0)
    n_sweeps: Int[Any, ""] = np.int32(1)
    thin: Int[Any, ""] = np.int32(1)
    n_warmup: Int[Any, ""] = np.int32(0)
    n_growing: Int[Any, ""] = np.int32(0)


class Chunk(NamedTuple):
    state: State
    snapshots: Snapshot  # with the axes (draw, data set, chain)
    tally: Tally
    full: Bool[Array, "dataset chain"]


def advance_block(target: Target, keys: Keys, state: State, span: Span, n_slots: int) -> Chunk:
    """Keep every `thin`-th sweep, in a buffer of `n_slots` draws. For a CPU, which loops by itself."""

    @jax.jit  # so that the shapes below and the loop share one trace
    def step(state: State, turn: Array) -> tuple[State, Report]:
        return _sweep_block(target, keys, state, span, turn)

    def body(index: Array, chunk: Chunk) -> Chunk:
        state, report = step(chunk.state, span.first + index)
        return _recorded(chunk, state, report, jax.lax.div(index, span.thin))

    empty = _empty(state, jax.eval_shape(step, state, span.first)[1], n_slots)
    return jax.lax.fori_loop(np.int32(0), span.n_sweeps, body, empty)


def open_chunk(target: Target, keys: Keys, state: State, span: Span, n_slots: int) -> Chunk:
    """A GPU would wait for the host at each turn of that loop. So the host queues `add_sweep` instead."""
    report = jax.eval_shape(_sweep_block, target, keys, state, span, span.first)[1]
    return _empty(jax.tree.map(jnp.copy, state), report, n_slots)


def add_sweep(target: Target, keys: Keys, chunk: Chunk, span: Span) -> Chunk:
    turn = chunk.state.sweeps[0, 0]
    state, report = _sweep_block(target, keys, chunk.state, span, turn)
    return _recorded(chunk, state, report, jax.lax.div(turn - span.first, span.thin))


def first_of(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], tree)


def _sweep_block(target: Target, keys: Keys, state: State, span: Span, turn: Array) -> tuple[State, Report]:
    def one(target: Target, key: Array, state: State) -> tuple[State, Report]:
        target = target._replace(units=sample_at(target.units, turn, span.n_growing))
        return with_noise(sweep, key, turn, target, state, span.n_warmup)

    state, report = _over_block(one, target, keys, state)
    has_settled = turn >= jnp.minimum(jax.lax.div(span.n_warmup, np.int32(2)), SETTLING_SWEEPS)
    return state, report._replace(full=report.full & has_settled)


def _empty(state: State, report: Report, n_slots: int) -> Chunk:
    snapshot, tally, full = jax.tree.map(jnp.zeros_like, report)
    buffers = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (n_slots, *leaf.shape)), snapshot)
    return Chunk(state, buffers, tally, full)


def _recorded(chunk: Chunk, state: State, report: Report, slot: Array) -> Chunk:
    def write(buffer: Array, leaf: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(buffer, leaf, slot, 0, allow_negative_indices=False)

    snapshots = jax.tree.map(write, chunk.snapshots, report.snapshot)
    return Chunk(state, snapshots, jax.tree.map(jnp.add, chunk.tally, report.tally), chunk.full | report.full)


def _over_block(function: Callable[..., Any], target: Target, keys: Keys, *rest: Any) -> Any:
    """A second vmap lengthens the trace, so an axis of length 1 gets none."""
    over_chains = jax.vmap(function, (None, *[0] * (1 + len(rest))))
    if len(keys) == 1:
        return jax.tree.map(lambda leaf: leaf[None], over_chains(*first_of((target, keys, *rest))))
    if keys.shape[1] == 1:
        result = jax.vmap(function)(target, *jax.tree.map(lambda leaf: leaf[:, 0], (keys, *rest)))
        return jax.tree.map(lambda leaf: leaf[:, None], result)
    return jax.vmap(over_chains)(target, keys, *rest)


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
