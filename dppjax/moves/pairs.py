"""Which component splits, which two merge, and where the results go.

Given the labels, a jump reads only the units of its own components, and then shares them out again. With
infinitely many components, as a Dirichlet process has, the occupied ones are a finite mixture in which none
may be empty. A split is then undone when a child gets no units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.moves import jump
from dppjax.numerics.densities import sigmoid
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import masked
from dppjax.numerics.trees import select
from dppjax.parts.shares import Shares, Table, held_by
from dppjax.parts.state import Components, State, Tally
from dppjax.parts.target import Target


class Pair(NamedTuple):
    """Two slots: the parent's and a free one when splitting, and the children's when merging."""

    names: tuple[str, str]  # of the split and of the merge
    growing: Bool[Array, ""]
    first: Int[Array, ""]
    second: Int[Array, ""]

    @classmethod
    def choose(cls, noise: Noise, target: Target, state: State, names: tuple[str, str]) -> "Pair":
        growing, odds = state.growing[names[0]], _merge_odds(target, state)
        first = noise.choose(jnp.where(growing, jump.shares(target, state), odds.sum(-1)))
        second = jnp.where(growing, jump.free_slot(state.active), noise.choose(odds[first]))
        return cls(names, growing, first, second)

    def log_joints(self, target: Target, state: State) -> Float[Array, "2 n"]:
        """A slot that is not in use has FLOOR."""
        slots = jnp.stack([self.first, self.second])
        return masked(state.active[slots], target.log_joint(state, state.components.take(slots)))

    def others(self, state: State) -> Bool[Array, " slot"]:
        return state.active & ~jump.is_slot(state, self.first) & ~jump.is_slot(state, self.second)

    def settle(
        self,
        noise: Noise,
        target: Target,
        state: State,
        parent: Components,
        children: Components,
        log_ratios: Float[Array, " try"],
        log_correction: jump.Correction = None,
    ) -> tuple[State, Tally]:
        """Finish the jump. `children` has the axes (child, try), and the proposal is of unordered pairs."""
        second = jump.is_slot(state, self.second)
        merged = state._replace(
            components=state.components.put(self.first, parent), active=state.active & ~second
        )
        smaller = select(self.growing, state, merged)

        def enlarge(pick: Int[Array, ""]) -> State:
            components = state.components.put(self.first, children.take((0, pick)))
            components = components.put(self.second, children.take((1, pick)))
            return state._replace(components=components, active=state.active | second)

        def log_choice_ratio(larger: State) -> Float[Array, ""]:
            odds = _merge_odds(target, larger)
            log_merge_choice = jnp.log(2 * odds[self.first, self.second] / odds.sum())
            return log_merge_choice - jump.log_chance(jump.shares(target, smaller), self.first)

        return jump.settle(
            noise, target, state, self.names, smaller, enlarge, log_ratios, log_choice_ratio, log_correction
        )


JumpAt = Callable[[Noise, Target, State, Pair, jump.Rest], tuple[State, Tally]]


def without_labels(
    noise: Noise, target: Target, state: State, names: tuple[str, str], jump_at: JumpAt
) -> tuple[State, Tally]:
    pair = Pair.choose(noise, target, state, names)
    return jump_at(noise, target, state, pair, jump.Rest.of(target, state, pair.others(state)))


def given_labels(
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
    pair = Pair.choose(noise, target, state, names)
    units, members = target.units.among(_members(target, pair, labels.table))
    own = target._replace(units=units)
    after, tally = jump_at(noise, own, state, pair, jump.Rest.given(own, state, pair.others(state), members))
    accepted = after.n_components != state.n_components
    return after, _shared_out(noise, target, after, pair, labels, accepted), tally


def _members(target: Target, pair: Pair, table: Table) -> Float[Array, " n"]:
    """With one component, a merge has chosen the same slot twice."""
    first, second = (held_by(target.units, table, slot) for slot in (pair.first, pair.second))
    return first + jnp.where(pair.first == pair.second, 0, second)


def _shared_out(
    noise: Noise, target: Target, state: State, pair: Pair, labels: Shares, accepted: Bool[Array, ""]
) -> Shares:
    """Draw the labels of the pair's units again, if the jump was accepted."""
    is_first, is_second = (jump.is_slot(state, slot) & accepted for slot in (pair.first, pair.second))

    def step(noise: Noise, tile: Target, table: Table, state: State) -> tuple[Any, Table]:
        (first, second), members = pair.log_joints(tile, state), _members(tile, pair, table)
        to_second = tile.units.some_of(noise, members, sigmoid(second - first))
        if table.ndim == 1:
            table = jnp.where(
                accepted & (members > 0), jnp.where(to_second > 0, pair.second, pair.first), table
            )
        else:
            table = select(is_second, to_second[None], select(is_first, (members - to_second)[None], table))
        return tile.units.add_up(jnp.stack([members - to_second, to_second])), table

    target = target._replace(units=target.units.only_if(accepted))
    counts, table = target.scan(step, labels.table, state, noise=noise, into=labels.table)
    return Shares(table, jnp.where(is_second, counts[1], jnp.where(is_first, counts[0], labels.counts)))


def _none_is_empty(state: State, counts: Float[Array, " slot"]) -> Array:
    return (state.active == (counts > 0)).all()


def _merge_odds(target: Target, state: State) -> Float[Array, "slot slot"]:
    """Symmetric, and high for two components that overlap."""
    odds = (1 + jnp.minimum(target.family.gaps(target.units, state.components), 1e8) / 4) ** -2
    distinct = ~jnp.eye(len(odds), dtype=bool)
    return jnp.where(state.active[:, None] & state.active[None] & distinct, odds, 0)
