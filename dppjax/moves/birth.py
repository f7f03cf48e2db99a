"""Birth and death: add a component drawn from the prior, or remove a light one."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dppjax.model.locations import log_normal_density
from dppjax.model.noise import Noise
from dppjax.model.state import Components, State, select
from dppjax.model.sums import FLOOR, log_sum_exp
from dppjax.model.target import Target
from dppjax.model.weights import DirichletWeights, SoftmaxWeights
from dppjax.moves import jump


def birth_or_death(noise: Noise, target: Target, state: State, n_tries: int) -> tuple[State, jump.Tally]:
    growing = state.growing["birth"]
    slot = jnp.where(growing, jump.free_slot(state.active), noise.choose(_death_odds(target, state)))
    smaller = state._replace(active=state.active & ~jump.is_slot(state, slot))

    location = target.locations.draw_base(noise.uniform((n_tries, len(target.rows.y))))
    slopes, whitener = target.family.draw(noise, state, (n_tries,))
    centre, spread = _logit_proposal(target, state.components.logits, smaller.active)
    tries = Components(location, slopes, whitener, centre + spread * noise.normal((n_tries, len(centre))))
    tries = select(growing, tries, tries.put(0, state.components.take(slot)))

    # The prior of (μ, γ, Σ), 1/|R| included, cancels against their proposal.
    rest = jump.Rest.of(target, state, smaller.active)
    log_gain = jump.log_likelihood_gain(target.rows, rest, [], [tries])
    log_gain += jump.log_weights_gain(target, state, rest, [], [tries])
    log_proposal = log_normal_density(tries.logits, centre, spread)

    def enlarge(pick: Int[Array, ""]) -> State:
        components = state.components.put(slot, tries.take(pick))
        return state._replace(components=components, active=state.active | jump.is_slot(state, slot))

    def log_choice_ratio(larger: State) -> Float[Array, ""]:
        return jump.log_chance(_death_odds(target, larger), slot)

    names = ("birth", "death")
    return jump.settle(
        noise, target, state, names, smaller, enlarge, log_gain - log_proposal, log_choice_ratio
    )


def _death_odds(target: Target, state: State) -> Float[Array, " slot"]:
    return jnp.where(state.active, jump.shares(target, state) ** -2, 0)


def _logit_proposal(
    target: Target, logits: Float[Array, "slot q"], active: Bool[Array, " slot"]
) -> tuple[Float[Array, " q"], Float[Array, ""]]:
    """The mean and standard deviation of a newborn's logits, which aim at a few rows' worth of weight."""
    weights, n = target.weights, target.rows.present.sum()
    if isinstance(weights, DirichletWeights):
        delta = weights.concentration
        log_rows = jnp.log(delta + 1) - 1 / delta + math.log(2)
        level = log_sum_exp(jnp.where(active[:, None], logits, FLOOR))
        return level + log_rows - jnp.log(n + delta * active.sum()), jnp.sqrt(1 / delta + 1 / delta**2)
    assert isinstance(weights, SoftmaxWeights)
    downhill = target.averages.design / jnp.maximum(jnp.linalg.norm(target.averages.design), 1)
    level = jnp.where(active[:, None], logits, 0).sum(0) / active.sum()
    return level - 1.5 * downhill, jnp.asarray(0.8, logits.dtype)
