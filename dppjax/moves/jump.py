"""What the jumps share. docs/sampler.md derives the acceptance ratio.

A jump swaps a group of components for a group with one more, or the reverse, with the labels summed out.
Both directions run the same code: each builds the smaller state and several tries at the larger one. When
shrinking, the first try is the present state. Growth is accepted with the tries' mean ratio, and shrinking
with its inverse.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.fusion import stored
from dppjax.model.noise import Noise
from dppjax.model.rows import Rows
from dppjax.model.state import Components, State, select
from dppjax.model.sums import FLOOR, log_add, log_sum_exp, rough_log_ratio
from dppjax.model.target import Target
from dppjax.model.weights import StickWeights

Tally = dict[str, Float[Array, " 2"]]
"""By move: how many proposals were accepted, and how many were tried."""

Correction = Callable[[Int[Array, ""]], Float[Array, ""]] | None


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


def log_likelihood_gain(
    rows: Rows,
    rest: Rest,
    old: list[Components],
    new: list[Components],
    members: Float[Array, " n"] | float = 1.0,
    rough: bool = False,
) -> Float[Array, " try"]:
    """The log ratio of the likelihoods, when the group `new` takes the place of `old`.

    Each component of a group has an axis of tries. Only `members` count in the densities, but the weights'
    normaliser counts at every row. A `rough` answer serves to rank tries, and must then be corrected.
    """

    def log_ratio(others: Float[Array, " #n"], term: Callable[[Components], Array]) -> Float[Array, "try #n"]:
        before, terms = stored(log_add([others[None], *map(term, old)])), [others[None], *map(term, new)]
        # A normaliser that all rows share stays exact, since its error would count once for each of them.
        return rough_log_ratio(terms, before) if rough and len(others) > 1 else log_add(terms) - before

    log_density = log_ratio(rest.log_density, lambda one: rows.scores(one) + rows.log_densities(one))
    return rows.total(members * log_density) - rows.total(log_ratio(rest.log_weight, rows.scores))


def log_weights_gain(
    target: Target, state: State, rest: Rest, old: list[Components], new: list[Components]
) -> Float[Array, " try"]:
    """The same for the prior of the weights."""
    assert not isinstance(target.weights, StickWeights)
    log_prior = partial(target.weights.log_prior, state.components.logits, rest.active)
    return log_prior([one.logits for one in new]) - stored(log_prior([one.logits for one in old]))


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
    log_ratios = stored(jnp.where(jnp.isfinite(log_ratios), log_ratios, jnp.where(is_present, -FLOOR, FLOOR)))
    top = log_ratios.max()
    odds = jnp.exp(log_ratios - top)
    pick = stored(jnp.where(growing, noise.choose(odds), 0))
    larger = select(growing, enlarge(pick), state)
    log_growth = top + jnp.log(odds.sum()) - math.log(len(odds)) + log_choice_ratio(larger)
    if log_correction is not None:
        log_growth += log_correction(pick)

    proposed, log_rho_ratio = target.locations.follow_count(
        select(growing, larger, smaller), state.n_components
    )
    proposed = proposed._replace(log_interaction=target.locations.log_interaction(proposed))
    log_ratio = proposed.log_interaction - state.log_interaction + log_rho_ratio
    accepted = possible & noise.accept(jnp.where(growing, log_growth, -log_growth) + log_ratio)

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
