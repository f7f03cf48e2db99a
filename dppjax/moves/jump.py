"""What the jumps share. docs/sampler.md derives the acceptance ratio.

A jump swaps a group of components for a group with one more, or the reverse, with the labels summed out.
Both directions run the same code: each builds the smaller state and several tries at the larger one. When
shrinking, the first try is the present state. Growth is accepted with the tries' mean ratio, and shrinking
with its inverse.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.fusion import stored
from dppjax.model.noise import Noise
from dppjax.model.state import Components, State, select
from dppjax.model.sums import FLOOR, log_add, log_sum_exp
from dppjax.model.target import Target
from dppjax.model.weights import StickWeights

Tally = dict[str, Float[Array, " 2"]]
"""By move: how many proposals were accepted, and how many were tried."""


def tally(accepted: Array, tried: Array | bool = True) -> Float[Array, " 2"]:
    return jnp.stack([jnp.sum(accepted & tried), jnp.sum(tried)]).astype(jnp.float32)


class Rest(NamedTuple):
    """The components that a jump leaves alone, summed once for all of its tries."""

    active: Bool[Array, " slot"]
    log_weight: Float[Array, " #n"]  # log Σ_k exp(β_kᵀx)
    log_density: Float[Array, " n"]  # log Σ_k exp(β_kᵀx) N_k(y)

    @classmethod
    def of(cls, target: Target, state: State, active: Bool[Array, " slot"]) -> "Rest":
        return cls(active, *map(log_sum_exp, target.log_terms(state._replace(active=active))))


def log_gain(
    target: Target,
    state: State,
    rest: Rest,
    old: list[Components],
    new: list[Components],
    members: Float[Array, " n"] | float = 1.0,
) -> Float[Array, " try"]:
    """The log ratio of likelihood times the weights' prior, when the group `new` takes the place of `old`.

    Each component of a group has an axis of tries. Only `members` count in the densities, but the weights'
    normaliser counts at every row.
    """
    weights, rows = target.weights, target.rows
    assert not isinstance(weights, StickWeights)

    def terms(group: list[Components]) -> tuple[Array, Array, Array]:
        scores = [rows.scores(component) for component in group]
        joint = [score + rows.log_densities(one) for score, one in zip(scores, group, strict=True)]
        log_prior = weights.log_prior(state.components.logits, rest.active, [one.logits for one in group])
        return log_add([rest.log_density[None], *joint]), log_add([rest.log_weight[None], *scores]), log_prior

    log_density, log_normaliser, log_prior = jax.tree.map(jnp.subtract, terms(new), stored(terms(old)))
    return rows.total(members * log_density) - rows.total(log_normaliser) + log_prior


def settle(
    noise: Noise,
    target: Target,
    state: State,
    names: tuple[str, str],
    smaller: State,
    enlarge: Callable[[Int[Array, ""]], State],
    log_ratios: Float[Array, " try"],
    log_choice_ratio: Callable[[State], Float[Array, ""]],
) -> tuple[State, Tally]:
    """Pick a try, and accept or reject the jump.

    Args:
        names: Of the move that grows and of the one that shrinks.
        enlarge: Gives the larger state of a try.
        log_ratios: Of each try's larger state to `smaller`, over the density of proposing it. They leave out
            the interaction and the choice of components, which are computed for the picked try alone.
        log_choice_ratio: Given the larger state, the chance to choose its group over that of the reverse.
    """
    growing = state.growing[names[0]]
    possible = jnp.where(growing, ~state.active.all(), state.n_components > 1)
    # A try that overflowed counts for nothing. If the present state did, the jump is rejected.
    is_present = ~growing & (jnp.arange(len(log_ratios)) == 0)
    log_ratios = stored(jnp.where(jnp.isfinite(log_ratios), log_ratios, jnp.where(is_present, -FLOOR, FLOOR)))
    top = log_ratios.max()
    odds = jnp.exp(log_ratios - top)
    larger = select(growing, enlarge(noise.choose(odds)), state)
    log_growth = top + jnp.log(odds.sum()) - math.log(len(odds)) + log_choice_ratio(larger)

    proposed = select(growing, larger, smaller)
    proposed = proposed._replace(log_interaction=target.locations.log_interaction(proposed))
    log_interaction_ratio = proposed.log_interaction - state.log_interaction
    accepted = stored(
        possible & noise.accept(jnp.where(growing, log_growth, -log_growth) + log_interaction_ratio)
    )

    # The direction persists until a rejection, which lets K travel instead of diffusing.
    state = select(accepted, proposed, state)._replace(
        growing={**state.growing, names[0]: growing == accepted}
    )
    return state, {names[0]: tally(accepted, growing), names[1]: tally(accepted, ~growing)}


def free_slot(active: Bool[Array, " slot"]) -> Int[Array, ""]:
    return jnp.argmin(active).astype(jnp.int32)


def is_slot(state: State, slot: Int[Array, ""]) -> Bool[Array, " slot"]:
    return jnp.arange(len(state.active)) == slot


def shares(target: Target, state: State) -> Float[Array, " slot"]:
    """The components' weights, plus one row's worth so that no active component has 0."""
    assert not isinstance(target.weights, StickWeights)
    weights = target.weights.shares(state.components.logits, state.active)
    return jnp.where(state.active, weights + 1 / target.rows.present.sum(), 0)


def log_chance(odds: Float[Array, " slot"], slot: Int[Array, ""]) -> Float[Array, ""]:
    return jnp.log(odds[slot] / odds.sum())
