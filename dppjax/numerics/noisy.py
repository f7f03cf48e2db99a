"""Normal true values that were seen with normal errors, for NumPy and JAX alike.

With Σ for the values and S for the errors, a row's residual is N(0, Σ + S). Blank cells are left out of that.
"""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float

from dppjax.numerics import elliptical
from dppjax.numerics.cholesky import Cholesky, Vector, dot

Matrix = Float[Any, "d d *#stack"]


class Blurred(NamedTuple):
    covariance: Matrix  # Σ
    factor: Cholesky  # of Σ + S
    seen: Bool[Any, "d *#stack"]

    @classmethod
    def of(cls, covariance: Matrix, errors: Matrix, seen: Bool[Any, "d *#stack"], xp: Any) -> "Blurred":
        return cls(covariance, Cholesky.of(covariance + errors, seen, xp), seen)

    def log_density(self, residuals: Vector, xp: Any) -> Float[Any, "*stack"]:
        whitened = self.factor.solve(xp.where(self.seen, residuals, 0))
        size = self.seen.sum(0).astype(residuals.dtype)
        return elliptical.log_kernel(dot(whitened, whitened), size, None, xp) - self.factor.log_det(xp)

    def true_residuals(self, residuals: Vector, true: Vector, errors: Vector, xp: Any) -> Vector:
        """A draw from their posterior, made from draws of both priors (Hoffman and Ribak, 1991)."""
        whitened = self.factor.solve(xp.where(self.seen, residuals - true - errors, 0))
        return true + dot(self.covariance, self.factor.solve_transposed(whitened))
