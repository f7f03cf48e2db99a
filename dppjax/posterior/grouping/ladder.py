"""How many rows a fit should see: the size at which independent fits agree best. See docs/sampler.md."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dppjax.data import View
from dppjax.diagnostics.agreement import LEAST_AGREEMENT, entropies, rand_index
from dppjax.engine.clock import Bar
from dppjax.engine.size import MOST_ORDINARY
from dppjax.engine.subsamples import BATCH, MOST_ROWS, N_DRAWS, Subsamples
from dppjax.errors import InputError
from dppjax.numerics.host import in_background
from dppjax.numerics.platform import on_this_device
from dppjax.numerics.sorting import spread
from dppjax.posterior.grouping.cut import Cut
from dppjax.posterior.grouping.forest import Forest, Partitions
from dppjax.posterior.grouping.vote import MAJORITY
from dppjax.posterior.trust import Trust

SIZES = (80, 160, 320, 640)  # of the subsamples, as far as half of the table
JUDGED_ROWS = 2 * SIZES[-1]  # to which each draw is refitted, and on which draws are compared
LAST_SIZE = 4 * SIZES[-1]  # tried in a long table if agreement is still rising
DISSENT = 3  # what a unit of information costs if two fits differ in it, against 1 gained if they share it
MOST_BATCHES = 4
N_EXACT_DRAWS = 64
_N_PARTNERS = 4  # that each draw is compared with


class Choice(NamedTuple):
    forest: Forest
    partitions: Partitions
    problems: list[str]


class Ladder:
    """The forests of each size of subsample. That of all the rows belongs to a run, and so to the caller."""

    def __init__(self, subsamples: Subsamples) -> None:
        self.subsamples, self.view, self.model = subsamples, subsamples.view, subsamples.model
        # Latent classes have no normal law to distrust, and a stated K is that of all the rows.
        is_exact = not self.view.given.d or self.model.n_components is not None
        total = self.view.total if is_exact else subsamples.total
        self.sizes = [] if is_exact else [size for size in SIZES if 2 * size <= total]
        self._total, self._last = total, total if is_exact or total <= MOST_ORDINARY else LAST_SIZE
        self._batches: dict[tuple[int, int], Future[Forest]] = {}
        self._forests: dict[tuple[int, int], Forest] = {}

    @cached_property
    def compared(self) -> View:
        return self.subsamples.even(JUDGED_ROWS)

    @property
    def stands_alone(self) -> bool:
        """Whether the default groups need no fit of all the rows."""
        return self._last < self.view.total

    def climb(self, bar: Bar) -> None:
        """Fit the first subsamples of each size now, with progress."""
        with self.subsamples.shown_on(bar):
            self._begin(dict.fromkeys(self.sizes, 1))

    def of_subsamples(self, size: int, n_batches: int = 1) -> Forest:
        if (size, n_batches) not in self._forests:
            self._begin({size: n_batches})
            each = (self._batches[size, number].result() for number in range(n_batches))
            self._forests[size, n_batches] = reduce(Forest.joined, each)
        return self._forests[size, n_batches]

    def of_run(self, trust: Trust, max_draws: int | None, n_clusters: int = 0) -> Forest:
        """It takes equally many draws from each chain, unless only some draws have that many clusters."""
        counts, wanted = trust.run.draws.n_clusters, max_draws or N_EXACT_DRAWS
        if n_clusters:
            (having,) = np.nonzero(counts.ravel() >= n_clusters)
            index = having[spread(len(having), wanted)][None]
        else:
            chains = np.arange(min(len(counts), wanted))
            index = counts.shape[1] * chains[:, None] + spread(counts.shape[1], wanted // len(chains))
        judged = self.subsamples.even(LAST_SIZE) if self.view.total > JUDGED_ROWS else self.compared
        return Forest.of(trust.run, self.view.total, index, judged, self.compared, trust.is_behind)

    def choose(self, cut: Cut, of_all: Callable[[int], Forest]) -> Choice:
        """Subsamples are added while their halves disagree. `of_all` takes a least number of clusters."""
        total, batches = self.view.total, dict.fromkeys(self._tried(cut), 1)
        while True:
            self._begin({size: n for size, n in batches.items() if size != total})
            forests = [
                of_all(0) if size == total else self.of_subsamples(size, n) for size, n in batches.items()
            ]
            rivals = [(own, found) for own in forests if _is_usual(found := own.at(cut), own)]
            rivals = rivals or [self._with_enough(cut, forests, of_all)]
            # A separation cuts the same trees as the default does, so that its groups nest in those.
            scored = [own.at(Cut()) if cut.separation != Cut().separation else found for own, found in rivals]
            tried = [own.size for own, _ in rivals]
            best = self._best(scored, tried)
            halves = [self._best([own.halves[half] for own in scored], tried) for half in (0, 1)]
            problems = _disagreement([rivals[own][1].halves[half] for half, own in enumerate(halves)], cut)
            sizes = {tried[own] for own in (best, *halves)} - {total}
            if not problems or not (lacking := [size for size in sizes if batches[size] < MOST_BATCHES]):
                return Choice(*rivals[best], problems)
            batches |= {size: 2 * batches[size] for size in lacking}

    def _begin(self, batches: dict[int, int]) -> None:
        """Fit so many batches of each size. Each one's trees grow while the next is sampled."""
        for size, n_batches in batches.items():
            for number in (own for own in range(n_batches) if (size, own) not in self._batches):
                run = self.subsamples.run(size, number + 1)
                index = np.arange(run.draws.n_clusters.size).reshape(-1, N_DRAWS)[-BATCH:]
                judged = self.subsamples.even(size) if size > JUDGED_ROWS else self.compared
                none = np.zeros(run.settings.n_chains, bool)  # no two chains saw the same rows
                self._batches[size, number] = in_background(
                    on_this_device(Forest.of), run, size, index, judged, self.compared, none
                )

    def _tried(self, cut: Cut) -> list[int]:
        """Once agreement has peaked among the usual sizes, more rows would only divide the groups further."""
        if cut.sample_size is not None:
            return [cut.sample_size if cut.sample_size < min(self._total, MOST_ROWS) else self.view.total]
        if len(self.sizes) == len(SIZES):
            self._begin(dict.fromkeys(SIZES, 1))
            found = [self.of_subsamples(size).at(Cut(n=cut.n)) for size in SIZES]
            if _has_several(found[best := self._best(found, SIZES)]) and best < len(SIZES) - 1:
                return self.sizes
        return [*self.sizes, self._last]

    def _best(self, rivals: list[Partitions], sizes: Sequence[int]) -> int:
        """Fits that find one group agree trivially, so they win only if no size finds more.

        Fits of the same rows differ by the posterior's spread alone. That is half of what fits of new rows
        would show, so their dissent counts twice.
        """

        def score(own: int) -> float:
            shared, alone = _information(rivals[own])
            return round(shared - DISSENT * (1 + (sizes[own] >= self._total)) * alone, 6)

        if len(rivals) == 1:
            return 0
        ranked = sorted(range(len(rivals)), key=score, reverse=True)
        return next((own for own in ranked if _has_several(rivals[own])), ranked[0])

    def _with_enough(
        self, cut: Cut, forests: list[Forest], of_all: Callable[[int], Forest]
    ) -> tuple[Forest, Partitions]:
        """For a stated number that no size usually has."""
        is_free = cut.sample_size is None or cut.sample_size >= self.view.total
        forest = of_all(cut.n or 0) if is_free else forests[-1]
        if not (found := forest.at(cut)).grown:
            most = max(own.draw.n_slots for each in (*forests, forest) for own in each.grown)
            raise InputError(f"No draw has {cut.n} clusters to make groups of. Ask for {most} or fewer.")
        return forest, found


def _is_usual(partitions: Partitions, forest: Forest) -> bool:
    return len(partitions.grown) >= MAJORITY * len(forest.grown)


def _has_several(partitions: Partitions) -> bool:
    """Draws that each divide the rows in their own way have found one group."""
    is_divided = len(partitions.grown) > 1 and (partitions.counts > 1).mean() > MAJORITY
    return is_divided and len(partitions.vote(None).chances) > 1


def _information(partitions: Partitions) -> Float[np.ndarray, " 2"]:
    """What two independent draws' labels share, and what each has alone, in nats.

    A trapped chain's dissent is no doubt of the posterior's. It is left to the verdict, if two others remain.
    """
    chains = np.array([own.chain for own in partitions.grown])
    is_free = np.array([not own.is_trapped for own in partitions.grown], bool)
    is_free |= len(set(chains[is_free])) < 2
    labels, chains, found = partitions.labels[is_free] + 1, chains[is_free], []
    for draw, own in enumerate(labels):
        others = np.roll(np.arange(len(labels)), -draw)[1:]
        others = others[chains[others] != chains[draw]] if np.ptp(chains) else others
        if others.size:
            each, joint = entropies(labels[others[spread(len(others), _N_PARTNERS)]], own)
            found.append([np.mean(2 * each - joint), np.mean(joint - each)])
    return np.mean(found, axis=0) if found else np.zeros(2)


def _disagreement(halves: list[Partitions], cut: Cut) -> list[str]:
    if not all(own.grown for own in halves):
        return ["too few of the chains have these groups to compare them"]
    one, other = (own.vote(cut.n) for own in halves)
    if (index := rand_index(one.labels, other.labels)) >= LEAST_AGREEMENT:
        return []
    counts = sorted({len(one.chances), len(other.chances)})
    into = " into {} groups and {}".format(*counts) if len(counts) > 1 else ""
    return [
        f"two independent sets of fits divide the rows differently{into} "
        f"(index {np.floor(100 * index) / 100:.2f}, limit {LEAST_AGREEMENT})"
    ]
