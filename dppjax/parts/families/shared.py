"""Normal components whose covariances learn a common one, and how closely they follow it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.random import Generator

from dppjax.model.priors import SHAPE_RANGE
from dppjax.numerics import linalg
from dppjax.numerics.densities import log_logistic, logit, sigmoid
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import masked
from dppjax.numerics.trees import pytree, select
from dppjax.numerics.wishart import Wishart
from dppjax.parts.families.normal import NormalFamily
from dppjax.parts.state import State
from dppjax.parts.statistics import SufficientStatistics
from dppjax.parts.units import Units

EDGE = 1e-7  # rounding can put a at an end of its range, where the logit is infinite


@pytree
class SharedFamily(NormalFamily):
    """Σ ~ InverseWishart(ν, νC) with ν = 2a + d - 1, so that the precisions have the mean C⁻¹.

    C is Wishart, and log a is uniform from the least `shape` up. Its state is the `common` covariance, C, and
    the `variance_shape`, a.
    """

    def start(self, generator: Generator, units: Units, state: State) -> State:
        state = super().start(generator, units, state)
        own: dict[str, Any] = dict(state.family)
        own["common"] = np.diag(own.pop("variance_scale") / self.shape)
        own["variance_shape"] = self.shape * SHAPE_RANGE ** generator.random()
        return state._replace(family=own)

    def update_covariances(self, noise: Noise, state: State, statistics: SufficientStatistics) -> State:
        """A random walk of a with Σ and γ summed out, since they would pin it. Then they are drawn.

        It walks on the logit of a's place in its range, since data often press it against one end.
        """
        shape, d = state.family["variance_shape"], len(self.scale)
        # The data tell more of a in more dimensions, but how much varies.
        step = 4 * (4 * d) ** -(noise.uniform() ** 2)
        before = logit(jnp.clip(jnp.log(shape / self.shape) / math.log(SHAPE_RANGE), EDGE, 1 - EDGE))
        after = before + step * noise.normal()
        shapes = jnp.stack([shape, self.shape * SHAPE_RANGE ** sigmoid(after)])
        # A slot with no rows, put first, has the prior for its law.
        counts = jnp.pad(statistics.n_rows, (1, 0))
        scatters = jnp.pad(statistics.scatter_at(state.components.location), [(1, 0), (0, 0), (0, 0)])

        def laws_at(shape: Float[Array, ""]) -> Wishart:
            return self.covariance_law(state.with_own("family", variance_shape=shape), counts, scatters)

        laws = jax.vmap(laws_at)(shapes)
        log_marginals = _log_marginals(laws.log_constant(), counts > 0)
        log_prior_ratio = log_logistic(after) - log_logistic(before)
        accepted = noise.accept((log_marginals[1] - log_marginals[0]).sum() + log_prior_ratio)

        state = state.with_own("family", variance_shape=jnp.where(accepted, shapes[1], shape))
        law = jax.tree.map(lambda both: jnp.where(accepted, both[1, 1:], both[0, 1:]), laws)
        return self._draw_given(noise, state, statistics, law)

    def report(self, state: State) -> dict[str, Array]:
        own = {name: value for name, value in state.family.items() if name != "common"}
        return own | {"variance_scale": linalg.diagonal(self.covariance_prior(state)[1]) / 2}

    def covariance_prior(self, state: State) -> tuple[Float[Array, ""], Float[Array, "d d"]]:
        shape = state.family["variance_shape"]
        return shape, self._df(shape) * state.family["common"]

    def _learn_scale(self, noise: Noise, state: State, occupied: Bool[Array, " slot"]) -> State:
        """Given the precisions, C is Wishart: it is the precision of an inverse Wishart draw."""
        prior, df = self.scale_prior, self._df(state.family["variance_shape"])
        whiteners = masked(occupied, state.components.whitener, 0).reshape(-1, len(self.scale))
        of_prior = self._df(prior.shape) * self.shape * prior.rate / prior.shape
        inverse_scale = jnp.diag(of_prior) + df * linalg.product(whiteners.T, whiteners)
        shape = prior.shape + occupied.sum().astype(df.dtype) * df / 2
        root = Wishart.of(shape, inverse_scale, self.diagonal).draw(noise, ())
        common = linalg.product(root.T, root)
        return select(jnp.isfinite(common).all(), state.with_own("family", common=common), state)


def _log_marginals(
    log_constants: Float[Array, "2 law"], occupied: Bool[Array, " law"]
) -> Float[Array, "2 law"]:
    """Of each slot's rows, up to terms that are free of the prior."""
    return jnp.where(occupied, log_constants[:, :1] - log_constants, 0)
