"""Birth and death: add a component drawn from the prior, or remove a light one."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dppjax.moves import jump
from dppjax.numerics.densities import log_normal
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import select
from dppjax.parts.state import Components, State, Tally
from dppjax.parts.target import Target


def birth_or_death(noise: Noise, target: Target, state: State, n_tries: int) -> tuple[State, Tally]:
    growing = state.growing["birth"]
    slot = jnp.where(growing, jump.free_slot(state.active), noise.choose(death_odds(target, state)))
    smaller = state._replace(active=state.active & ~jump.is_slot(state, slot))

    location = target.locations.draw_base(noise.uniform((n_tries, len(target.rows.y))))
    slopes, whitener = target.family.draw(noise, state, (n_tries,))
    centre, spread = target.weights.newborn(target.rows, state.components.logits, smaller.active, 0)
    tries = Components(location, slopes, whitener, centre + spread * noise.normal((n_tries, len(centre))))
    tries = select(growing, tries, tries.put(0, state.components.take(slot)))

    # The prior of (μ, γ, Σ), 1/|R| included, cancels against their proposal.
    rest = jump.Rest.of(target, state, smaller.active)
    log_gain = jump.log_likelihood_gain(target, rest, [], [tries])
    log_gain += jump.log_weights_gain(target, state, rest, [], [tries])
    log_proposal = log_normal(tries.logits, centre, spread)

    def enlarge(pick: Int[Array, ""]) -> State:
        components = state.components.put(slot, tries.take(pick))
        return state._replace(components=components, active=state.active | jump.is_slot(state, slot))

    def log_choice_ratio(larger: State) -> Float[Array, ""]:
        return jump.log_chance(death_odds(target, larger), slot)

    names = ("birth", "death")
    return jump.settle(
        noise, target, state, names, smaller, enlarge, log_gain - log_proposal, log_choice_ratio
    )


def death_odds(target: Target, state: State) -> Float[Array, " slot"]:
    return jnp.where(state.active, jump.shares(target, state) ** -2, 0)
