"""A point partition of the fitted rows, and what can be said about its clusters."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from dppjax.data import Data
from dppjax.numerics.host import in_threads
from dppjax.posterior.arguments import new_rows
from dppjax.posterior.clustering.losses import Labels
from dppjax.posterior.mixture import TILE_SIZE, Mixture, Tile, blocks, exponentiate

if TYPE_CHECKING:
    import pandas as pd


def expected_counts(
    mixture: Mixture, y: Float[np.ndarray, "row d"], x: Float[np.ndarray, "row covariate"], labels: Labels
) -> Float[np.ndarray, "slot cluster draw"]:
    """The expected number of each cluster's rows in each component."""
    clusters = np.arange(labels.max() + 1)[:, None]
    counts = np.zeros((mixture.n_slots, len(clusters), mixture.n_draws))
    order = np.argsort(labels, kind="stable")  # so that a tile of rows touches few clusters

    def count(tile: Tile) -> tuple[Any, np.ndarray]:
        rows, draws, piece = order[tile[0]], *tile[1:]
        touched = slice(labels[rows[0]], labels[rows[-1]] + 1)
        members = (labels[rows] == clusters[touched]).astype(np.float64)
        return np.s_[: piece.n_slots, touched, draws], members @ piece.memberships(y[rows], x[rows])

    for where, found in in_threads(count, mixture.tiles(len(y))):
        counts[where] += found
    return counts


def average_over_components(
    mixture: Mixture, data: Data, values: Float[np.ndarray, "slot cluster draw"]
) -> Float[np.ndarray, "row cluster"]:
    """For each fitted row, the posterior mean of the values of its own component."""
    total = np.zeros((data.n, values.shape[1]))
    by_piece = {id(piece): values[: piece.n_slots, :, draws].mT.copy() for draws, piece in mixture.pieces}

    def add_up(tile: Tile) -> tuple[slice, np.ndarray]:
        rows, _, piece = tile
        return rows, (piece.memberships(data.response[rows], data.x[rows]) @ by_piece[id(piece)]).sum(axis=0)

    for rows, found in in_threads(add_up, mixture.tiles(data.n)):
        total[rows] += found
    return total / mixture.n_draws


class Clustering:
    """A partition of the fitted rows, tied to the posterior.

    In each draw, a component stands for the cluster that holds most of its rows.
    """

    def __init__(self, data: Data, mixture: Mixture, labels: Labels) -> None:
        self._data, self._mixture, self.labels = data, mixture, labels

    @cached_property
    def certainty(self) -> Float[np.ndarray, " row"]:
        probabilities = average_over_components(self._mixture, self._data, self._stands_for)
        return np.minimum(probabilities[np.arange(self._data.n), self.labels], 1)

    def probabilities(self, y: Any, x: Any) -> Float[np.ndarray, "row cluster"]:
        """A new row has not informed the posterior, so each draw counts by the density that it gives it."""
        response, design = new_rows(self._data, y, x)
        n_clusters = self._counts.shape[1]
        total, log_scale = np.zeros((len(response), n_clusters)), np.full(len(response), -np.inf)
        for draws, piece in self._mixture.pieces:
            stands_for = self._stands_for[: piece.n_slots, :, draws].swapaxes(1, 2).reshape(-1, n_clusters)
            log_occupied = self._log_occupied[: piece.n_slots, None, draws]
            for rows in blocks(len(response), piece.locations.size, TILE_SIZE):
                terms = piece.log_joint(response[rows], design[rows]) + log_occupied
                terms = terms.swapaxes(0, 1).reshape(terms.shape[1], -1)
                peak = exponentiate(terms.T)
                new_scale = np.maximum(peak, log_scale[rows])
                total[rows] *= np.exp(log_scale[rows] - new_scale)[:, None]
                total[rows] += np.exp(peak - new_scale)[:, None] * (terms @ stands_for)
                log_scale[rows] = new_scale
        return total / total.sum(axis=1, keepdims=True)

    def table(self) -> pd.DataFrame:
        import pandas as pd

        series = [pd.Series(values, name=name) for name, values in self.columns()]
        return pd.concat(series, axis=1).rename_axis("cluster")

    def columns(self) -> list[tuple[str, np.ndarray]]:
        """The table's names and values."""
        data, sizes = self._data, np.bincount(self.labels)

        def average(values: Float[np.ndarray, " row"]) -> Float[np.ndarray, " cluster"]:
            return np.bincount(self.labels, values) / sizes

        columns = [("size", sizes), ("share", sizes / data.n), ("certainty", average(self.certainty))]
        for name, values in zip(data.y_names, data.response.T, strict=True):
            means = average(values)
            columns += [
                (f"mean {name}", means),
                (f"sd {name}", average((values - means[self.labels]) ** 2) ** 0.5),
            ]
        columns += [
            (f"mean {name}", average(values)) for name, values in zip(data.x_names, data.x.T, strict=True)
        ]
        # An average over the rows' own components would pull crossing lines towards each other.
        is_main = np.arange(self._mixture.n_slots)[:, None, None] == self._counts.argmax(axis=0)
        slopes = np.einsum("kcs,kdps->dpc", is_main / self._mixture.n_draws, self._mixture.slopes)
        in_use = np.isfinite(self._mixture.log_weights)[:, None, None]
        for column, covariate in zip(
            *np.nonzero(self._mixture.slopes.any(axis=(0, 3), where=in_use)), strict=True
        ):
            response = "" if data.d == 1 else f"{data.y_names[column]} on "
            columns.append((f"slope {response}{data.x_names[covariate]}", slopes[column, covariate]))
        return columns

    @cached_property
    def _log_occupied(self) -> Float[np.ndarray, "slot draw"]:
        """The log chance that a component holds a fitted row. An empty one stands for no cluster."""
        data, empty = self._data, np.ones_like(self._mixture.log_weights)
        for rows, draws, piece in self._mixture.tiles(data.n):
            memberships = piece.memberships(data.response[rows], data.x[rows])
            empty[: piece.n_slots, draws] *= (1 - memberships).prod(axis=1)
        with np.errstate(divide="ignore"):
            return np.log1p(-empty)

    @cached_property
    def _counts(self) -> Float[np.ndarray, "slot cluster draw"]:
        return expected_counts(self._mixture, self._data.response, self._data.x, self.labels)

    @cached_property
    def _stands_for(self) -> Float[np.ndarray, "slot cluster draw"]:
        clusters = np.arange(self._counts.shape[1])[:, None]
        return (self._counts.argmax(axis=1)[:, None] == clusters).astype(np.float64)
