"""Posterior expected losses of a partition, in the form that a search needs.

Both losses are Σ_c f(|c|) - 2 E Σ_{c,A} f(|c ∩ A|) up to a constant and a factor, where c runs over the
partition's clusters and A over those of a posterior draw. Binder's loss has f(m) = m², and the variation of
information f(m) = m log m (Dahl, Johnson and Müller, 2022).
"""

from typing import Protocol

import numpy as np
from jaxtyping import Float, Int

Labels = Int[np.ndarray, " row"]
"""Labels from 0 up, with none skipped."""

_SMALL_MATRIX = 2**16  # below this many numbers, summing afresh is quicker than updating


class ExpectedLoss(Protocol):
    def value(self, labels: Labels) -> float:
        """The expected loss, up to a constant and a positive factor."""

    def joining_costs(self, labels: Labels) -> Float[np.ndarray, "row cluster"]:
        """For each row, the value with that row in each cluster, less the value with that row alone."""


def indicators(labels: Labels, dtype: type = np.float64) -> Float[np.ndarray, "cluster row"]:
    return (labels == np.arange(labels.max() + 1)[:, None]).astype(dtype)


def entropy_term(size: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """m log m, which is 0 at 0."""
    return size * np.log(np.where(size > 0, size, 1))


class _ClusterSums:
    """The sum of a matrix's rows over each cluster.

    A search asks about partitions that differ in a few rows, so each sum starts from that of the most similar
    cluster in the previous partition, and only the rows that differ are read.
    """

    def __init__(self, matrix: Float[np.ndarray, "row column"]) -> None:
        self._matrix = matrix
        # The last of the remembered clusters is the empty one, from which a small new cluster starts.
        self._members = np.zeros((1, len(matrix)), matrix.dtype)
        self._sums = np.zeros((1, matrix.shape[1]), matrix.dtype)

    def __call__(self, labels: Labels) -> Float[np.ndarray, "cluster column"]:
        members = indicators(labels, self._matrix.dtype.type)
        if self._matrix.size < _SMALL_MATRIX:
            return members @ self._matrix
        nearest = (self._members.sum(axis=1) - 2 * members @ self._members.T).argmin(axis=1)
        change = members - self._members[nearest]
        rows = np.flatnonzero(change.any(axis=0))
        if len(rows) < len(labels) / 2:
            sums = self._sums[nearest] + change[:, rows] @ self._matrix[rows]
        else:
            sums = members @ self._matrix
        self._members, self._sums = np.vstack([members, self._members[-1]]), np.vstack([sums, self._sums[-1]])
        return sums


class Binder:
    """Binder's loss with equal costs. It depends on the posterior through the co-clustering matrix alone."""

    def __init__(self, coclustering: Float[np.ndarray, "row row"]) -> None:
        pair_costs = 1 - 2 * coclustering
        np.fill_diagonal(pair_costs, 0)
        self._costs = _ClusterSums(pair_costs)

    def value(self, labels: Labels) -> float:
        return float(self.joining_costs(labels)[np.arange(len(labels)), labels].sum() / 2)

    def joining_costs(self, labels: Labels) -> Float[np.ndarray, "row cluster"]:
        return self._costs(labels).T


class VariationOfInformation:
    """The mean variation of information from sampled partitions: the loss itself, not its lower bound."""

    def __init__(self, samples: Int[np.ndarray, "draw row"]) -> None:
        n_draws, n_rows = samples.shape
        # The loss is a sum over sampled clusters, so each distinct one is kept once, with its frequency.
        packed = np.concatenate([np.packbits(samples == label, axis=1) for label in range(samples.max() + 1)])
        packed = np.ascontiguousarray(packed[packed.any(axis=1)])
        distinct, counts = np.unique(packed.view(f"V{packed.shape[1]}"), return_counts=True)
        sets = np.unpackbits(distinct.view(np.uint8).reshape(len(distinct), -1), axis=1, count=n_rows)
        self._sets = sets.T.astype(np.float32, order="C")  # counts are exact in float32
        self._shared_rows = _ClusterSums(self._sets)
        self._frequencies = counts / n_draws
        self._terms = entropy_term(np.arange(n_rows + 2.0))
        self._steps = np.diff(self._terms)

    def value(self, labels: Labels) -> float:
        shared = self._terms[self._overlaps(labels)].sum(axis=0) @ self._frequencies
        return float(self._terms[np.bincount(labels)].sum() - 2 * shared)

    def joining_costs(self, labels: Labels) -> Float[np.ndarray, "row cluster"]:
        sizes, overlaps = np.bincount(labels), self._overlaps(labels)
        # A row that is in the cluster already must not count itself.
        steps = self._steps[np.concatenate([overlaps, np.maximum(overlaps - 1, 0)])]
        shared = self._sets @ (steps * self._frequencies).astype(np.float32).T
        outside, inside = np.hsplit(self._steps[np.concatenate([sizes, sizes - 1])] - 2 * shared, 2)
        return np.where(indicators(labels, bool).T, inside, outside)

    def _overlaps(self, labels: Labels) -> Int[np.ndarray, "cluster set"]:
        return self._shared_rows(labels).astype(np.intp)
