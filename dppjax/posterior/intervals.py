"""Each component's density at rows that have cells known only within intervals.

Such a density is an integral, and most components lie far from any one row. So a cheap upper bound comes
first, and stands for every term that it shows to be negligible.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from dppjax.numerics import elliptical
from dppjax.numerics.blanks import Blanks
from dppjax.numerics.cholesky import Cholesky
from dppjax.posterior import quadrature

if TYPE_CHECKING:
    from dppjax.posterior.hidden import AtRows

NEGLIGIBLE = 12.0  # how far a log term lies below its row's largest

Terms = Float[np.ndarray, "slot row draw"]


def log_terms(
    at_rows: "AtRows", columns: Int[np.ndarray, "most #row"], log_factors: Terms, n_points: int
) -> Terms:
    """The `log_factors` plus the log densities. `columns` are each row's hidden ones, and then -1."""
    found, integrals = log_factors + log_bounds(at_rows), _Integrals(at_rows, columns, n_points)
    is_first = np.arange(len(found))[:, None, None] == found.argmax(axis=0)
    first = np.nonzero(is_first)
    found[first] = log_factors[first] + integrals.at(*first)
    others = np.nonzero(~is_first & (found > np.where(is_first, found, -np.inf).max(axis=0) - NEGLIGIBLE))
    if others[0].size:
        found[others] = log_factors[others] + integrals.at(*others)
    return found


def log_bounds(at_rows: "AtRows") -> Terms:
    """No term exceeds the peak of the exact cells' margin, less the fall to the nearest point of the box.

    Hadamard's inequality bounds that peak. The box lies beyond a plane, whose distance bounds the fall.
    """
    observed, residuals = at_rows.observed, at_rows.residuals.transpose(1, 3, 0, 2)  # slot, draw, d, row
    roots = at_rows.roots[:, :, :, 0].transpose(2, 3, 0, 1)
    is_blank = np.isnan(observed.y)
    nearest = np.minimum(residuals + np.where(is_blank, np.inf, observed.above).T, 0, order="C")
    np.maximum(residuals + np.where(is_blank, -np.inf, observed.below).T, nearest, out=nearest)
    normal = nearest / (roots**2).sum(axis=2)[..., None]
    reach, across = np.einsum("ksdr,ksdr->ksr", normal, nearest), roots @ normal
    squares = reach**2 / np.maximum(np.einsum("ksdr,ksdr->ksr", across, across), np.finfo(float).tiny)
    log_heights = np.log(np.diagonal(at_rows.precisions[:, :, :, 0])) @ (observed.has_density.T / 2)
    size = observed.has_density.sum(axis=1)[:, None]
    return log_heights.mT + elliptical.log_kernel(squares.mT, size, at_rows.df, np)


class _Integrals:
    """Of chosen terms. Those of one component whose rows hide the same columns share a factorisation."""

    def __init__(self, at_rows: "AtRows", columns: Int[np.ndarray, "most #row"], n_points: int) -> None:
        observed, self._at_rows = at_rows.observed, at_rows
        self._n_points = n_points if len(columns) > 1 or at_rows.df is not None else 1  # which is then exact
        columns = np.broadcast_to(columns, (len(columns), len(observed.y)))
        self._patterns, self._pattern = np.unique(columns, axis=1, return_inverse=True)
        self._ends, self._sizes = observed.ends_at(columns), observed.has_density.sum(axis=1)
        seen = np.multiply(at_rows.residuals.transpose(1, 3, 0, 2), observed.has_density.T, order="C")
        self._pulls = at_rows.precisions[:, :, :, 0].transpose(2, 3, 0, 1) @ seen
        self._squares = np.einsum("ksdr,ksdr->ksr", self._pulls, seen)
        self._log_heights = -np.log(np.diagonal(at_rows.roots[:, :, :, 0])).sum(axis=-1)

    def at(self, slots: np.ndarray, rows: np.ndarray, draws: np.ndarray) -> Float[np.ndarray, " term"]:
        at_rows, pattern = self._at_rows, self._pattern[rows]
        factor, columns = self._factor(pattern, slots, draws), self._patterns[:, pattern]
        hidden = Blanks(factor, factor.solve((columns >= 0) * self._pulls[slots, draws, columns, rows]))
        squares, size = (
            np.maximum(self._squares[slots, draws, rows] - hidden.explained(), 0),
            self._sizes[rows],
        )
        df = None if at_rows.df is None else at_rows.df[0, 0, draws]
        residuals = at_rows.residuals[columns, slots, rows, draws]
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
        among = self._at_rows.precisions[columns[:, None], columns, slots, 0, draws]
        return Cholesky([line.take(which, axis=1) for line in Cholesky.of(among, columns >= 0, np).lines])
