"""Each component's density at rows that have cells known only within intervals.

Such a density is an integral, and most components lie far from any one row. So a cheap upper bound comes
first, and stands for every term that it shows to be negligible.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dppjax.data.observed import Observed
from dppjax.numerics import elliptical
from dppjax.numerics.blanks import Blanks
from dppjax.numerics.cholesky import Cholesky
from dppjax.posterior.laws import quadrature

NEGLIGIBLE = 12.0  # how far a log term lies below its row's largest

Terms = Float[np.ndarray, "slot row draw"]


class Residuals(NamedTuple):
    """Of some rows from every component, with the rows last so that products with them are BLAS's."""

    observed: Observed
    values: Float[np.ndarray, "slot draw d row"]
    roots: Float[np.ndarray, "slot draw d d"]  # Lᵀ, where Σ = LLᵀ
    precisions: Float[np.ndarray, "slot draw d d"]
    df: Float[np.ndarray, " draw"] | None


def log_terms(
    rows: Residuals, columns: Int[np.ndarray, "most #row"], log_factors: Terms, n_points: int
) -> Terms:
    """The `log_factors` plus the log densities. `columns` are each row's hidden ones, and then -1."""
    found, integrals = log_factors + log_bounds(rows), _Integrals(rows, columns, n_points)
    is_first = np.arange(len(found))[:, None, None] == found.argmax(axis=0)
    first = np.nonzero(is_first)
    found[first] = log_factors[first] + integrals.at(*first)
    others = np.nonzero(~is_first & (found > np.where(is_first, found, -np.inf).max(axis=0) - NEGLIGIBLE))
    if others[0].size:
        found[others] = log_factors[others] + integrals.at(*others)
    return found


def log_bounds(rows: Residuals) -> Terms:
    """No term exceeds the peak of the exact cells' margin, less the fall to the nearest point of the box.

    Hadamard's inequality bounds that peak. The box lies beyond a plane, whose distance bounds the fall.
    """
    observed, residuals, roots, precisions, df = rows
    is_blank = np.isnan(observed.y)
    nearest = np.minimum(residuals + np.where(is_blank, np.inf, observed.above).T, 0, order="C")
    np.maximum(residuals + np.where(is_blank, -np.inf, observed.below).T, nearest, out=nearest)
    normal = nearest / (roots**2).sum(axis=2)[..., None]
    reach, across = np.einsum("ksdr,ksdr->ksr", normal, nearest), roots @ normal
    squares = reach**2 / np.maximum(np.einsum("ksdr,ksdr->ksr", across, across), np.finfo(float).tiny)
    log_heights = np.log(np.diagonal(precisions, 0, 2, 3)) @ (observed.has_density.T / 2)
    size = observed.has_density.sum(axis=1)[:, None]
    return log_heights.mT + elliptical.log_kernel(squares.mT, size, df, np)


class _Integrals:
    """Of chosen terms. Those of one component whose rows hide the same columns share a factorisation."""

    def __init__(self, rows: Residuals, columns: Int[np.ndarray, "most #row"], n_points: int) -> None:
        observed, self._rows = rows.observed, rows
        self._n_points = n_points if len(columns) > 1 or rows.df is not None else 1  # which is then exact
        columns = np.broadcast_to(columns, (len(columns), len(observed.y)))
        self._patterns, self._pattern = np.unique(columns, axis=1, return_inverse=True)
        self._ends, self._sizes = observed.ends_at(columns), observed.has_density.sum(axis=1)
        seen = np.multiply(rows.values, observed.has_density.T, order="C")
        self._pulls = rows.precisions @ seen
        self._squares = np.einsum("ksdr,ksdr->ksr", self._pulls, seen)
        self._log_heights = -np.log(np.diagonal(rows.roots, 0, 2, 3)).sum(axis=-1)

    def at(self, slots: np.ndarray, rows: np.ndarray, draws: np.ndarray) -> Float[np.ndarray, " term"]:
        pattern = self._pattern[rows]
        factor, columns = self._factor(pattern, slots, draws), self._patterns[:, pattern]
        hidden = Blanks(factor, factor.solve((columns >= 0) * self._pulls[slots, draws, columns, rows]))
        squares = np.maximum(self._squares[slots, draws, rows] - hidden.explained(), 0)
        size = self._sizes[rows]
        df = None if self._rows.df is None else self._rows.df[draws]
        residuals = self._rows.values[slots, draws, columns, rows]
        low, high = (residuals + end[:, rows] for end in self._ends)
        boxes = quadrature.Boxes.of(hidden, low, high, quadrature.weight_law(df, size, squares))
        log_margins = self._log_heights[slots, draws] - factor.log_det(np)
        log_margins += elliptical.log_kernel(squares, size, df, np)
        return log_margins + quadrature.log_probabilities(boxes, self._n_points)

    def _factor(self, pattern: np.ndarray, slots: np.ndarray, draws: np.ndarray) -> Cholesky:
        """Of each term's precision among its hidden cells."""
        shape: Any = self._patterns.shape[1], *self._log_heights.shape
        distinct, which = np.unique(np.ravel_multi_index((pattern, slots, draws), shape), return_inverse=True)
        pattern, slots, draws = np.unravel_index(distinct, shape)
        columns = self._patterns[:, pattern]
        among = self._rows.precisions[slots, draws, columns[:, None], columns]
        return Cholesky([line.take(which, axis=1) for line in Cholesky.of(among, columns >= 0, np).lines])
