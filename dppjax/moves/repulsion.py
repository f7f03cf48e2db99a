"""Update the DPP's intensity ρ and shape ν."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from dppjax.fusion import stored
from dppjax.model.locations import RepulsiveLocations
from dppjax.model.noise import Noise
from dppjax.model.state import State, select
from dppjax.moves.adaptation import adapt
from dppjax.moves.jump import Tally, tally

GOAL = 0.44


def update_repulsion(
    noise: Noise, locations: RepulsiveLocations, state: State, n_warmup: Int[Array, ""] | int
) -> tuple[State, Tally]:
    """A random walk of log(ρ - M), or a uniform proposal of ν that carries ρ along by keeping ρ - M."""
    prior = locations.repulsion
    moves_nu = (prior.n_nu > 1) & (~prior.random_rho | (noise.uniform() < 0.5))
    moves_rho = prior.random_rho & ~moves_nu
    log_factor = stored(jnp.where(moves_rho, jnp.exp(state.log_steps["rho"]) * noise.normal(), 0))
    proposed, log_ratio = locations.scale_excess(state, log_factor)
    proposed = proposed._replace(nu_index=jnp.where(moves_nu, noise.index(prior.n_nu), state.nu_index))
    proposed = proposed._replace(log_interaction=locations.log_interaction(proposed))
    accepted = noise.accept(proposed.log_interaction - state.log_interaction + log_ratio)

    surplus = jnp.where(moves_rho, accepted.astype(log_factor.dtype) - GOAL, 0)
    state = adapt(select(accepted, proposed, state), "rho", surplus, n_warmup)
    return state, {"rho": tally(accepted, moves_rho), "nu": tally(accepted, moves_nu)}
