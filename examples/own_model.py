"""A DPP as the prior in a model of your own, sampled by blackjax's NUTS.

Three lines of a spectrum are blurred together, and a detector records where each photon lands. The DPP says
that the lines keep apart. Its intensity ρ is learned too.

    python examples/own_model.py
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from jaxtyping import Float

import dppjax

N_LINES, BAND, BLUR = 3, (0.0, 10.0), 1.0
PHOTONS = np.array([2.1, 2.9, 3.3, 3.8, 4.0, 4.4, 4.9, 5.2, 6.4, 7.0, 7.3, 8.1])  # made up
LOG_RHO_MEAN, LOG_RHO_SD = np.log(N_LINES), 0.5
PRIOR = dppjax.PowerExponential(nu=2)

Position = dict[str, Float[Array, "..."]]


def place_lines(logits: Float[Array, " line"]) -> tuple[Float[Array, " line"], Float[Array, ""]]:
    """Ordered places in the band, and the log Jacobian up to a constant.

    The DPP's density is 0 where two lines meet, and NUTS would diverge on its way across.
    """
    log_gaps = jax.nn.log_softmax(jnp.append(logits, 0))
    return BAND[0] + (BAND[1] - BAND[0]) * jnp.cumsum(jnp.exp(log_gaps[:-1])), log_gaps.sum()


def log_posterior(position: Position) -> Float[Array, ""]:
    lines, log_jacobian = place_lines(position["logits"])
    log_prior = PRIOR.log_density(lines, window=BAND, rho=jnp.exp(position["log_rho"]))
    log_hyperprior = norm.logpdf(position["log_rho"], LOG_RHO_MEAN, LOG_RHO_SD)
    log_likelihood = jax.nn.logsumexp(norm.logpdf(PHOTONS[:, None], lines[None], BLUR), axis=1).sum()
    return log_likelihood + log_prior + log_hyperprior + log_jacobian


def sample(key: Array, n_warmup: int = 500, n_draws: int = 4000) -> dict[str, Array]:
    warmup_key, draws_key = jax.random.split(key)
    start = {"logits": jnp.zeros(N_LINES), "log_rho": jnp.asarray(LOG_RHO_MEAN)}
    (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, log_posterior).run(
        warmup_key, start, n_warmup
    )
    nuts = blackjax.nuts(log_posterior, **tuned)

    def step(
        state: blackjax.mcmc.hmc.HMCState, key: Array
    ) -> tuple[blackjax.mcmc.hmc.HMCState, dict[str, Array]]:
        state, info = nuts.step(key, state)
        lines, rho = place_lines(state.position["logits"])[0], jnp.exp(state.position["log_rho"])
        return state, {"lines": lines, "rho": rho, "diverged": info.is_divergent}

    return jax.lax.scan(step, state, jax.random.split(draws_key, n_draws))[1]


def main() -> None:
    draws = sample(jax.random.key(0))
    for index, line in enumerate(draws["lines"].T):
        print(f"line {index}: {line.mean():.2f} ± {line.std():.2f}")
    print(f"rho: {draws['rho'].mean():.2f} ± {draws['rho'].std():.2f}")
    print(f"divergent steps: {draws['diverged'].sum()}")


if __name__ == "__main__":
    main()
