"""A point partition of the fitted rows, and what can be said about its clusters."""

from __future__ import annotations

from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from dppjax.data import View
from dppjax.data.kinds import unwrapped
from dppjax.model.margins import moments
from dppjax.numerics.host import in_threads, one_blas_thread
from dppjax.numerics.shares import indicators
from dppjax.posterior import statistics
from dppjax.posterior.arrays import blocks, exponentiate
from dppjax.posterior.clustering.losses import Labels
from dppjax.posterior.mixture import Mixture, Tile

if TYPE_CHECKING:
    import pandas as pd


def expected_counts(mixture: Mixture, view: View, labels: Labels) -> Float[np.ndarray, "slot cluster draw"]:
    """The expected number of each cluster's observations in each component."""
    y, x = view.seen, view.x
    clusters = np.arange(labels.max() + 1)[:, None]
    counts = np.zeros((mixture.n_slots, len(clusters), mixture.n_draws))
    order = np.argsort(labels, kind="stable")  # so that a tile of rows touches few clusters

    def count(tile: Tile) -> tuple[Any, np.ndarray]:
        rows, draws, piece = order[tile[0]], *tile[1:]
        touched = slice(labels[rows[0]], labels[rows[-1]] + 1)
        members = (labels[rows] == clusters[touched]) * view.counts[rows].astype(np.float64)
        return np.s_[: piece.n_slots, touched, draws], members @ piece.memberships(y[rows], x[rows])

    for where, found in in_threads(count, mixture.tiles_of(y)):
        counts[where] += found
    return counts


def average_over_components(
    mixture: Mixture, view: View, values: Float[np.ndarray, "slot cluster draw"]
) -> Float[np.ndarray, "row cluster"]:
    """For each fitted row, the posterior mean of the values of its own component."""
    total = np.zeros((view.n, values.shape[1]))
    by_piece = {id(piece): values[: piece.n_slots, :, draws].mT.copy() for draws, piece in mixture.pieces}

    def add_up(tile: Tile) -> tuple[slice, np.ndarray]:
        rows, _, piece = tile
        return rows, (piece.memberships(view.seen[rows], view.x[rows]) @ by_piece[id(piece)]).sum(axis=0)

    for rows, found in in_threads(add_up, mixture.tiles_of(view.seen)):
        total[rows] += found
    return total / mixture.n_draws


class Clustering:
    """A partition of the fitted rows, tied to the posterior.

    In each draw, a component stands for the cluster that holds most of its rows.
    """

    def __init__(self, view: View, mixture: Mixture, labels: Labels, **known: np.ndarray) -> None:
        self._view, self._mixture, self.labels = view, mixture, labels
        vars(self).update(known)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """With all that new rows need of the fitted ones."""
        return {name: getattr(self, name) for name in ("labels", "_overlaps", "_log_occupied")}

    @cached_property
    def certainty(self) -> Float[np.ndarray, " row"]:
        probabilities = average_over_components(self._mixture, self._view, self._stands_for)
        return np.minimum(probabilities[np.arange(self._view.n), self.labels], 1)

    @one_blas_thread()
    def probabilities(
        self, response: Float[np.ndarray, "row cell"], design: Float[np.ndarray, "row covariate"]
    ) -> Float[np.ndarray, "row cluster"]:
        """A new row has not informed the posterior, so each draw counts by the density that it gives it."""
        n_clusters = self._overlaps.shape[2]
        total, log_scale = np.zeros((len(response), n_clusters)), np.full(len(response), -np.inf)
        tile_size = self._mixture.tile_size(response)
        for draws, piece in self._mixture.pieces:
            stands_for = self._stands_for[: piece.n_slots, :, draws].swapaxes(1, 2).reshape(-1, n_clusters)
            log_occupied = self._log_occupied[: piece.n_slots, None, draws]
            for rows in blocks(len(response), piece.size, tile_size):
                terms = piece.log_joint(response[rows], design[rows]) + log_occupied
                terms = terms.swapaxes(0, 1).reshape(terms.shape[1], -1)
                peak = exponentiate(terms.T)
                new_scale = np.maximum(peak, log_scale[rows])
                total[rows] *= np.exp(log_scale[rows] - new_scale)[:, None]
                total[rows] += np.exp(peak - new_scale)[:, None] * (terms @ stands_for)
                log_scale[rows] = new_scale
        return total / total.sum(axis=1, keepdims=True)

    def table(self) -> pd.DataFrame:
        return statistics.as_frame(self.columns(), "cluster")

    def columns(self) -> list[tuple[str, np.ndarray]]:
        """The table's names and values."""
        view, sizes = self._view.given, np.bincount(self.labels, self._view.counts).astype(int)
        codes, n_levels = view.observed.codes, tuple(map(len, view.categories.values()))
        levels = np.where(
            np.isnan(codes).repeat(np.array(n_levels, int), 1), np.nan, indicators(codes, n_levels)
        )
        values = np.column_stack([self.certainty, view.observed.telling, levels, view.x])
        members = self.labels == np.arange(len(sizes))[:, None]
        for rows, (j, period) in product(members, view.periods.items()):
            values[rows, 1 + j] = unwrapped(values[rows, 1 + j], period, view.counts[rows])
        found = [moments(values[rows], view.counts[rows]) for rows in members]
        means, sds = np.swapaxes(found, 0, 1)
        certainty, response, level_shares, x = np.hsplit(means, np.cumsum([1, view.d, sum(n_levels)]))
        # An average over the rows' own components would pull crossing lines towards each other.
        is_main = _is_largest(self._overlaps.mT).mT / self._mixture.n_draws
        slopes = self._view.slopes_in_columns(
            np.einsum("skc,kdps->cpd", is_main, self._mixture.moments.slopes)
        )
        described = [
            *statistics.of_responses(view, response, sds[:, 1:], level_shares),
            *statistics.of_covariates(view, x),
            *statistics.of_slopes(self._view, self._mixture, slopes),
        ]
        columns = [("size", sizes), ("share", sizes / view.total), ("certainty", certainty[:, 0])]
        return columns + [(own.name, own.draws) for own in described]

    @cached_property
    def _log_occupied(self) -> Float[np.ndarray, "slot draw"]:
        """The log chance that a component holds a fitted row. An empty one stands for no cluster."""
        view, empty = self._view, np.ones_like(self._mixture.log_weights)
        for rows, draws, piece in self._mixture.tiles_of(view.seen):
            memberships = piece.memberships(view.seen[rows], view.x[rows])
            empty[: piece.n_slots, draws] *= ((1 - memberships) ** view.counts[rows, None]).prod(axis=1)
        with np.errstate(divide="ignore"):
            return np.log1p(-empty)

    @cached_property
    def _overlaps(self) -> Float[np.ndarray, "draw slot cluster"]:
        return np.moveaxis(expected_counts(self._mixture, self._view, self.labels), 2, 0)

    @cached_property
    def _stands_for(self) -> Float[np.ndarray, "slot cluster draw"]:
        return np.moveaxis(_is_largest(self._overlaps), 0, 2).astype(np.float64, order="C")


def _is_largest(overlaps: np.ndarray) -> np.ndarray:
    return overlaps.argmax(axis=2, keepdims=True) == np.arange(overlaps.shape[2])
