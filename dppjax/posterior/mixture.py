"""The densities of rows under some of a run's draws, computed in bounded memory.

A row of y may have blanks. Its codes, intervals and errors may follow it, as in `data/observed.py`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from dppjax.data.observed import Observed, Seen
from dppjax.numerics import elliptical
from dppjax.numerics.shares import indicators
from dppjax.posterior.chances import log_sum, softmax
from dppjax.posterior.hidden import AtRows
from dppjax.posterior.mixture_parameters import MixtureParameters
from dppjax.posterior.quadrature import FEW_POINTS, MANY_POINTS
from dppjax.posterior.subsets import TILE_SIZE, blocks

Tile = tuple[slice, Int[np.ndarray, " chosen"], "Mixture"]

_PIECE_DRAWS = 512
_INTERVAL_TILE_SIZE = 2**20  # few of a tile's terms are integrated, and each call to do so has a fixed cost


@dataclass(frozen=True)
class Mixture(MixtureParameters):
    """Only `log_density` divides its work. Call the other densities on one of the `tiles` at a time."""

    @cached_property
    def pieces(self) -> list[tuple[Int[np.ndarray, " chosen"], "Mixture"]]:
        """The draws in groups that use about as many slots, so that little work goes to unused ones."""
        order = np.argsort(np.isfinite(self.log_weights).sum(axis=0), kind="stable")
        return [
            (draws, self.select(draws)) for draws in np.array_split(order, -(-len(order) // _PIECE_DRAWS))
        ]

    def tiles(self, n_rows: int, size: int = TILE_SIZE) -> Iterator[Tile]:
        """Divide rows × draws into small tiles. Each has its rows, its draws, and those draws' mixtures."""
        for draws, piece in self.pieces:
            for rows in blocks(n_rows, piece.size, size):
                yield rows, draws, piece

    def tiles_of(self, y: Seen) -> Iterator[Tile]:
        """The same, for the densities of these rows."""
        return self.tiles(len(y), _INTERVAL_TILE_SIZE if self.observed(y).is_interval.any() else TILE_SIZE)

    def log_density(
        self, y: Float[np.ndarray, "row d"], x: Float[np.ndarray, "#row covariate"]
    ) -> Float[np.ndarray, "row draw"]:
        """log f(y | x) under each draw, with the label summed out."""
        result = np.empty((len(y), self.n_draws))
        for rows, draws, piece in self.tiles_of(y):
            result[rows, draws] = log_sum(
                piece.log_joint(y[rows], x if len(x) == 1 else x[rows], MANY_POINTS)
            )
        return result

    def log_joint(
        self, y: Seen, x: Float[np.ndarray, "#row covariate"], n_points: int = FEW_POINTS
    ) -> Float[np.ndarray, "slot row draw"]:
        """log w_k(x) + log f_k(y | x)."""
        return self._add_log_densities(self.log_weights_at(x), y, x, n_points)

    def memberships(
        self, y: Float[np.ndarray, "row d"], x: Float[np.ndarray, "row covariate"]
    ) -> Float[np.ndarray, "slot row draw"]:
        """The probability of each slot for each row. Given a draw, the rows' labels are independent."""
        return softmax(self._add_log_densities(self.logits_at(x), y, x, FEW_POINTS))

    def at_rows(self, observed: Observed, x: Float[np.ndarray, "#row covariate"]) -> AtRows:
        """Every component at every row, with the axes (slot, row, draw)."""
        residuals = np.nan_to_num(observed.y.T)[:, None, :, None] - self.means_at(x).swapaxes(0, 1)
        roots, precisions = (own[..., None, :] for own in self.matrices)
        return AtRows(
            observed, residuals, roots, precisions, None if self.df is None else self.df[None, None]
        )

    def _add_log_densities(
        self,
        log_weights: Float[np.ndarray, "slot #row draw"],
        seen: Seen,
        x: Float[np.ndarray, "#row covariate"],
        n_points: int,
    ) -> Float[np.ndarray, "slot row draw"]:
        y, codes, *_ = observed = self.observed(seen)
        given = np.broadcast_to(log_weights, (self.n_slots, len(y), self.n_draws))
        if codes.shape[1]:
            log_weights = log_weights + indicators(codes, self.category_sizes) @ self.log_shares
        if observed.errors is not None and 0 < (is_noisy := observed.is_hidden.any(axis=1)).sum() < len(y):
            found = np.empty((self.n_slots, len(y), self.n_draws))
            for rows in (is_noisy, ~is_noisy):  # an exact row needs no factorisation of its own
                own_x = x if len(x) == 1 else x[rows]
                found[:, rows] = self._add_log_densities(given[:, rows], seen[rows], own_x, n_points)
            return found
        if observed.is_hidden.any():
            return self.at_rows(observed, x).log_terms(log_weights, n_points)
        coefficients, log_peak = self.whitening
        features = [np.ones((len(y), 1)), y - self.origin]
        if self.slopes.shape[2]:
            features.append(np.broadcast_to(x - self.centre, (len(y), len(self.centre))))
        residuals = np.concatenate(features, axis=1) @ coefficients
        np.square(residuals, out=residuals)
        half_distance = residuals[:, 0] if self.d == 1 else residuals.sum(axis=1)
        if self.df is not None:
            half_distance = elliptical.log_fall(2 * half_distance, self.d, self.df, np)
        return np.subtract(log_weights + log_peak[:, None], half_distance, out=half_distance)
