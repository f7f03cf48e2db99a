"""A deterministic search for the partition with the least expected loss.

From several starts, rows move between clusters while that helps. Then whole clusters are merged, split or
shared out among the others, each time followed by moves of rows, until none of that helps either. Under
a diffuse posterior of many rows such gains are slight and all but endless, so their work is limited.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from jaxtyping import Float, Int

from dppjax.posterior.clustering.losses import ExpectedLoss, Labels, indicators

_N_STARTS = 4  # the search starts from this many sampled partitions, and from a single cluster
_N_MERGES = 4
# After valuing this many partitions, or partitions with this many labels in all, no new descent begins.
_MAX_PARTITIONS, _MAX_LABELS = 5000, 2e6
_TOLERANCE = 1e-9  # gains below this, per row, are rounding


def canonical(labels: Int[np.ndarray, " row"]) -> Labels:
    """Number the clusters in order of first appearance, so that equal partitions have equal labels."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def minimise(
    loss: ExpectedLoss,
    samples: Int[np.ndarray, "draw row"],
    coclustering: Float[np.ndarray, "row row"],
    max_clusters: int,
) -> Labels:
    """The best partition found with at most `max_clusters` clusters. It is no worse than any of `samples`."""
    search = _Search(loss, coclustering, max_clusters)
    distinct = np.unique([canonical(sample) for sample in samples], axis=0)
    starts = [*sorted(distinct, key=loss.value)[:_N_STARTS], np.zeros(samples.shape[1], np.intp)]
    ends = [search.descend(start) for start in starts if search.has_time]
    return min(map(search.reshape, sorted(ends, key=search.value)), key=search.value)


class _Search:
    """Paths from different starts soon meet, so every result is remembered."""

    def __init__(
        self, loss: ExpectedLoss, coclustering: Float[np.ndarray, "row row"], max_clusters: int
    ) -> None:
        self._loss, self._coclustering, self._max_clusters = loss, coclustering, max_clusters
        self._tolerance = _TOLERANCE * len(coclustering)
        self._max_values = min(_MAX_PARTITIONS, _MAX_LABELS / len(coclustering))
        self._values: dict[bytes, float] = {}
        self._moves: dict[bytes, Labels | None] = {}

    @property
    def has_time(self) -> bool:
        """Time is counted in partitions valued, so that the result is the same on every machine."""
        return len(self._values) < self._max_values

    def value(self, labels: Labels) -> float:
        key = _key(labels)
        if key not in self._values:
            self._values[key] = self._loss.value(labels)
        return self._values[key]

    def descend(self, labels: Labels) -> Labels:
        """Move rows until no single row gains by moving."""
        while True:
            key = _key(labels)
            if key not in self._moves:
                self._moves[key] = self._move_rows(labels)
            moved = self._moves[key]
            if moved is None:
                return labels
            labels = moved

    def reshape(self, labels: Labels) -> Labels:
        """Change whole clusters until no such change, followed by a descent, is a gain."""
        untried = self._ranked_neighbours(labels)
        while self.has_time and (neighbour := next(untried, None)) is not None:
            candidate = self.descend(neighbour)
            if self._improves(candidate, labels):
                labels, untried = candidate, self._ranked_neighbours(candidate)
        return labels

    def _ranked_neighbours(self, labels: Labels) -> Iterator[Labels]:
        yield from sorted(map(canonical, self._neighbours(labels)), key=self.value)

    def _improves(self, candidate: Labels, labels: Labels) -> bool:
        return self.value(candidate) < self.value(labels) - self._tolerance

    def _move_rows(self, labels: Labels) -> Labels | None:
        """Move every row that would gain alone. Such moves interact, so halve them until the sum gains."""
        costs = self._loss.joining_costs(labels)
        rows, n_clusters = np.arange(len(labels)), costs.shape[1]
        if n_clusters < self._max_clusters:
            costs = np.column_stack([costs, np.zeros(len(labels))])
        targets = costs.argmin(axis=1)
        gains = costs[rows, labels] - costs[rows, targets]
        movers = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > self._tolerance)]
        while len(movers):
            candidate = labels.copy()
            candidate[movers] = targets[movers]
            candidate = canonical(candidate)
            if self._improves(candidate, labels):
                return candidate
            movers = movers[: len(movers) // 2]
        return None

    def _neighbours(self, labels: Labels) -> Iterator[Int[np.ndarray, " row"]]:
        members = indicators(labels)
        n_clusters = len(members)
        shares = members / members.sum(axis=1, keepdims=True)
        affinity = shares @ self._coclustering  # of each cluster with each row
        closeness = affinity @ shares.T
        pairs = sorted(combinations(range(n_clusters), 2), key=lambda pair: -closeness[pair])
        for kept, merged in pairs[: n_clusters + _N_MERGES]:
            yield np.where(labels == merged, kept, labels)
        for cluster, inside in enumerate(members.astype(bool)):
            if inside.sum() == 1:
                continue
            if n_clusters > 2:
                others = np.where(np.arange(n_clusters)[:, None] == cluster, -1, affinity)
                yield np.where(inside, others.argmax(axis=0), labels)
            if n_clusters < self._max_clusters:
                for part in self._parts(np.flatnonzero(inside)):
                    split = labels.copy()
                    split[part] = n_clusters
                    yield split

    def _parts(self, rows: Int[np.ndarray, " member"]) -> Iterator[Int[np.ndarray, " part"]]:
        """Parts that might leave a cluster: one side of its two least similar rows, and each one's kin."""
        similarity = self._coclustering[np.ix_(rows, rows)]
        first, second = similarity[list(np.unravel_index(similarity.argmin(), similarity.shape))]
        yield rows[first > second]
        yield rows[first > 0.5]
        yield rows[second > 0.5]


def _key(labels: Labels) -> bytes:
    return labels.astype(np.int16).tobytes()
