"""Split and merge given the labels. The usual jumps serve, if a split then shares out its rows.

In a long table that spares the other rows all work. With infinitely many components, as a Dirichlet process
has, the occupied ones are a finite mixture in which none may be empty. A split is then undone when a child
gets no rows.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dppjax.moves import jump
from dppjax.moves.pairs import Pair
from dppjax.numerics.densities import sigmoid
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import select
from dppjax.parts.shares import Shares, Table, held_by
from dppjax.parts.state import State, Tally
from dppjax.parts.target import Target

JumpAt = Callable[[Noise, Target, State, Pair, jump.Rest], tuple[State, Tally]]


def split_or_merge_labelled(
    noise: Noise, target: Target, state: State, labels: Shares, names: tuple[str, str], jump_at: JumpAt
) -> tuple[State, Shares, Tally]:
    """Infinitely many weights must be drawn afresh next, and so must the components that are empty."""
    if target.weights.finite:
        return _jump(noise, target, state, labels, names, jump_at)
    weights, before = target.weights.of_clusters(noise, state, labels.counts)
    after, shared_out, _ = _jump(noise, target._replace(weights=weights), before, labels, names, jump_at)
    accepted = (after.n_components != before.n_components) & _none_is_empty(after, shared_out.counts)

    state = select(accepted, state._replace(components=after.components, family=after.family), state)
    state, counted = jump.record(state, names, accepted)
    return state, select(accepted, shared_out, labels), counted


def _jump(
    noise: Noise, target: Target, state: State, labels: Shares, names: tuple[str, str], jump_at: JumpAt
) -> tuple[State, Shares, Tally]:
    pair, own = Pair.choose(noise, target, state, names), target
    members = _members(target, pair, labels.table)
    if target.rows.tiling:
        own = target._replace(rows=target.rows.among(members))
        members = own.rows.present
    after, tally = jump_at(noise, own, state, pair, jump.Rest.given(own, state, pair.others(state), members))
    accepted = after.n_components != state.n_components
    return after, _shared_out(noise, target, after, pair, labels, accepted), tally


def _members(target: Target, pair: Pair, table: Table) -> Float[Array, " n"]:
    """With one component, a merge has chosen the same slot twice."""
    first, second = (held_by(target.rows, table, slot) for slot in (pair.first, pair.second))
    return first + jnp.where(pair.first == pair.second, 0, second)


def _shared_out(
    noise: Noise, target: Target, state: State, pair: Pair, labels: Shares, accepted: Bool[Array, ""]
) -> Shares:
    """Draw the labels of the pair's rows again, if the jump was accepted."""
    is_first, is_second = (jump.is_slot(state, slot) & accepted for slot in (pair.first, pair.second))

    def step(noise: Noise, tile: Target, table: Table, state: State) -> tuple[Any, Table]:
        (first, second), members = pair.log_joints(tile, state), _members(tile, pair, table)
        to_second = tile.rows.some_of(noise, members, sigmoid(second - first))
        if table.ndim == 1:
            table = jnp.where(
                accepted & (members > 0), jnp.where(to_second > 0, pair.second, pair.first), table
            )
        else:
            table = select(is_second, to_second[None], select(is_first, (members - to_second)[None], table))
        return tile.rows.add_up(jnp.stack([members - to_second, to_second])), table

    if tiling := target.rows.tiling:
        target = target._replace(rows=target.rows.up_to(jnp.where(accepted, tiling.used, 0)))
    counts, table = target.scan(step, labels.table, state, noise=noise, into=labels.table)
    return Shares(table, jnp.where(is_second, counts[1], jnp.where(is_first, counts[0], labels.counts)))


def _none_is_empty(state: State, counts: Float[Array, " slot"]) -> Array:
    return (state.active == (counts > 0)).all()
