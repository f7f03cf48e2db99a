"""The groups that the draws voted for, carried to every row and to the posterior given all the rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data import View
from dppjax.diagnostics.agreement import distances
from dppjax.numerics.sorting import spread
from dppjax.posterior.clustering.search import order_by_mean
from dppjax.posterior.grouping.draws import Cells, Covariates, Extent, GroupedDraws
from dppjax.posterior.grouping.forest import Partitions
from dppjax.posterior.grouping.ladder import Choice
from dppjax.posterior.grouping.tree import STRAY
from dppjax.posterior.grouping.vote import MAJORITY, stands_for
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.population import bootstrapped_within, reweighted
from dppjax.posterior.thinning import n_terms

# Rows are scored under as many draws as make `_TERMS` densities, which take some seconds.
_TERMS, _FEWEST_DRAWS = 6e8, 4
_MOST_SHIFT = 0.05  # of a share, from the vote to the exact posterior
# Intervals need so many exact draws with all the groups. Otherwise they come from so many bootstraps.
_FEWEST_EXACT, _N_BOOTSTRAPS = 32, 100
_KEPT = "labels", "certainty", "stray", "reference", "shares", "sample_size", "problems"


class Scores(NamedTuple):
    """What the draws say about the groups of some rows."""

    probabilities: Float[np.ndarray, "group row"]  # given that the row is in one
    stray: Float[np.ndarray, " row"]  # the probability that it is in none

    def of_likeliest(self) -> Float[np.ndarray, "3 row"]:
        """Each row's likeliest group, its probability, and the probability that the row is stray."""
        return np.array([self.probabilities.argmax(axis=0), self.probabilities.max(axis=0), self.stray])


@dataclass(frozen=True)
class Consensus:
    """Groups count from 0 in order of their mean response."""

    view: View
    draws: GroupedDraws  # those that voted, whose `owners` are these groups
    labels: Int[np.ndarray, " unit"]
    certainty: Float[np.ndarray, " unit"]
    stray: Bool[np.ndarray, " unit"]
    reference: Int[np.ndarray, " compared"]  # the vote's own labels
    shares: Float[np.ndarray, " group"]
    sample_size: int
    problems: list[str]

    @classmethod
    def of(cls, choice: Choice, n: int | None, view: View) -> "Consensus":
        vote, own = choice.partitions.vote(n), choice.partitions.draws(Extent.of(view))
        own = replace(own, mixture=reweighted(own.mixture, view))
        owners = np.array(
            [np.append(names, STRAY)[one] for names, one in zip(vote.names, own.owners, strict=True)]
        )
        labels, certainty, stray = _labelled(replace(own, owners=owners), len(vote.chances), view)
        stray &= np.bincount(labels, ~stray * view.counts)[labels] > 0  # a group of strays keeps them
        ranks = order_by_mean(labels, view, ~stray)
        renumbered, shares = np.append(ranks, STRAY), vote.chances.mean(axis=1)[ranks.argsort()]
        draws, reference = replace(own, owners=renumbered[owners]), renumbered[vote.reference]
        size, problems = choice.forest.size, choice.problems
        return cls(view, draws, ranks[labels], certainty, stray, reference, shares, size, problems)

    def to_arrays(self) -> dict[str, np.ndarray]:
        own = {name: getattr(self, name) for name in _KEPT} | {"owners": self.draws.owners}
        return own | self.draws.mixture.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], like: Mixture, view: View) -> "Consensus":
        draws = GroupedDraws(like.with_arrays(arrays), Extent.of(view), arrays["owners"])
        return cls(view, draws, **{name: arrays[name] for name in _KEPT})

    @property
    def n_groups(self) -> int:
        return len(self.shares)

    def distances(self, partitions: Partitions) -> Float[np.ndarray, " draw"]:
        """Of each draw's own groups from these."""
        return distances(partitions.labels - STRAY, self.reference - STRAY)

    def scores(
        self, cells: Cells, x: Covariates
    ) -> tuple[Float[np.ndarray, "row group"], Bool[np.ndarray, " row"]]:
        """Each group's probability, and whether the row is stray."""
        found = _scored(self.draws, self.n_groups, self.view, cells, x, np.vstack)
        return found[:-1].T, found[-1] > MAJORITY

    def whole(self, exact: Mixture, rows: View) -> GroupedDraws:
        """The draws given all the rows that tell all the groups apart, or else bootstraps of such voters.

        Each component goes to the group that holds most of its `rows`. One that lies across a boundary may
        move the shares so far that they would belie the labels. The voters themselves will not do: all were
        refitted to the same rows, so they hardly differ.
        """
        slots = np.tile(np.arange(exact.n_slots), (exact.n_draws, 1))
        draws = replace(self.draws, mixture=exact, owners=slots)
        chances = draws.chances(rows.seen, rows.x)
        owners = np.where(
            np.isfinite(exact.log_weights.T), stands_for(chances, self.reference, self.n_groups), STRAY
        )
        draws = replace(draws, owners=owners)
        if len(having := self._having_all(draws)) >= min(_FEWEST_EXACT, exact.n_draws / 2):
            shares = (draws.members @ chances.mean(axis=2, keepdims=True))[having].mean(axis=0)[:, 0]
            if np.abs(shares - self.shares).max() <= _MOST_SHIFT:
                draws = draws.select(having)
                return replace(draws, mixture=reweighted(draws.mixture, self.view))
        voters = self.draws.select(np.resize(self._having_all(self.draws), min(_N_BOOTSTRAPS, exact.n_draws)))
        return replace(voters, mixture=bootstrapped_within(voters.mixture, self.view, self.labels))

    def _having_all(self, draws: GroupedDraws) -> Int[np.ndarray, " chosen"]:
        return np.flatnonzero(
            (draws.owners[:, None] == np.arange(self.n_groups)[:, None]).any(axis=2).all(axis=1)
        )

    def extremes(self, partitions: Partitions, level: float) -> list[Int[np.ndarray, " row"]]:
        """The coarsest and finest partitions, among the share `level` of draws nearest the labels."""
        view, apart, counts = self.view, self.distances(partitions), partitions.counts
        credible, found = np.flatnonzero(apart <= np.quantile(apart, level, method="higher")), []
        for sign in (1, -1):
            draw = partitions.draws(self.draws.extent)
            draw = draw.select(credible[np.lexsort([-apart[credible], sign * counts[credible]])[:1]])
            labels = np.unique(draw.likeliest(view.seen, view.x)[0], return_inverse=True)[1]
            found.append(order_by_mean(labels, view)[labels])
        return found


def _labelled(draws: GroupedDraws, n: int, view: View) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each unit's likeliest group, its certainty, and whether it is stray.

    A group that would be empty takes its likeliest unit among the groups that have several.
    """
    scored = partial(_scored, draws, n, view, view.seen, view.x)
    best, certainty, stray = scored(Scores.of_likeliest)
    labels = best.astype(int)
    for group in np.flatnonzero(np.bincount(labels, minlength=n) == 0).tolist():
        chances = scored(lambda found, group=group: found.probabilities[group])
        row = np.where(np.bincount(labels)[labels] > 1, chances, -1).argmax()
        labels[row], certainty[row] = group, chances[row]
    return labels, np.minimum(certainty, 1), stray > MAJORITY


def _scored(
    draws: GroupedDraws, n: int, view: View, cells: Cells, x: Covariates, keep: Callable[..., np.ndarray]
) -> np.ndarray:
    """What `keep` takes from the scores of each block of rows, joined along its last axis."""
    affordable = max(int(_TERMS / (n_terms(view) * draws.mixture.n_slots)), _FEWEST_DRAWS)
    draws = draws.select(spread(draws.mixture.n_draws, affordable))
    members = (draws.owners == np.arange(n)[:, None, None]) / draws.mixture.n_draws

    def score(rows: slice) -> np.ndarray:
        memberships = draws.memberships(cells[rows], x[rows])
        placed = np.tensordot(members, draws.placed(memberships, cells[rows], x[rows]))
        return keep(Scores(placed / placed.sum(axis=0), 1 - np.tensordot(members.sum(axis=0), memberships)))

    return draws.by_block(score, len(cells))
