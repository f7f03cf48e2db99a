"""Proposals for a normal component, fitted to some rows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.numerics import linalg
from dppjax.numerics.densities import log_matrix_normal
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import pytree
from dppjax.numerics.wishart import Wishart
from dppjax.parts.family import Proposer, Stack
from dppjax.parts.roles import Locations
from dppjax.parts.state import Components, Fields
from dppjax.parts.statistics import SufficientStatistics


@pytree
class Conjugate(Proposer):
    """The posterior of (μ, γ, Σ) under a flat prior of μ."""

    statistics: SufficientStatistics
    covariance: Wishart

    def draw(self, noise: Noise, stack: Stack) -> Fields:
        statistics, whitener = self.statistics, self.covariance.draw(noise, stack)
        location = (
            statistics.location + _spread(noise, whitener) * jax.lax.rsqrt(statistics.information)[:, None]
        )
        return {
            "location": location,
            "slopes": statistics.draw_slopes(noise, location, whitener),
            "whitener": whitener,
        }

    def log_density(self, components: Components) -> Float[Array, "*stack"]:
        statistics, whitener = self.statistics, components.whitener
        log_location = _log_location(components, statistics.location, jnp.sqrt(statistics.information))
        slope_root = linalg.transpose(linalg.invert_triangular(statistics.slope_whitener))
        offset = linalg.product(slope_root, components.slopes - statistics.slopes_at(components.location))
        log_slopes = log_matrix_normal(offset, linalg.log_det_triangular(slope_root), whitener)
        return self.covariance.log_density(whitener) + log_location + log_slopes

    def typical(self) -> Fields:
        statistics = self.statistics
        return {
            "location": statistics.location,
            "slopes": statistics.slopes,
            "whitener": self.covariance.typical(),
        }


@pytree
class OfFew(Proposer):
    """The same for one component with no slopes. With no rows it is the prior."""

    count: Float[Array, ""]
    mean: Float[Array, " d"]
    covariance: Wishart
    locations: Locations

    def draw(self, noise: Noise, stack: Stack) -> Fields:
        whitener = self.covariance.draw(noise, stack)
        near = self.mean + _spread(noise, whitener) / self._root
        location = jnp.where(self.count > 0, near, self.locations.draw_base(noise.uniform(near.shape)))
        return {"location": location, "slopes": whitener[..., :0, :], "whitener": whitener}

    def log_density(self, components: Components) -> Float[Array, "*stack"]:
        log_near = _log_location(components, self.mean, self._root)
        log_location = jnp.where(self.count > 0, log_near, self.locations.log_base(components.location))
        return self.covariance.log_density(components.whitener) + log_location

    def typical(self) -> Fields:
        whitener = self.covariance.typical()
        return {"location": self.mean, "slopes": whitener[:0], "whitener": whitener}

    @property
    def _root(self) -> Float[Array, ""]:
        return jnp.sqrt(jnp.maximum(self.count, 1))


def _spread(noise: Noise, whitener: Float[Array, "*stack d d"]) -> Float[Array, "*stack d"]:
    return linalg.apply(linalg.invert_triangular(whitener), noise.normal(whitener.shape[:-1]))


def _log_location(components: Components, mean: Array, root: Array) -> Float[Array, "*stack"]:
    """log N(μ | mean, Σ / root²)."""
    offset = root[..., None, None] * (components.location - mean)[..., None, :]
    return log_matrix_normal(offset, jnp.log(root), components.whitener)
