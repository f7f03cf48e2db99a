"""Find the point partition of a run, on a subset of the rows if they are many."""

from functools import cached_property
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from dppjax.data import View
from dppjax.data.limits import MAX_DIMENSION
from dppjax.engine.run import Run
from dppjax.errors import InputError
from dppjax.numerics.sorting import spread
from dppjax.posterior.clustering.clusters import Clustering, average_over_components, expected_counts
from dppjax.posterior.clustering.coclustering import chosen_rows, coclustering, sample_labels
from dppjax.posterior.clustering.losses import (
    Binder,
    ExpectedLoss,
    Labels,
    VariationOfInformation,
    entropy_term,
)
from dppjax.posterior.clustering.partitions import canonical, minimise
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.thinning import Budget

Loss = Literal["binder", "vi"]

SEARCH_ROWS = 2000
"""With more rows than this, the search runs on a subset, and then every row joins one of its clusters."""

_ISOLATED_ROWS = 100
_N_CANDIDATES = 64  # sampled partitions among which the search picks its starts
# Binder's loss would put each uncertain row of a large data set in a cluster of its own. The limit on the
# number of clusters is this, or the most that any draw has.
_CLUSTER_LIMIT = 16
_PAIR_BUDGET = Budget(fewest=256, most=2048, terms=1e7)
_ROW_BUDGET = Budget(fewest=256, most=2048, terms=2e7)  # a certainty then has an error of 0.01 at most
_LABEL_BUDGET = Budget(fewest=256, most=8192, terms=2e6)  # the search passes over these many times


class Clusterings:
    """Finds and remembers the point partitions of one run."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.found: dict[tuple[str, int | None], Clustering] = {}
        self._matrices: dict[int, Float[np.ndarray, "searched searched"]] = {}

    def coclustering(
        self, rows: ArrayLike | None, max_draws: int | None = None
    ) -> Float[np.ndarray, "row row"]:
        view = self._run.view
        positions = chosen_rows(view, rows)
        kept = np.asarray(view.data.kept)[positions]
        distinct, inverse = np.unique(
            view.on_rows(np.arange(view.n), -1)[positions[kept]], return_inverse=True
        )
        result = np.full((len(positions), len(positions)), np.nan)
        if self._sees_each_row:
            rank = np.argsort(self._searched)[distinct[inverse]]
            result[np.ix_(kept, kept)] = self._matrix(max_draws)[np.ix_(rank, rank)]
        elif kept.any():
            mixture = _PAIR_BUDGET.mixture(self._run, max_draws)
            matrix = coclustering(mixture, view.seen[distinct], view.x[distinct])
            result[np.ix_(kept, kept)] = matrix[np.ix_(inverse, inverse)]
        return result

    def best(self, loss: Loss = "binder", max_draws: int | None = None) -> Clustering:
        if loss not in ("binder", "vi"):
            raise InputError(f'loss must be "binder" or "vi", not {loss!r}.')
        if (loss, max_draws) not in self.found:
            view, found = self._run.view, self._search(loss, max_draws)
            if self._sees_each_row:
                labels = found[np.argsort(self._searched)]
            else:
                labels = _assign_all(
                    view, _ROW_BUDGET.mixture(self._run, max_draws), loss, self._searched, found
                )
            self.keep(loss, max_draws, order_by_mean(labels, view)[labels])
        return self.found[loss, max_draws]

    def keep(self, loss: str, max_draws: int | None, labels: Labels, **known: np.ndarray) -> None:
        mixture = _ROW_BUDGET.mixture(self._run, max_draws)
        self.found[loss, max_draws] = Clustering(self._run.view, mixture, labels, **known)

    def _search(self, loss: Loss, max_draws: int | None) -> Labels:
        y, x = self._run.view.seen[self._searched], self._run.view.x[self._searched]
        matrix = self._matrix(max_draws)
        mixture = _LABEL_BUDGET.mixture(self._run, max_draws if loss == "vi" else _N_CANDIDATES)
        samples = sample_labels(mixture, y, x)
        expected_loss: ExpectedLoss = VariationOfInformation(samples) if loss == "vi" else Binder(matrix)
        max_clusters = max(_CLUSTER_LIMIT, int(self._run.draws.n_clusters.max()))
        return minimise(expected_loss, samples[spread(len(samples), _N_CANDIDATES)], matrix, max_clusters)

    def _matrix(self, max_draws: int | None) -> Float[np.ndarray, "searched searched"]:
        index = _PAIR_BUDGET.choose(self._run, max_draws)
        if len(index) not in self._matrices:
            y, x = self._run.view.seen[self._searched], self._run.view.x[self._searched]
            self._matrices[len(index)] = coclustering(Mixture.from_run(self._run, index), y, x)
        return self._matrices[len(index)]

    @cached_property
    def _sees_each_row(self) -> bool:
        return self._run.view.n <= SEARCH_ROWS and bool((self._run.view.counts == 1).all())

    @cached_property
    def _searched(self) -> Int[np.ndarray, " searched"]:
        """The rows that the search sees, sorted by value so that the order of the data does not matter."""
        view = self._run.view
        order, even = view.by_value(), view.even_units(SEARCH_ROWS)
        if view.total <= SEARCH_ROWS:
            return even
        # An even subset would miss the rows of very small components, so add some of those.
        mixture = _ROW_BUDGET.mixture(self._run, 16)
        y, x = view.seen[order], view.x[order]
        sizes = expected_counts(mixture, view, np.zeros(view.n, np.intp))[:, 0]
        company = np.zeros(view.n)
        for rows, draws, piece in mixture.tiles_of(view.seen):
            memberships = piece.memberships(y[rows], x[rows])
            company[rows] += (
                np.einsum("krs,ks->r", memberships, sizes[: piece.n_slots, draws]) / mixture.n_draws
            )
        isolated = np.flatnonzero((company < 3 * view.total / SEARCH_ROWS) & (view.counts[order] > 0))
        isolated = isolated[np.argsort(company[isolated], kind="stable")]
        extra = isolated[spread(len(isolated), _ISOLATED_ROWS)] if len(isolated) else isolated
        return np.append(even, order[extra][~np.isin(order[extra], even)])


def _assign_all(
    view: View, mixture: Mixture, loss: Loss, searched: Int[np.ndarray, " searched"], labels: Labels
) -> Labels:
    """Put every row where it adds least to the loss, in the clusters found on the searched rows.

    With so many rows, a cluster's expected overlap with a component can stand for the overlap itself.
    """
    overlaps = expected_counts(mixture, view.take(searched), labels)
    sizes = np.bincount(labels).astype(np.float64)
    if loss == "vi":
        sizes, overlaps = (entropy_term(m + 1) - entropy_term(m) for m in (sizes, overlaps))
    costs = sizes - 2 * average_over_components(mixture, view, overlaps)
    held = np.unique(costs[view.counts > 0].argmin(axis=1))  # rows that count 0 make no cluster
    return canonical(costs[:, held].argmin(axis=1))


def order_by_mean(
    labels: Labels, view: View, among: Bool[np.ndarray, " row"] | bool = True
) -> Int[np.ndarray, " cluster"]:
    """Each cluster's rank by its mean response, or if none is numeric by its mean codes."""
    y = (view if view.projection else view.given).observed.telling if view.given.d else view.cells
    counts = view.counts * among
    means = []
    for column in y.T[:MAX_DIMENSION]:
        weights = counts * ~np.isnan(column)
        with np.errstate(invalid="ignore"):
            means.append(np.bincount(labels, weights * np.nan_to_num(column)) / np.bincount(labels, weights))
    return np.argsort(np.lexsort(means[::-1]))
