"""The normal law of a row's hidden cells given its others, for NumPy and JAX alike.

Let P be the precision, r the row's residual with 0 in the hidden cells M, and g = Pr. With P_MM = LLᵀ, the
residuals there are N(-P_MM⁻¹ g_M, P_MM⁻¹). So the work follows the number of such cells, not of columns.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.numerics.cholesky import Cholesky, dot


def blank_columns(blank: Bool[np.ndarray, "n d"]) -> Int[np.ndarray, "most n"]:
    """Each row's blank columns, and then -1."""
    order = np.argsort(~blank, axis=1, kind="stable")[:, : blank.sum(axis=1).max(initial=0)]
    return np.where(np.take_along_axis(blank, order, 1), order, -1).T.astype(np.int32)


class Blanks(NamedTuple):
    factor: Cholesky  # L
    pulls: list[Float[Any, "*stack"]]  # L⁻¹g

    @classmethod
    def of(
        cls,
        precision: Float[Any, "most most *#stack"],
        pull: Float[Any, "most *stack"],
        used: Bool[Any, "most *#stack"],
        xp: Any,
    ) -> "Blanks":
        """From P_MM and g_M. An entry that is not `used` counts for nothing."""
        factor = Cholesky.of(precision, used, xp)
        return cls(factor, factor.solve(xp.where(used, pull, 0)))

    def explained(self) -> Float[Any, "*stack"]:
        """rᵀPr, less the squared distance of the other cells under their own margin."""
        return dot(self.pulls, self.pulls)

    def residuals(self, normals: Any) -> list[Float[Any, "*stack"]]:
        """L⁻ᵀ(normals - L⁻¹g): a draw, or with zeros the mean."""
        return self.factor.solve_transposed([normals[j] - pull for j, pull in enumerate(self.pulls)])
