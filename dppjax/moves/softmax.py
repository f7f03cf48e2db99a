"""Update the coefficients β of covariate-dependent weights by Hamiltonian Monte Carlo."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dppjax.model.noise import Noise
from dppjax.model.state import State
from dppjax.model.sums import FLOOR, log_sum_exp
from dppjax.model.target import Target
from dppjax.model.weights import SoftmaxWeights
from dppjax.moves.adaptation import adapt
from dppjax.moves.jump import Tally, tally

N_LEAPFROGS = 8
GOAL = 0.75


def update_softmax(
    noise: Noise, target: Target, state: State, n_warmup: Int[Array, ""] | int
) -> tuple[State, Tally]:
    """With the labels summed out. Unused slots are standard normal, apart from the rest, and then dropped."""
    from blackjax.mcmc import hmc

    weights, rows, in_use = target.weights, target.rows, state.active[:, None]
    assert isinstance(weights, SoftmaxWeights)
    log_densities = rows.log_densities(state.components)

    def log_posterior(logits: Float[Array, "slot q"]) -> Float[Array, ""]:
        scores = jnp.where(in_use, rows.scores(state.components._replace(logits=logits)), FLOOR)
        log_likelihood = rows.total(log_sum_exp(scores + log_densities) - log_sum_exp(scores))
        return (
            log_likelihood
            + weights.log_prior(logits, state.active)
            - jnp.where(in_use, 0, logits**2).sum() / 2
        )

    # The common level is independent of all else, so it is drawn exactly.
    logits = state.components.logits
    level = jnp.where(in_use, logits, 0).sum(0) / state.n_components
    fresh = noise.normal((len(logits) + 1, len(level)))
    logits = jnp.where(in_use, logits - level + fresh[-1], fresh[:-1])

    # The other parameters have moved since the last sweep, so blackjax's state must be built again.
    start = hmc.init(logits, log_posterior)
    step = jnp.exp(state.log_steps["softmax"]) * (0.5 + noise.uniform())
    masses = jnp.ones(logits.size, logits.dtype)
    end, info = hmc.build_kernel()(noise.key(), start, log_posterior, step, masses, N_LEAPFROGS)

    state = state._replace(components=state.components._replace(logits=end.position))
    # One component has no likelihood to speak of, and would drive the step up.
    surplus = jnp.where(state.n_components > 1, jnp.nan_to_num(info.acceptance_rate) - GOAL, 0)
    return adapt(state, "softmax", surplus, n_warmup), {"softmax": tally(info.is_accepted)}
