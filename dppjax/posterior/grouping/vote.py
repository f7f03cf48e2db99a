"""One set of groups from those of many draws, on the compared rows."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from dppjax.diagnostics.agreement import distances
from dppjax.posterior.grouping.tree import STRAY

MAJORITY = 0.5  # of the draws, that must put rows together, and must have a group
_N_MATCHINGS = 3
Labels = Int[np.ndarray, " row"]
Chances = list[Float[np.ndarray, "own row"]]  # of each draw's own groups


class Vote(NamedTuple):
    names: list[Int[np.ndarray, " own"]]  # for each draw's own groups, the one that it stands for, or STRAY
    chances: Float[np.ndarray, "group row"]

    @property
    def labels(self) -> Labels:
        return self.chances.argmax(axis=0)

    @property
    def reference(self) -> Labels:
        return np.where(self.chances.sum(axis=0) > MAJORITY, self.labels, STRAY)


def stands_for(chances: Float[np.ndarray, "*draw own row"], reference: Labels, n: int) -> np.ndarray:
    """Which of n groups holds most of each set's rows, or STRAY. Rows with higher labels do not count.

    A row counts by how far its likeliest set leads, since one that could be in either tells nothing.
    """
    ranked = np.sort(chances, axis=-2)
    lead = ranked[..., -1:, :] - ranked[..., -2:-1, :].sum(axis=-2, keepdims=True)
    overlaps = (chances * lead) @ (reference[:, None] == np.arange(STRAY, n)).astype(chances.dtype)
    return overlaps.argmax(axis=-1) + STRAY


def by_majority(labels: Int[np.ndarray, "draw row"], of_draws: Chances) -> Vote:
    """Rows are linked while most draws join them. Sets that most draws lack, or that win no row, go."""
    members = np.concatenate([own == np.arange(own.max() + 1)[:, None] for own in labels], dtype=np.float32)
    reference = np.zeros(labels.shape[1], int)
    if len(reference) > 1:
        apart = scipy.spatial.distance.squareform(1 - members.T @ members / len(labels), checks=False)
        tree = scipy.cluster.hierarchy.linkage(apart, "average")
        reference = scipy.cluster.hierarchy.fcluster(tree, 1 - MAJORITY, "distance") - 1
    reference[(labels == STRAY).mean(axis=0) > MAJORITY] = STRAY
    kept = np.unique(reference[reference != STRAY])
    while len(kept) > 1:
        is_kept, groups = np.isin(reference, kept), np.arange(len(kept))
        named = np.select([is_kept, reference == STRAY], [kept.searchsorted(reference), STRAY], len(kept))
        vote = _counted(of_draws, [stands_for(own, named, len(kept)) for own in of_draws], len(kept))
        has = np.array([np.isin(groups, own) for own in vote.names])
        support = has.mean(axis=0) * np.isin(groups, vote.reference)
        if support.min() >= MAJORITY and has.all(axis=1).any():
            return vote
        # Not all at once, since a set gains the support of those that go.
        n_weakest = max(np.count_nonzero(support < MAJORITY) // 2, 1)
        kept = np.delete(kept, np.lexsort([has.mean(axis=0), support])[:n_weakest])
    return _counted(of_draws, [np.zeros(len(own), int) for own in of_draws], 1)


def one_to_one(labels: Int[np.ndarray, "draw row"], of_draws: Chances) -> Vote:
    """From the most central draw, and then again from the average of all."""
    labels = labels - STRAY
    chances = of_draws[np.argmin([distances(labels, own).mean() for own in labels])]
    for _ in range(_N_MATCHINGS):
        names = [scipy.optimize.linear_sum_assignment(own @ chances.T, True)[1] for own in of_draws]
        _, chances = vote = _counted(of_draws, names, len(chances))
    return vote


def _counted(of_draws: Chances, names: list[np.ndarray], n: int) -> Vote:
    pairs = zip(names, of_draws, strict=True)
    return Vote(names, np.mean([(own == np.arange(n)[:, None]) @ chances for own, chances in pairs], axis=0))
