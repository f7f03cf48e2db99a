"""A point partition of the fitted rows, and what can be said about its clusters."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from dppjax.data import Data
from dppjax.engine.run import Run
from dppjax.errors import InputError
from dppjax.posterior.arguments import new_rows
from dppjax.posterior.coclustering import chosen_rows, coclustering, sample_labels
from dppjax.posterior.losses import Binder, ExpectedLoss, Labels, VariationOfInformation, entropy_term
from dppjax.posterior.mixture import BUDGET, TILE_SIZE, Budget, Mixture, blocks, exponentiate, spread
from dppjax.posterior.partitions import canonical, minimise

if TYPE_CHECKING:
    import pandas as pd

Loss = Literal["binder", "vi"]

SEARCH_ROWS = 2000
"""With more rows than this, the search runs on a subset, and then every row joins one of its clusters."""

TINY_SHARE = 0.02
"""A cluster is tiny if it holds one row, or at most this share of the rows."""

_ISOLATED_ROWS = 100
_N_CANDIDATES = 64  # sampled partitions among which the search picks its starts
# Binder's loss would put each doubtful row of a large data set in a cluster of its own. The limit on the
# number of clusters is this, or the most that any draw has.
_CLUSTER_LIMIT = 16
_PAIR_BUDGET = Budget(fewest=256, most=8192, terms=1e7)
_LABEL_BUDGET = Budget(fewest=256, most=8192, terms=2e6)  # the search passes over these many times


class Clusterings:
    """Finds and remembers the point partitions of one run."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._found: dict[tuple[str, int, int], Clustering] = {}
        self._matrices: dict[int, Float[np.ndarray, "searched searched"]] = {}

    def coclustering(self, rows: ArrayLike | None, max_draws: int | None) -> Float[np.ndarray, "row row"]:
        data = self._run.data
        positions = chosen_rows(data, rows)
        kept = np.asarray(data.kept)[positions]
        distinct, inverse = np.unique(np.cumsum(data.kept)[positions[kept]] - 1, return_inverse=True)
        result = np.full((len(positions), len(positions)), np.nan)
        if data.n <= SEARCH_ROWS:
            rank = np.argsort(self._searched)[distinct[inverse]]
            result[np.ix_(kept, kept)] = self._matrix(max_draws)[np.ix_(rank, rank)]
        elif kept.any():
            mixture = _PAIR_BUDGET.mixture(self._run, max_draws)
            matrix = coclustering(mixture, data.response[distinct], data.x[distinct])
            result[np.ix_(kept, kept)] = matrix[np.ix_(inverse, inverse)]
        return result

    def best(self, loss: Loss, max_draws: int | None) -> Clustering:
        if loss not in ("binder", "vi"):
            raise InputError(f'loss must be "binder" or "vi", not {loss!r}.')
        index = BUDGET.choose(self._run, max_draws)
        key = (loss, len(index), max_draws is None)
        if key not in self._found:
            data, mixture = self._run.data, Mixture.from_run(self._run, index)
            found = self._search(loss, max_draws)
            if data.n <= SEARCH_ROWS:
                labels = found[np.argsort(self._searched)]
            else:
                labels = _assign_all(data, mixture, loss, self._searched, found)
            self._found[key] = Clustering(data, mixture, _order_by_mean(labels, data.response))
        return self._found[key]

    def _search(self, loss: Loss, max_draws: int | None) -> Labels:
        y, x = self._run.data.response[self._searched], self._run.data.x[self._searched]
        matrix = self._matrix(max_draws)
        mixture = _LABEL_BUDGET.mixture(self._run, max_draws if loss == "vi" else _N_CANDIDATES)
        samples = sample_labels(mixture, y, x)
        expected_loss: ExpectedLoss = VariationOfInformation(samples) if loss == "vi" else Binder(matrix)
        max_clusters = max(_CLUSTER_LIMIT, int(self._run.draws.n_clusters.max()))
        return minimise(expected_loss, samples[spread(len(samples), _N_CANDIDATES)], matrix, max_clusters)

    def _matrix(self, max_draws: int | None) -> Float[np.ndarray, "searched searched"]:
        index = _PAIR_BUDGET.choose(self._run, max_draws)
        if len(index) not in self._matrices:
            y, x = self._run.data.response[self._searched], self._run.data.x[self._searched]
            self._matrices[len(index)] = coclustering(Mixture.from_run(self._run, index), y, x)
        return self._matrices[len(index)]

    @cached_property
    def _searched(self) -> Int[np.ndarray, " searched"]:
        """The rows that the search sees, sorted by value so that the order of the data does not matter."""
        data = self._run.data
        order = np.lexsort(np.hstack([data.response, data.x]).T[::-1])
        if data.n <= SEARCH_ROWS:
            return order
        # An even subset would miss the rows of very small components, so add some of those.
        mixture = BUDGET.mixture(self._run, 16)
        y, x = data.response[order], data.x[order]
        sizes = _expected_counts(mixture, y, x, np.zeros(data.n, np.intp))[:, 0]
        company = np.zeros(data.n)
        for rows, draws, piece in mixture.tiles(data.n):
            memberships = piece.memberships(y[rows], x[rows])
            company[rows] += (
                np.einsum("krs,ks->r", memberships, sizes[: piece.n_slots, draws]) / mixture.n_draws
            )
        isolated = np.flatnonzero(company < 3 * data.n / SEARCH_ROWS)
        isolated = isolated[np.argsort(company[isolated], kind="stable")]
        extra = isolated[spread(len(isolated), _ISOLATED_ROWS)] if len(isolated) else isolated
        return order[np.union1d(spread(data.n, SEARCH_ROWS), extra)]


def _expected_counts(
    mixture: Mixture, y: Float[np.ndarray, "row d"], x: Float[np.ndarray, "row covariate"], labels: Labels
) -> Float[np.ndarray, "slot cluster draw"]:
    """The expected number of each cluster's rows in each component."""
    clusters = np.arange(labels.max() + 1)[:, None]
    counts = np.zeros((mixture.n_slots, len(clusters), mixture.n_draws))
    order = np.argsort(labels, kind="stable")  # so that a tile of rows touches few clusters
    for tile, draws, piece in mixture.tiles(len(y)):
        rows = order[tile]
        touched = slice(labels[rows[0]], labels[rows[-1]] + 1)
        members = (labels[rows] == clusters[touched]).astype(np.float64)
        counts[: piece.n_slots, touched, draws] += members @ piece.memberships(y[rows], x[rows])
    return counts


def _average_over_components(
    mixture: Mixture, data: Data, values: Float[np.ndarray, "slot cluster draw"]
) -> Float[np.ndarray, "row cluster"]:
    """For each fitted row, the posterior mean of the values of its own component."""
    total = np.zeros((data.n, values.shape[1]))
    for draws, piece in mixture.pieces:
        piece_values = values[: piece.n_slots, :, draws].swapaxes(1, 2).copy()
        for rows, _, _ in piece.tiles(data.n):
            total[rows] += (piece.memberships(data.response[rows], data.x[rows]) @ piece_values).sum(axis=0)
    return total / mixture.n_draws


def _assign_all(
    data: Data, mixture: Mixture, loss: Loss, searched: Int[np.ndarray, " searched"], labels: Labels
) -> Labels:
    """Put every row where it adds least to the loss, in the clusters found on the searched rows.

    With so many rows, a cluster's expected overlap with a component can stand for the overlap itself.
    """
    overlaps = _expected_counts(mixture, data.response[searched], data.x[searched], labels)
    sizes = np.bincount(labels).astype(np.float64)
    if loss == "vi":
        sizes, overlaps = (entropy_term(m + 1) - entropy_term(m) for m in (sizes, overlaps))
    return canonical((sizes - 2 * _average_over_components(mixture, data, overlaps)).argmin(axis=1))


def _order_by_mean(labels: Labels, response: Float[np.ndarray, "row d"]) -> Labels:
    means = [np.bincount(labels, column) / np.bincount(labels) for column in response.T]
    return np.argsort(np.lexsort(means[::-1]))[labels]


class Clustering:
    """A partition of the fitted rows, tied to the posterior.

    In each draw, a component stands for the cluster that holds most of its rows.
    """

    def __init__(self, data: Data, mixture: Mixture, labels: Labels) -> None:
        self._data, self._mixture, self.labels = data, mixture, labels

    @cached_property
    def certainty(self) -> Float[np.ndarray, " row"]:
        probabilities = _average_over_components(self._mixture, self._data, self._stands_for)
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
        return _expected_counts(self._mixture, self._data.response, self._data.x, self.labels)

    @cached_property
    def _stands_for(self) -> Float[np.ndarray, "slot cluster draw"]:
        clusters = np.arange(self._counts.shape[1])[:, None]
        return (self._counts.argmax(axis=1)[:, None] == clusters).astype(np.float64)
