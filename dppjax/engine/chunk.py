"""The two compiled programs: one starts a block of chains, and one advances it by a chunk of sweeps.

A block has the axes (data set, chain). Its target has the first of them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, UInt32

from dppjax.engine.start import start
from dppjax.moves.sweep import Snapshot, sweep
from dppjax.numerics.noise import with_noise
from dppjax.parts.state import State, Tally
from dppjax.parts.target import Target

Keys = UInt32[Array, "dataset chain 2"]


class Span(NamedTuple):
    """The sweeps of a chunk. These are traced, so their values never cause a compilation."""

    first: Int[Any, ""]
    n_sweeps: Int[Any, ""]
    thin: Int[Any, ""]
    n_warmup: Int[Any, ""]


class Chunk(NamedTuple):
    state: State
    snapshots: Snapshot  # with the axes (data set, chain, draw)
    tally: Tally
    full: Bool[Array, "dataset chain"]


def start_block(target: Target, keys: Keys, capacity: int) -> State:
    def one(target: Target, key: Array) -> State:
        return with_noise(partial(start, capacity=capacity), key, 0, target)

    return _over_block(one, target, keys)


def advance_block(target: Target, keys: Keys, state: State, span: Span, n_slots: int) -> Chunk:
    """Keep every `thin`-th sweep, in a buffer of `n_slots` draws."""

    @jax.jit  # so that the shapes below and the loop share one trace
    def step(state: State, turn: Array) -> Any:
        def one(target: Target, key: Array, state: State) -> Any:
            return with_noise(sweep, key, turn, target, state, span.n_warmup, turn)

        return _over_block(one, target, keys, state)

    snapshot, tally, full = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, state, span.first)[1])
    buffers = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (n_slots, *leaf.shape)), snapshot)

    def body(index: Array, chunk: Chunk) -> Chunk:
        state, report = step(chunk.state, span.first + index)
        slot = jax.lax.div(index, span.thin)
        snapshots = jax.tree.map(
            lambda buffer, leaf: jax.lax.dynamic_update_index_in_dim(buffer, leaf, slot, 0),
            chunk.snapshots,
            report.snapshot,
        )
        return Chunk(
            state, snapshots, jax.tree.map(jnp.add, chunk.tally, report.tally), chunk.full | report.full
        )

    chunk = jax.lax.fori_loop(np.int32(0), span.n_sweeps, body, Chunk(state, buffers, tally, full))
    return chunk._replace(snapshots=jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, 2), chunk.snapshots))


def _over_block(function: Callable[..., Any], target: Target, keys: Keys, *rest: Any) -> Any:
    over_chains = jax.vmap(function, (None, *[0] * (1 + len(rest))))
    if len(keys) > 1:
        return jax.vmap(over_chains)(target, keys, *rest)
    # A second vmap would only lengthen the trace.
    result = over_chains(*jax.tree.map(lambda leaf: leaf[0], (target, keys, *rest)))
    return jax.tree.map(lambda leaf: leaf[None], result)
