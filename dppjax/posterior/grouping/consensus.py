"""The groups that the draws voted for, carried to every row and to the posterior given all the rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data import View
from dppjax.diagnostics.agreement import distances
from dppjax.numerics.sorting import spread
from dppjax.posterior.clustering.search import order_by_mean
from dppjax.posterior.grouping.draws import Cells, Covariates, Extent, GroupedDraws
from dppjax.posterior.grouping.forest import Partitions
from dppjax.posterior.grouping.tree import STRAY
from dppjax.posterior.grouping.vote import MAJORITY, Vote, stands_for
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.thinning import n_terms

# Rows are scored under as many draws as make `_TERMS` densities, which take some seconds.
_TERMS, _FEWEST_DRAWS = 6e8, 4
_MOST_SHIFT = 0.05  # of a share, from the vote to the exact posterior


class Scores(NamedTuple):
    """What the draws say about the groups of some rows."""

    probabilities: Float[np.ndarray, "group row"]  # given that the row is in one
    stray: Float[np.ndarray, " row"]  # the probability that it is in none

    def of_likeliest(self) -> Float[np.ndarray, "3 row"]:
        """Each row's likeliest group, its probability, and the probability that the row is stray."""
        return np.array([self.probabilities.argmax(axis=0), self.probabilities.max(axis=0), self.stray])


class Consensus:
    """Groups count from 0 in order of their mean response.

    Attributes:
        draws: Those that voted, whose `owners` are these groups.
        labels, certainty, stray: One value for each fitted row.
    """

    def __init__(self, partitions: Partitions, n: int | None, view: View, compared: View) -> None:
        self._partitions, self._view, self._compared = partitions, view, compared
        vote, self._own = Vote.of(partitions, n), partitions.draws(Extent.of(view))
        owners = [
            np.append(names, STRAY)[own] for names, own in zip(vote.names, self._own.owners, strict=True)
        ]
        self.draws, self.n_groups = replace(self._own, owners=np.array(owners)), len(vote.chances)

        labels, self.certainty, self.stray = self._labelled()
        self.stray &= (
            np.bincount(labels, ~self.stray * view.counts)[labels] > 0
        )  # a group of strays keeps them
        ranks = order_by_mean(labels, view, ~self.stray)
        self.labels, renumbered = ranks[labels], np.append(ranks, STRAY)
        self.draws = replace(self.draws, owners=renumbered[self.draws.owners])
        self._reference, self._shares = renumbered[vote.reference], vote.chances.mean(axis=1)[ranks.argsort()]

    @cached_property
    def central(self) -> int:
        """The draw whose own groups are nearest to these."""
        return int(self._distances.argmin())

    def scores(
        self, cells: Cells, x: Covariates
    ) -> tuple[Float[np.ndarray, "row group"], Bool[np.ndarray, " row"]]:
        """Each group's probability, and whether the row is stray."""
        found = self._scored(cells, x, np.vstack)
        return found[:-1].T, found[-1] > MAJORITY

    def whole(self, exact: Mixture) -> GroupedDraws:
        """The draws given all the rows that tell all the groups apart, or else the voters that do.

        Each component goes to the group that holds most of its rows. One that lies across a boundary may
        move the shares so far that they would belie the labels.
        """
        slots = np.tile(np.arange(exact.n_slots), (exact.n_draws, 1))
        draws, rows = replace(self.draws, mixture=exact, owners=slots), self._compared
        chances = draws.chances(rows.seen, rows.x)
        owners = np.where(
            np.isfinite(exact.log_weights.T), stands_for(chances, self._reference, self.n_groups), STRAY
        )
        draws = replace(draws, owners=owners)
        if len(having := self._having_all(draws)):
            shares = (draws.members @ chances.mean(axis=2, keepdims=True))[having].mean(axis=0)[:, 0]
            if np.abs(shares - self._shares).max() <= _MOST_SHIFT:
                return draws.select(having)
        return self.draws.select(self._having_all(self.draws))

    def _having_all(self, draws: GroupedDraws) -> Int[np.ndarray, " chosen"]:
        return np.flatnonzero(
            (draws.owners[:, None] == np.arange(self.n_groups)[:, None]).any(axis=2).all(axis=1)
        )

    def extremes(self, level: float) -> list[Int[np.ndarray, " row"]]:
        """The coarsest and finest partitions, among the share `level` of draws nearest the labels."""
        view, apart, counts = self._view, self._distances, self._partitions.counts
        credible, found = np.flatnonzero(apart <= np.quantile(apart, level, method="higher")), []
        for sign in (1, -1):
            draw = self._own.select(credible[np.lexsort([-apart[credible], sign * counts[credible]])[:1]])
            labels = np.unique(draw.likeliest(view.seen, view.x)[0], return_inverse=True)[1]
            found.append(order_by_mean(labels, view)[labels])
        return found

    @cached_property
    def _distances(self) -> Float[np.ndarray, " draw"]:
        return distances(self._partitions.labels - STRAY, self._reference - STRAY)

    def _labelled(
        self,
    ) -> tuple[Int[np.ndarray, " row"], Float[np.ndarray, " row"], Bool[np.ndarray, " row"]]:
        """Each row's likeliest group, its certainty, and whether it is stray.

        A group that would be empty takes its likeliest row among the groups that have several.
        """

        def of_group(group: int, found: Scores) -> np.ndarray:
            return found.probabilities[group]

        best, certainty, stray = self._scored(self._view.seen, self._view.x, Scores.of_likeliest)
        labels = best.astype(int)
        for group in np.flatnonzero(np.bincount(labels, minlength=self.n_groups) == 0).tolist():
            chances = self._scored(self._view.seen, self._view.x, partial(of_group, group))
            row = np.where(np.bincount(labels)[labels] > 1, chances, -1).argmax()
            labels[row], certainty[row] = group, chances[row]
        return labels, np.minimum(certainty, 1), stray > MAJORITY

    def _scored(self, cells: Cells, x: Covariates, keep: Callable[[Scores], np.ndarray]) -> np.ndarray:
        """What `keep` takes from the scores of each block of rows, joined along its last axis."""
        mixture = self.draws.mixture
        affordable = max(int(_TERMS / (n_terms(self._view) * mixture.n_slots)), _FEWEST_DRAWS)
        draws = self.draws.select(spread(mixture.n_draws, affordable))
        members = (draws.owners == np.arange(self.n_groups)[:, None, None]) / draws.mixture.n_draws

        def score(rows: slice) -> np.ndarray:
            memberships = draws.memberships(cells[rows], x[rows])
            placed = np.tensordot(members, draws.placed(memberships, cells[rows], x[rows]))
            return keep(
                Scores(placed / placed.sum(axis=0), 1 - np.tensordot(members.sum(axis=0), memberships))
            )

        return draws.by_block(score, len(cells))
