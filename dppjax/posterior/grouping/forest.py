"""The trees of draws that each saw equally many rows, which every cut shares."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data import View
from dppjax.diagnostics.traces import teams
from dppjax.engine.run import Run
from dppjax.model.model import covariates_of
from dppjax.numerics.host import one_blas_thread
from dppjax.posterior.grouping.cut import Cut
from dppjax.posterior.grouping.draws import Extent, GroupedDraws
from dppjax.posterior.grouping.sample import Sample
from dppjax.posterior.grouping.tree import STRAY, Tree
from dppjax.posterior.grouping.vote import Vote, by_majority, one_to_one
from dppjax.posterior.mixture import Mixture

MOST_X_ROWS = 128  # rows of covariates at which components are compared
_LEAST_SHOWN = 1.0  # the least separation in `cuts`. Nearer components have no meaning of their own.


class Grown(NamedTuple):
    """Of one draw."""

    draw: Mixture  # that labels rows
    tree: Tree
    chances: Float[np.ndarray, "slot row"]  # of the compared rows, under its refitted components
    chain: int
    half: int  # the two share no subsample, and no team of chains
    is_trapped: bool  # whether its chain is far behind another of the same rows


@dataclass(frozen=True, eq=False)
class Partitions:
    """Some draws at one cut, and each one's groups of the compared rows."""

    grown: list[Grown]
    owners: list[Int[np.ndarray, " slot"]]
    chances: list[Float[np.ndarray, "own row"]]

    @property
    def counts(self) -> Int[np.ndarray, " draw"]:
        return np.array([len(own) for own in self.chances], int)

    @cached_property
    def labels(self) -> Int[np.ndarray, "draw row"]:
        return np.array([np.where(own.sum(axis=0) > 0.5, own.argmax(axis=0), STRAY) for own in self.chances])

    @cached_property
    def halves(self) -> list["Partitions"]:
        def of(half: int, values: list[Any]) -> list[Any]:
            return [value for value, own in zip(values, self.grown, strict=True) if own.half == half]

        return [Partitions(of(i, self.grown), of(i, self.owners), of(i, self.chances)) for i in (0, 1)]

    def vote(self, n: int | None) -> Vote:
        """A stated number is matched one to one. Otherwise a draw may divide a group, or lack it."""
        return self._majority if n is None else one_to_one(self.labels, self.chances)

    @cached_property
    def _majority(self) -> Vote:
        return by_majority(self.labels, self.chances)

    def draws(self, extent: Extent) -> GroupedDraws:
        mixture = Mixture.stacked([own.draw for own in self.grown])
        owners = [np.pad(own, (0, mixture.n_slots - len(own)), constant_values=STRAY) for own in self.owners]
        return GroupedDraws(mixture, extent, np.array(owners))


@dataclass(frozen=True)
class Forest:
    size: int  # the rows that each draw saw
    grown: list[Grown]
    n_chains: int
    _cut: dict[Cut, Partitions] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        run: Run,
        size: int,
        index: Int[np.ndarray, "chain draw"],
        judged: View,
        compared: View,
        is_behind: Bool[np.ndarray, " chain"],
    ) -> "Forest":
        """Draws are refitted to the `judged` rows. One that saw all the rows labels them as it is."""
        mixture, (n_chains, n_draws) = Mixture.from_run(run, index.ravel()), run.draws.n_clusters.shape
        x = judged.x[judged.even_units(MOST_X_ROWS if any(covariates_of(run.model, judged)) else 1)]
        chains, places = np.divmod(index.ravel(), n_draws)
        halves, grown = teams(n_chains)[chains] % 2 if n_chains > 1 else 2 * places // n_draws, []
        with one_blas_thread():
            for draw, seed in enumerate(index.flat):
                generator = np.random.default_rng(seed)
                sample = Sample.of(mixture.select(np.array([draw])), judged, run.model, generator)
                chances = sample.fitted.memberships(compared.seen, compared.x)[..., 0].astype(np.float32)
                labeller = sample.draw if size == run.view.total else sample.fitted
                of_chain = chains[draw], halves[draw], is_behind[chains[draw]]
                grown.append(Grown(labeller, Tree.of(sample, x), chances, *of_chain))
        return cls(size, grown, len(index))

    def joined(self, other: "Forest") -> "Forest":
        return Forest(self.size, self.grown + other.grown, self.n_chains + other.n_chains)

    def at(self, cut: Cut) -> Partitions:
        """With a stated number, only the draws that have so many clusters."""
        if cut not in self._cut:
            grown = [own for own in self.grown if own.draw.n_slots >= (cut.n or 0)]
            owners = [own.tree.cut(cut) for own in grown]
            members = (groups == np.arange(groups.max() + 1)[:, None] for groups in owners)
            chances = [part @ own.chances for part, own in zip(members, grown, strict=True)]
            self._cut[cut] = Partitions(grown, owners, chances)
        return self._cut[cut]

    def counts(self, separation: float) -> Int[np.ndarray, "chain draw"]:
        return np.reshape(
            [1 + own.tree.cut(Cut(separation)).max() for own in self.grown], (self.n_chains, -1)
        )

    @cached_property
    def cuts(self) -> dict[str, np.ndarray]:
        """Each number of groups that is likeliest at some separation: where, and its best probability."""
        heights = [np.sort(own.tree.heights) for own in self.grown]
        edges = np.unique(np.concatenate([[_LEAST_SHOWN], *heights]).clip(_LEAST_SHOWN))
        counts = np.transpose([1 + len(own) - np.searchsorted(own, edges, side="right") for own in heights])
        chances = np.array([np.bincount(own, minlength=counts.max() + 1) for own in counts]) / len(heights)
        modes, ends = chances.argmax(axis=1), np.append(edges[1:], np.inf)
        rows = [
            (n, edges[modes == n].min(), ends[modes == n].max(), chances[:, n].max())
            for n in np.unique(modes)
        ]
        names = "groups", "separation from", "separation to", "probability"
        return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
