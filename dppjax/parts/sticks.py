"""The stick-breaking weights of a Dirichlet process."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.random import Generator

from dppjax.model.priors import DirichletProcess, Gamma
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import FLOOR
from dppjax.numerics.trees import pytree
from dppjax.parts.dirichlet import DirichletWeights
from dppjax.parts.roles import Design, Hyperprior, Weights, build_weights
from dppjax.parts.state import State
from dppjax.parts.units import Units

WEIGHTLESS = -1e4  # the logit of a slot that has no stick yet

REMAINDER = "lump"  # its name in saved fits


@pytree
class StickWeights(Weights):
    """Every slot is in use, and most are empty.

    Its state is the `mass`, α, and the slot that holds the remainder of the stick.
    """

    finite = False
    mass_prior: Hyperprior

    def of_clusters(self, noise: Noise, state: State, counts: Float[Array, " slot"]) -> tuple[Weights, State]:
        """Given the labels their shares are Dirichlet(counts), as if δ were 0. Each brings a factor α."""
        k = jnp.arange(len(counts) + 2, dtype=counts.dtype)
        weights = DirichletWeights(jnp.zeros((), counts.dtype), k * jnp.log(state.weights["mass"]))
        return weights, weights.update_given(noise, state._replace(active=counts > 0), jnp.maximum(counts, 1))

    def start(self, generator: Generator, units: Units, state: State) -> State:
        return self.widen(state.with_own("weights", mass=self.mass_prior.shape / self.mass_prior.rate))

    def update_given(self, noise: Noise, state: State, counts: Float[Array, " slot"]) -> State:
        """Draw the mass given the partition (Escobar and West), and then the weights given both.

        The clusters and the remainder are Dirichlet(counts, α). The remainder is broken into sticks, one for
        each empty slot, and the last of these takes all that is left. That is exact while it gets at most
        one unit.
        """
        prior, mass, empty = self.mass_prior, state.weights["mass"], counts == 0
        n, k = counts.sum(), (~empty).sum().astype(counts.dtype)
        log_beta = jax.nn.log_softmax(noise.log_gamma(jnp.stack([mass + 1, n])))[0]
        rate, shape = prior.rate - log_beta, prior.shape + k - 1
        shape += noise.uniform() * (shape + n * rate) < shape
        mass = jnp.where(prior.random, jnp.maximum(jnp.exp(noise.log_gamma(shape)) / rate, 1e-20), mass)

        log_gammas = noise.log_gamma(jnp.append(jnp.maximum(counts, 1), mass))
        remainder = (len(counts) - 1 - jnp.argmax(empty[::-1])).astype(jnp.int32)
        log_kept = jnp.where(empty, jnp.log(noise.uniform(counts.shape)) / mass, 0)  # log(1 - Beta(1, α))
        log_left = jnp.where(jnp.tri(len(counts), k=-1, dtype=bool), log_kept, 0).sum(-1)
        log_broken = jnp.where(jnp.arange(len(counts)) == remainder, 0, jnp.log(-jnp.expm1(log_kept)))
        logits = jnp.where(empty, log_gammas[-1] + log_left + log_broken, log_gammas[:-1])
        state = state.with_components(logits=jnp.maximum(logits, FLOOR / 1e6)[:, None])
        return state.with_own("weights", mass=mass, **{REMAINDER: remainder})

    def count(self, state: State, counts: Float[Array, " slot"]) -> tuple[Int[Array, ""], Bool[Array, ""]]:
        """It has no K apart from its clusters."""
        return (counts > 0).sum(dtype=jnp.int32), (counts[state.weights[REMAINDER]] > 1) | (counts > 0).all()

    def widen(self, state: State) -> State:
        logits: Any = np.where(state.active[..., None], state.components.logits, WEIGHTLESS)
        last = np.full(state.active.shape[:-1], state.active.shape[-1] - 1, np.int32)
        state = state.with_own("weights", **{REMAINDER: last})
        return state.with_components(logits=logits)._replace(active=state.active | True)

    def report(self, state: State) -> dict[str, Array]:
        return {"mass": state.weights["mass"]}


@build_weights.register
def _build(prior: DirichletProcess, *_: Any) -> tuple[Weights, Design]:
    mass = prior.mass
    law = Hyperprior(True, mass.shape, mass.rate) if isinstance(mass, Gamma) else Hyperprior(False, mass, 1.0)
    return StickWeights(law), Design()
