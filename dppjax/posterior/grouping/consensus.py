"""One set of groups from those of many draws. The most central draw is the reference."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data import Data
from dppjax.posterior import matching
from dppjax.posterior.clustering.losses import entropy_term
from dppjax.posterior.clustering.search import even_rows, order_by_mean
from dppjax.posterior.grouping.draws import Cells, Covariates, GroupedDraws
from dppjax.posterior.grouping.tree import STRAY, Owners
from dppjax.posterior.subsets import spread
from dppjax.posterior.thinning import n_terms

LEAST_SUPPORT = 0.5  # the share of the draws that must have a group
_MATCHED_ROWS = 2000  # the groups of different draws are matched on an even sample of this many rows
_ROWS_OF_EACH = 8  # that sample can miss a rare group, so this many of each group's surest rows are added
_N_CANDIDATES = 16  # for the central draw. Each one is compared with every draw.
# Rows are scored under as many draws as make `_TERMS` densities, since with many rows the draws differ
# little. That is at least `_FEW_DRAWS`, unless those pass `_MOST_TERMS`, which take some seconds.
_TERMS, _FEW_DRAWS = 3e7, 16
_MOST_TERMS, _FEWEST_DRAWS = 3e8, 4
_TINY_ENTROPY = 1e-9  # two partitions that each have a single group have no entropy to divide by


class Scores(NamedTuple):
    """What the draws say about the groups of some rows."""

    probabilities: Float[np.ndarray, "group row"]  # given that the groups exist and the row is in one
    certainties: Float[np.ndarray, "group row"]
    stray: Float[np.ndarray, " row"]

    def of_likeliest(self) -> Float[np.ndarray, "3 row"]:
        """Each row's likeliest group, its certainty, and the probability that the row is stray."""
        best = self.probabilities.argmax(axis=0)
        return np.array([best, self.certainties[best, np.arange(len(best))], self.stray])


class Partitions(NamedTuple):
    """Each draw's own groups in a sample of the rows, which is all that the verdict needs."""

    rows: Int[np.ndarray, " sampled"]
    chances: Float[np.ndarray, "draw own sampled"]
    labels: Int[np.ndarray, "draw sampled"]
    counts: Int[np.ndarray, " draw"]

    @classmethod
    def of(cls, draws: GroupedDraws, data: Data) -> "Partitions":
        rows = even_rows(data, _MATCHED_ROWS)
        chances = draws.chances(data._seen[rows], data.x[rows])
        return cls(rows, chances, chances.argmax(axis=1), 1 + draws.owners.max(axis=1))


class Consensus:
    """Each group of a draw is matched to the consensus group that holds most of its rows.

    Attributes:
        central: The draw whose groups the others are matched to.
        partitions, counts: Each draw's own labels for a sample of the rows, and its number of groups.
        whole: The draws that tell all the groups apart. Their `owners` are the consensus groups.
        labels, certainty, stray: One value for each fitted row.
    """

    def __init__(self, draws: GroupedDraws, data: Data, own: Partitions, keeps_all: bool) -> None:
        """With `keeps_all`, even a group that few draws have is kept."""
        self._draws, self._data = draws, data
        self._rows, chances, self.partitions, self.counts = own
        self.central = _most_central(self.partitions, self.counts)
        if not data.d:  # latent classes may overlap too much to match by probabilities, so use labels
            chances = 1.0 * (self.partitions[:, None] == np.arange(chances.shape[1])[:, None])
        self._owners, self._main_owners = self._matched(chances, keeps_all)
        self._n_groups = self._owners.max() + 1
        self._has_all = (self._owners[:, None] == np.arange(self._n_groups)[:, None]).any(axis=2).all(axis=1)

        labels, self.certainty, self.stray = self._labelled()
        self.stray &= (
            np.bincount(labels, ~self.stray * data.counts)[labels] > 0
        )  # a group of strays keeps them
        ranks = order_by_mean(labels, data, ~self.stray)
        self.labels, renumbered = ranks[labels], np.append(ranks, STRAY)
        self._owners, self._main_owners = renumbered[self._owners], renumbered[self._main_owners]
        self.whole = replace(draws, owners=self._owners).select(np.flatnonzero(self._has_all))

    @property
    def central_owners(self) -> Int[np.ndarray, " slot"]:
        return self._owners[self.central]

    def scores(
        self, cells: Cells, x: Covariates
    ) -> tuple[Float[np.ndarray, "row group"], Float[np.ndarray, " row"]]:
        """Each group's probability, and the certainty of the likeliest."""
        found = self._scored(
            cells, x, lambda found: np.vstack([found.probabilities, found.of_likeliest()[1]])
        )
        return found[:-1].T, found[-1]

    def _labelled(
        self,
    ) -> tuple[Int[np.ndarray, " row"], Float[np.ndarray, " row"], Bool[np.ndarray, " row"]]:
        """Each row's likeliest group, its certainty, and whether it is stray.

        A group that would be empty takes its likeliest row among the groups that have several.
        """

        def of_group(group: int, found: Scores) -> np.ndarray:
            return np.array([found.probabilities[group], found.certainties[group]])

        best, certainty, stray = self._scored(self._data._seen, self._data.x, Scores.of_likeliest)
        labels = best.astype(int)
        for group in np.flatnonzero(np.bincount(labels, minlength=self._n_groups) == 0).tolist():
            chances, certainties = self._scored(self._data._seen, self._data.x, partial(of_group, group))
            row = np.where(np.bincount(labels)[labels] > 1, chances, -1).argmax()
            labels[row], certainty[row] = group, certainties[row]
        return labels, np.minimum(certainty, 1), stray > 0.5

    def _scored(self, cells: Cells, x: Covariates, keep: Callable[[Scores], np.ndarray]) -> np.ndarray:
        """What `keep` takes from the scores of each block of rows, joined along its last axis."""
        chosen, weights = self._thinned()
        draws = replace(self._draws, owners=self._owners).select(chosen)
        groups, slots = np.arange(self._n_groups)[:, None, None], slice(draws.mixture.n_slots)
        all_parts = (draws.owners == groups) * self._has_all[chosen, None] / self._has_all[chosen].sum()
        # Where a draw divides a group, only its largest part is that group.
        main_parts = (self._main_owners[chosen, slots] == groups) * weights[:, None]
        outright = np.concatenate([main_parts, [(draws.owners != STRAY) * weights[:, None]]])

        def score(rows: slice) -> np.ndarray:
            memberships = draws.memberships(cells[rows], x[rows])
            placed = np.tensordot(all_parts, draws.placed(memberships, cells[rows], x[rows]))
            certainties = np.tensordot(outright, memberships)
            return keep(Scores(placed / placed.sum(axis=0), certainties[:-1], 1 - certainties[-1]))

        return draws.by_block(score, len(cells))

    def extremes(self, level: float) -> list[Int[np.ndarray, " row"]]:
        """The coarsest and finest partitions, among the share `level` of draws nearest the labels."""
        data, distances = self._data, _distances(self.partitions, self.labels[self._rows])
        credible, found = np.flatnonzero(distances <= np.quantile(distances, level, method="higher")), []
        for sign in (1, -1):
            draw = self._draws.select(
                credible[np.lexsort([-distances[credible], sign * self.counts[credible]])[:1]]
            )
            labels = np.unique(draw.likeliest(data._seen, data.x)[0], return_inverse=True)[1]
            found.append(order_by_mean(labels, data)[labels])
        return found

    def _matched(self, chances: Float[np.ndarray, "draw own row"], keeps_all: bool) -> tuple[Owners, Owners]:
        """Each component's consensus group; and the same, with STRAY outside each group's largest part."""
        overlaps = self._overlaps(chances)  # the last of their groups is the strays
        names = np.arange(overlaps.shape[2] - 1)  # of the groups, in the central draw
        while True:
            groups = np.arange(len(names))
            stands = matching.stands_for(overlaps) & overlaps.any(axis=2, keepdims=True)
            stands[..., -1] |= ~stands.any(axis=2)
            stands[self.central, names] = np.eye(len(groups), len(groups) + 1, dtype=bool)
            support = stands[..., :-1].any(axis=1).mean(axis=0)
            if keeps_all or len(groups) == 1 or support.min() >= LEAST_SUPPORT:
                break
            # The weakest group joins the one in which the draws that lack it put most of its rows.
            weak = support.argmin()
            homes = np.einsum("so,sog->g", overlaps[..., weak], stands)
            overlaps[..., np.where(np.arange(len(homes)) == weak, -1, homes).argmax()] += overlaps[..., weak]
            overlaps, names = np.delete(overlaps, weak, axis=2), np.delete(names, weak)

        stands_for = stands.argmax(axis=2)
        is_main = (stands & matching.is_largest_part(np.where(stands, overlaps, -1))).any(axis=2)
        every, owners = np.append(groups, STRAY)[stands_for], self._draws.owners
        every, main = (
            np.where(owners == STRAY, STRAY, np.take_along_axis(own, owners, 1))
            for own in (every, np.where(is_main, every, STRAY))
        )
        return every, main

    def _overlaps(self, chances: Float[np.ndarray, "draw own row"]) -> Float[np.ndarray, "draw own 1+group"]:
        """How many rows each draw's groups share with the central draw's, and with its strays."""
        data, draws = self._data, self._draws
        draw = draws.select(np.array([self.central]))
        central = draw.chances(data._seen[self._rows], data.x[self._rows])[0]
        central = np.vstack([central, 1 - central.sum(axis=0)])
        overlaps = chances @ (central.argmax(axis=0)[:, None] == np.arange(len(central)))
        # An even sample can miss a rare group, so each one's surest rows are added, with the weight of one.
        (surest,), (sureness,) = draw.surest(data._seen, data.x, _ROWS_OF_EACH)
        extra = draws.chances(data._seen[surest.ravel()], data.x[surest.ravel()])
        extra = extra.reshape(*extra.shape[:2], *surest.shape) * sureness
        overlaps[..., :-1] += extra.mean(axis=-1)
        return overlaps

    def _thinned(self) -> tuple[Int[np.ndarray, " chosen"], Float[np.ndarray, " chosen"]]:
        """Draws that have all the groups and draws that do not, with weights that keep their shares."""
        terms = n_terms(self._data) * self._draws.mixture.n_slots
        few = np.clip(_MOST_TERMS / terms, _FEWEST_DRAWS, _FEW_DRAWS)
        share = min(max(_TERMS / terms, few) / len(self._has_all), 1)
        kinds = [np.flatnonzero(kind) for kind in (self._has_all, ~self._has_all) if kind.any()]
        chosen = [own[spread(len(own), int(np.ceil(share * len(own))))] for own in kinds]
        weights = [np.full(len(some), len(own) / len(some)) for own, some in zip(kinds, chosen, strict=True)]
        return np.concatenate(chosen), np.concatenate(weights) / len(self._has_all)


def _distances(partitions: Int[np.ndarray, "draw row"], labels: Int[np.ndarray, " row"]) -> np.ndarray:
    """The variation of information, divided by the joint entropy lest tiny groups seem central."""
    shape = len(partitions), partitions.max() + 1, labels.max() + 1
    cells = (np.arange(shape[0])[:, None] * shape[1] + partitions) * shape[2] + labels
    overlaps = np.bincount(cells.ravel(), minlength=np.prod(shape)).reshape(shape)
    margins = sum(entropy_term(overlaps.sum(axis)).sum(axis=1) for axis in (1, 2))
    joint = entropy_term(overlaps).sum(axis=(1, 2))
    return (margins - 2 * joint) / (entropy_term(np.array(len(labels))) - joint + _TINY_ENTROPY)


def _most_central(partitions: Int[np.ndarray, "draw row"], counts: Int[np.ndarray, " draw"]) -> int:
    """The draw whose partition is nearest to all the others, of some with the median number of groups."""
    usual = np.flatnonzero(counts == np.quantile(counts, 0.5, method="higher"))
    candidates = usual[spread(len(usual), _N_CANDIDATES)]
    return int(min(candidates, key=lambda draw: _distances(partitions, partitions[draw]).mean()))
