"""Symmetric Dirichlet weights."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dppjax.model.priors import MAX_CAPACITY, Dirichlet
from dppjax.numerics.densities import log_normal
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import log_add, log_sum_exp, masked
from dppjax.numerics.trees import pytree
from dppjax.parts.roles import Added, Design, Weights, build_weights
from dppjax.parts.state import State
from dppjax.parts.units import Units


@pytree
class DirichletWeights(Weights):
    """The logits have the density Γ(Kδ) / Γ(δ)^K · Π w^δ, times a standard normal one of log Σ exp."""

    concentration: Float[Array, ""]
    log_constants: Float[Array, " k"]  # log Γ(Kδ) / Γ(δ)^K

    def log_prior(self, state: State, added: Added = ()) -> Float[Array, "*try"]:
        logits, active = state.components.logits, state.active
        k = active.sum() + len(added)
        level = log_add([log_sum_exp(masked(active, logits)), *added])
        log_weights = (masked(active, logits, 0).sum(0) + sum(added) - k * level)[..., 0]
        return self.log_constants[k] + self.concentration * log_weights + log_normal(level, 0.0, 1.0)

    def newborn(self, units: Units, state: State, count: Any) -> tuple[Array, Array]:
        """About the law of a log gamma. With no units it aims higher, in the hope of finding some."""
        shape, level = self.concentration + count, log_sum_exp(masked(state.active, state.components.logits))
        log_rows = jnp.where(count > 0, jnp.log(shape + 0.5), jnp.log(2 * shape + 2)) - 1 / shape
        log_other_rows = jnp.log(units.n_observations - count + self.concentration * state.active.sum())
        return level + log_rows - log_other_rows, jnp.sqrt(1 / shape + 1 / shape**2)

    def update_given(self, noise: Noise, state: State, counts: Float[Array, " slot"]) -> State:
        logits = noise.log_gamma(self.concentration + counts)
        level = log_sum_exp(masked(state.active, logits))
        return state.with_components(logits=(logits - level + noise.normal())[:, None])


@build_weights.register
def _build(prior: Dirichlet, *_: Any) -> tuple[Weights, Design]:
    delta: Any = prior.concentration
    k = np.maximum(np.arange(MAX_CAPACITY + 2), 1)
    log_gammas = np.vectorize(math.lgamma)(k * delta)  # SciPy's would be imported before the programs load
    return DirichletWeights(delta, log_gammas - k * math.lgamma(delta)), Design()
