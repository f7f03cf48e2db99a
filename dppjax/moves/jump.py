"""What the jumps share. docs/sampler.md derives the acceptance ratio.

A jump swaps a group of components for a group with one more, or the reverse, with the labels summed out.
Both directions run the same code: each builds the smaller state and several tries at the larger one. When
shrinking, the first try is the present state. Growth is accepted with the tries' mean ratio, and shrinking
with its inverse.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import FLOOR, log_ratio, log_sum_exp, masked
from dppjax.numerics.trees import select
from dppjax.parts.state import Components, State, Tally, tally
from dppjax.parts.target import Target

Correction = Callable[[Int[Array, ""]], Float[Array, ""]] | None


class Rest(NamedTuple):
    """The components that a jump leaves alone, summed once for all of its tries."""

    active: Bool[Array, " slot"]
    log_weight: Float[Array, " #n"]  # log Σ_k exp(β_kᵀx)
    log_density: Float[Array, " #n"]  # log Σ_k exp(β_kᵀx) f_k(y)
    members: Float[Array, " n"]  # the observations whose density the jump changes

    @classmethod
    def of(cls, target: Target, state: State, active: Bool[Array, " slot"]) -> "Rest":
        def step(_: None, tile: Target, marks: tuple[()], state: State) -> tuple[tuple[()], Array]:
            return (), log_sum_exp(tile.log_terms(state)[1])

        def of_first(width: int) -> Float[Array, " n"]:
            return target.scan(step, given=state._replace(active=active).of_slots(slice(width)))[1]

        log_density = target.units.narrowed(active, of_first)
        return cls.given(target, state, active, target.units.present)._replace(log_density=log_density)

    @classmethod
    def given(cls, target: Target, state: State, active: Bool[Array, " slot"], members: Array) -> "Rest":
        """Given who belongs to the jump's group, it alone explains them, and the rest the other units."""
        log_weight = log_sum_exp(masked(active, target.scores(state)))
        return cls(active, log_weight, jnp.full(1, FLOOR, members.dtype), members)


def log_likelihood_gain(
    target: Target,
    state: State,
    rest: Rest,
    old: list[Components],
    new: list[Components],
    rough: bool = False,
) -> Float[Array, " try"]:
    """The log ratio of the likelihoods, when the group `new` takes the place of `old`.

    Each component of a group has an axis of tries. Only members count in the densities, but the weights'
    normaliser counts at every unit. A `rough` answer serves to rank tries, and must then be corrected.
    """
    units = target.units
    # A normaliser that all units share, or a unit with a count, stays exact: its error would add up.
    rough = rough and units.counts.bound == 1

    def log_change(others: Array, term: Callable[[Components], Array], groups: Any, rough: bool) -> Array:
        after, before = ([others[None], *map(term, group)] for group in groups)
        return log_ratio(after, before, rough)

    def of_members(_: None, tile: Target, marks: tuple[Array, Array], given: Any) -> tuple[Array, tuple[()]]:
        (log_density, members), (state, *groups) = marks, given
        return tile.units.add_up(
            members * log_change(log_density, partial(tile.log_joint, state), groups, rough)
        ), ()

    log_gain, _ = target.scan(of_members, (rest.log_density, rest.members), (state, new, old), precise=True)
    rough_normaliser = rough and len(rest.log_weight) > 1
    return log_gain - units.total(
        log_change(rest.log_weight, lambda one: units.scores(one.logits), (new, old), rough_normaliser)
    )


def log_weights_gain(
    target: Target, state: State, rest: Rest, old: list[Components], new: list[Components]
) -> Float[Array, " try"]:
    """The same for the prior of the weights."""
    log_prior = partial(target.weights.log_prior, state._replace(active=rest.active))
    return log_prior([one.logits for one in new]) - log_prior([one.logits for one in old])


def settle(
    noise: Noise,
    target: Target,
    state: State,
    names: tuple[str, str],
    smaller: State,
    enlarge: Callable[[Int[Array, ""]], State],
    log_ratios: Float[Array, " try"],
    log_choice_ratio: Callable[[State], Float[Array, ""]],
    log_correction: Correction = None,
) -> tuple[State, Tally]:
    """Pick a try, and accept or reject the jump.

    Args:
        names: Of the move that grows and of the one that shrinks.
        enlarge: Gives the larger state of a try.
        log_ratios: Of each try's larger state to `smaller`, over the density of proposing it. They leave out
            the interaction and the choice of components, which are computed for the picked try alone.
        log_choice_ratio: Given the larger state, the chance to choose its group over that of the reverse.
        log_correction: Given a try, its exact log ratio less that in `log_ratios`, if those are rough.
    """
    growing = state.growing[names[0]]
    possible = jnp.where(growing, ~state.active.all(), state.n_components > 1)
    # A try that overflowed counts for nothing. If the present state did, the jump is rejected.
    is_present = ~growing & (jnp.arange(len(log_ratios)) == 0)
    log_ratios = jnp.where(jnp.isfinite(log_ratios), log_ratios, jnp.where(is_present, -FLOOR, FLOOR))
    pick, log_mean_ratio = noise.choose_try(log_ratios, growing)
    larger = select(growing, enlarge(pick), state)
    log_growth = log_mean_ratio + log_choice_ratio(larger)
    if log_correction is not None:
        log_growth += log_correction(pick)

    proposed, log_interaction_ratio = target.locations.follow(state, select(growing, larger, smaller))
    if target.stated:
        log_interaction_ratio += target.stated.log_ratio(state.n_components, growing)
    accepted = possible & noise.accept(jnp.where(growing, log_growth, -log_growth) + log_interaction_ratio)
    return record(select(accepted, proposed, state), names, accepted)


def record(state: State, names: tuple[str, str], accepted: Bool[Array, ""]) -> tuple[State, Tally]:
    """The direction persists until a rejection, which lets K travel instead of diffusing."""
    growing = state.growing[names[0]]
    counted = {names[0]: tally(accepted, growing), names[1]: tally(accepted, ~growing)}
    return state.with_own("growing", **{names[0]: growing == accepted}), counted


def free_slot(active: Bool[Array, " slot"]) -> Int[Array, ""]:
    return jnp.argmin(active).astype(jnp.int32)


def is_slot(state: State, slot: Int[Array, ""]) -> Bool[Array, " slot"]:
    return jnp.arange(len(state.active)) == slot


def shares(target: Target, state: State) -> Float[Array, " slot"]:
    """The components' weights, plus one unit's worth so that no active component has 0."""
    weights = target.weights.shares(state.components.logits, state.active)
    return jnp.where(state.active, weights + 1 / target.units.n_observations, 0)


def log_chance(odds: Float[Array, " slot"], slot: Int[Array, ""]) -> Float[Array, ""]:
    return jnp.log(odds[slot] / odds.sum())
