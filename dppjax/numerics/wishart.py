"""The inverse Wishart law of a covariance, or independent inverse gammas on its diagonal."""

import math
from dataclasses import field

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dppjax.numerics import linalg
from dppjax.numerics.densities import lgamma
from dppjax.numerics.noise import Noise
from dppjax.numerics.trees import pytree

# Vague priors reach variances that float32 cannot square. No row can tell those beyond e^±60 apart.
_LOG_LIMIT = 30.0


@pytree
class Wishart:
    """Σ ~ InverseWishart(2·shape + d - 1, scale), under which Σ_jj ~ InverseGamma(shape, scale_jj / 2)."""

    shape: Float[Array, "*stack"]
    scale_whitener: Float[Array, "*stack d d"]
    scale: Float[Array, "*stack d d"]
    diagonal: bool = field(metadata={"static": True})

    @classmethod
    def of(
        cls, shape: Float[Array, "*stack"], scale: Float[Array, "*stack d d"], diagonal: bool
    ) -> "Wishart":
        scale = scale * linalg.identity_like(scale) if diagonal else scale
        return cls(shape, linalg.whitener(scale, diagonal), scale, diagonal)

    def draw(self, noise: Noise, stack: tuple[int, ...]) -> Float[Array, "*stack d d"]:
        """The whitener of a draw, by Bartlett's decomposition."""
        d = self.scale.shape[-1]
        log_chi = (noise.log_gamma(jnp.broadcast_to(self._shapes(), (*stack, d))) + math.log(2)) / 2
        factor = jnp.exp(jnp.clip(log_chi, -_LOG_LIMIT, _LOG_LIMIT))[..., None] * np.eye(d, dtype=bool)
        if d == 1 or self.diagonal:
            return factor * self.scale_whitener
        return linalg.product(factor + noise.below_diagonal(stack, d), self.scale_whitener)

    def log_density(self, whitener: Float[Array, "*stack d d"]) -> Float[Array, "*stack"]:
        """With respect to the free entries of Σ."""
        half_df, half_extra = self._shapes()[..., -1], 0 if self.diagonal else (self.scale.shape[-1] - 1) / 2
        log_det_precision = 2 * linalg.log_det_triangular(whitener)
        trace = (linalg.product(whitener, self.scale) * whitener).sum((-2, -1))
        return self.log_constant() + (half_df + half_extra + 1) * log_det_precision - trace / 2

    def log_constant(self) -> Float[Array, "*stack"]:
        """The part of the log density that is free of Σ."""
        d, shapes = self.scale.shape[-1], self._shapes()
        log_det_half_scale = -2 * linalg.log_det_triangular(self.scale_whitener) - d * math.log(2)
        log_gammas = lgamma(shapes).sum(-1) + (not self.diagonal) * d * (d - 1) / 4 * math.log(math.pi)
        return shapes[..., -1] * log_det_half_scale - log_gammas

    def typical(self) -> Float[Array, "*stack d d"]:
        """The whitener of the inverse of the mean precision."""
        return jnp.sqrt(2 * self._shapes()[..., -1])[..., None, None] * self.scale_whitener

    def _shapes(self) -> Float[Array, "*stack d"]:
        d = self.scale.shape[-1]
        return self.shape[..., None] + jnp.arange(d, dtype=self.shape.dtype) * (0 if self.diagonal else 0.5)
