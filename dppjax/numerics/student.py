"""The Student densities that some rows predict for others. They serve proposals, and are not exact."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dppjax.numerics import linalg
from dppjax.numerics.hints import stored
from dppjax.numerics.sums import fold, rough_log
from dppjax.numerics.wishart import Wishart


class Student(NamedTuple):
    """Under a flat prior of the mean, and a `Wishart` one of the covariance.

    Columns fall into independent blocks: one block if the covariance is full, and one each if it is diagonal.
    """

    n_rows: Float[Array, ""]
    half_df: Float[Array, ""]  # of the prior
    log_det: Float[Array, ""]  # of the whitener of the posterior's scale
    residuals: Float[Array, "column block n"]  # whitened

    @classmethod
    def of(cls, prior: Wishart, y: Float[Array, "d n"]) -> "Student":
        width = 1 if prior.diagonal else len(y)
        residuals = linalg.combine(prior.scale_whitener, y).reshape(width, -1, y.shape[1])
        log_det = linalg.log_det_triangular(prior.scale_whitener)
        return cls(0 * log_det, prior.shape + (width - 1) / 2, log_det, residuals)

    def given(self, row: Int[Array, ""]) -> "Student":
        """The scale gains n / (n + 1) · uuᵀ, where u is the row's residual."""
        own = stored(jax.lax.dynamic_slice_in_dim(self.residuals, row, 1, 2, allow_negative_indices=False))
        weight = self.n_rows / (self.n_rows + 1)
        stretch = jnp.sqrt(1 + weight * (own**2).sum(0))
        shift, pull = stored((own / (self.n_rows + 1), own * weight / (stretch * (1 + stretch))))
        centred = self.residuals - shift
        residuals = stored(centred - pull * stored(fold(jax.lax.add, own * centred)))
        return Student(self.n_rows + 1, self.half_df, self.log_det - jnp.log(stretch).sum(), residuals)

    def log_densities(self) -> Float[Array, " n"]:
        """It needs a row or more."""
        (width, n_blocks, _), weight = self.residuals.shape, self.n_rows / (self.n_rows + 1)
        power = self.half_df + self.n_rows / 2
        log_gammas = _log_gamma_ratio(power, width / 2)
        height = stored(self.log_det + n_blocks * (log_gammas + width / 2 * jnp.log(weight / np.pi)))
        squares = fold(jax.lax.add, self.residuals**2)
        return height - power * fold(jax.lax.add, rough_log(1 + weight * squares))


def _log_gamma_ratio(high: Float[Array, "*stack"], gap: float) -> Float[Array, "*stack"]:
    """log Γ(high) / Γ(high - gap), by Stirling's formula."""
    low = jnp.maximum(high - gap, 0.1)
    return (high - 0.5) * jnp.log(high) - (low - 0.5) * jnp.log(low) - gap
