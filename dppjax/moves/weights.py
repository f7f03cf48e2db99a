"""Gibbs steps for weights that do not depend on covariates."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.model.noise import Noise
from dppjax.model.state import State
from dppjax.model.sums import FLOOR, log_sum_exp
from dppjax.model.weights import DirichletWeights, StickWeights


def update_dirichlet(
    noise: Noise, weights: DirichletWeights, state: State, counts: Float[Array, " slot"]
) -> State:
    logits = noise.log_gamma(weights.concentration + counts)
    level = log_sum_exp(jnp.where(state.active, logits, FLOOR))
    return _with_logits(state, logits - level + noise.normal())


def update_sticks(noise: Noise, weights: StickWeights, state: State, counts: Float[Array, " slot"]) -> State:
    """Draw the mass α given the partition (Escobar and West), and then the weights given both.

    The clusters and the remainder are Dirichlet(counts, α). The remainder is broken into sticks, one for each
    empty slot, and the last of these takes all that is left. That is exact while it gets at most one row.
    """
    prior, empty = weights.mass_prior, counts == 0
    n, k = counts.sum(), (~empty).sum().astype(counts.dtype)
    log_beta = jax.nn.log_softmax(noise.log_gamma(jnp.stack([state.mass + 1, n])))[0]
    rate, shape = prior.rate - log_beta, prior.shape + k - 1
    shape += noise.uniform() * (shape + n * rate) < shape
    mass = jnp.where(prior.random, jnp.maximum(jnp.exp(noise.log_gamma(shape)) / rate, 1e-20), state.mass)

    log_gammas = noise.log_gamma(jnp.append(jnp.maximum(counts, 1), mass))
    lump = (len(counts) - 1 - jnp.argmax(empty[::-1])).astype(jnp.int32)
    log_kept = jnp.where(empty, jnp.log(noise.uniform(counts.shape)) / mass, 0)  # log(1 - v), v ~ Beta(1, α)
    log_left = jnp.where(jnp.tri(len(counts), k=-1, dtype=bool), log_kept, 0).sum(-1)
    log_broken = jnp.where(jnp.arange(len(counts)) == lump, 0, jnp.log(-jnp.expm1(log_kept)))
    logits = jnp.where(empty, log_gammas[-1] + log_left + log_broken, log_gammas[:-1])
    return _with_logits(state, jnp.maximum(logits, FLOOR / 1e6))._replace(mass=mass, lump=lump)


def _with_logits(state: State, logits: Float[Array, " slot"]) -> State:
    return state._replace(components=state.components._replace(logits=logits[:, None]))
