"""One draw's tree of joins, and its cuts. docs/sampler.md gives the rule.

A separation Δ is √(8B) for Bhattacharyya's distance B. For two normals of one covariance that is the distance
between their means in standard deviations. Differences in spread or in category shares add to it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.posterior.arrays import log_sum
from dppjax.posterior.grouping.cut import SEPARATION, Cut
from dppjax.posterior.grouping.sample import SHAPE_PRICE, Sample
from dppjax.posterior.mixture import Mixture

STRAY = -1
# Parts must beat one law by this much in the log likelihood, times their squared overlap. That is 13 at a
# separation of 2, where two equal normals have a single peak, and 4 at a separation of 3.
EVIDENCE = 36.0
FEWEST_ROWS = 2.5  # a group that expects fewer rows is stray, since two rows have no shape

Owners = Int[np.ndarray, "draw slot"]
"""Each component's group, counted from 0 in each draw, or STRAY."""


class Overlaps(NamedTuple):
    """Bhattacharyya's coefficients between weighted sets of components, at some rows of covariates."""

    log_products: Float[np.ndarray, "set set #row"]  # log Σ_ij √(w_i w_j) exp(-B_ij)
    log_weights: Float[np.ndarray, "set #row"]

    @classmethod
    def of(
        cls,
        draw: Mixture,
        slots: Int[np.ndarray, " set"],
        x: Float[np.ndarray, "#row covariate"],
        is_seen: Bool[np.ndarray, "#set d"],
        same_size: bool = False,
    ) -> "Overlaps":
        """With one component in each set. A column counts for a pair only if it is seen in both."""
        first, second = np.triu_indices(len(slots), 1)
        is_seen, pair = np.broadcast_to(is_seen, (len(slots), draw.d)), (slots[first], slots[second])
        given = pair, x - draw.centre, is_seen[first] & is_seen[second], same_size
        distances = sum(law.distances(*given) for law in draw.laws)
        log_weights = np.broadcast_to(draw.log_weights_at(x)[slots, :, 0], (len(slots), len(x)))
        log_products = (log_weights[:, None] + log_weights) / 2
        log_products[first, second] = log_products[second, first] = log_products[first, second] - distances
        return cls(log_products, log_weights)

    def separations(self) -> Float[np.ndarray, "set set"]:
        """exp(-B) is the cosine between the roots of two densities, and Σ √(w f) stands for a set's root.

        That is exact if the components within each set are either equal or far apart. With covariates it is
        averaged over the rows where both sets occur, or else the pieces of one curve would be groups.
        """
        own, log_weights = self.log_products.diagonal(), self.log_weights.T
        meetings = log_weights[:, None] + log_weights[..., None]
        log_cosines = self.log_products.T - (own[:, None] + own[..., None]) / 2
        return np.sqrt(8 * np.maximum(log_sum(meetings.copy()) - log_sum(meetings + log_cosines), 0))

    def take(self, sets: Int[np.ndarray, " chosen"]) -> "Overlaps":
        return Overlaps(self.log_products[np.ix_(sets, sets)], self.log_weights[sets])

    def joined(self, kept: int, added: int) -> "Overlaps":
        """With the union in place of the set `kept`."""
        log_products, log_weights = map(np.copy, self)
        for values in (log_products, log_products.swapaxes(0, 1), log_weights):
            values[kept] = np.logaddexp(values[kept], values[added])
        return Overlaps(log_products, log_weights)


class Join(NamedTuple):
    """Each set is named by its first component."""

    kept: int
    added: int
    members: Int[np.ndarray, " member"]
    height: float
    is_one_law: bool = False


@dataclass(frozen=True)
class _Branch:
    """Fitting the one law is most of a tree's cost, so a branch does that only if some join turns on it."""

    sample: Sample
    members: Int[np.ndarray, " member"]
    parts: tuple["_Branch", ...] = ()

    def is_one_law(self, separation: float) -> bool:
        lead = self._of_whole + EVIDENCE * np.exp(-(separation**2) / 4)
        return lead >= 0 and lead >= sum(own._gain for own in self.parts)

    @cached_property
    def _of_whole(self) -> float:
        return self.sample.gain_of_one_law(self.members)

    @cached_property
    def _gain(self) -> float:
        """Where it, or each of its parts, takes the one law if that suits it better than normals."""
        return max(self._of_whole - SHAPE_PRICE, sum(own._gain for own in self.parts))


@dataclass(frozen=True)
class Tree:
    joins: list[Join]  # the nearest sets first, with their separations
    overlaps: Overlaps
    sizes: Float[np.ndarray, " slot"]
    is_stray: Bool[np.ndarray, " slot"]
    has_peaks: bool  # latent classes have none, so by default their fit alone tells them apart

    @classmethod
    def of(cls, sample: Sample, x: Float[np.ndarray, "#row covariate"]) -> "Tree":
        """Components are compared at these covariates."""
        slots = np.arange(len(sample.sizes))
        overlaps = Overlaps.of(sample.fitted, slots, x, sample.is_seen)
        in_shape = Overlaps.of(sample.fitted, slots, x, sample.is_seen, same_size=True).separations()
        has_peaks = any(law.is_numeric for law in sample.draw.laws)
        branches, joins = [_Branch(sample, own) for own in slots[:, None]], []
        for join in _joins(overlaps, sample.sizes, lambda apart, _: apart):
            pair = branches[join.kept], branches[join.added]
            branches[join.kept], sides = _Branch(sample, join.members, pair), [own.members for own in pair]
            is_concentric = in_shape[tuple(own[sample.sizes[own].argmax()] for own in sides)] <= SEPARATION
            is_halo = is_concentric and has_peaks and not any(map(sample.are_background, sides))
            joins.append(join._replace(is_one_law=is_halo or branches[join.kept].is_one_law(join.height)))
        tree = cls(joins, overlaps, sample.sizes, np.zeros(len(slots), bool), has_peaks)
        return replace(tree, is_stray=_strays(tree._heads(SEPARATION), sample))

    def cut(self, cut: Cut) -> Int[np.ndarray, " slot"]:
        """Each component's group. With a stated number there may be fewer, if the components are too few."""
        heads = np.where(self.is_stray, STRAY, self._heads(cut.separation))
        heads = heads if cut.n is None else self._into(cut.n, heads)
        return np.where(heads == STRAY, STRAY, np.searchsorted(np.unique(heads[heads != STRAY]), heads))

    @property
    def heights(self) -> list[float]:
        """The separations at which a cut loses a group."""
        heads, is_real, found = self._heads(0), ~self.is_stray, []
        for kept, added, _, height, _ in self.joins:
            found += [height] * int(is_real[kept] and is_real[added] and heads[kept] != heads[added])
            is_real[kept] |= is_real[added]
        return found

    def _heads(self, separation: float) -> Int[np.ndarray, " slot"]:
        least = separation if self.has_peaks or separation != SEPARATION else 0
        heads = np.arange(len(self.sizes))
        for join in self.joins:
            if join.is_one_law or join.height <= least:
                heads[join.members] = join.kept
        return heads

    def _into(self, n: int, groups: Int[np.ndarray, " slot"]) -> Int[np.ndarray, " slot"]:
        """By Ward's cost, so that a few far rows do not use up a group; within the default groups first."""
        by_rank = np.lexsort([-self.sizes, self.is_stray])
        slots = np.sort(by_rank[: max(n, np.count_nonzero(~self.is_stray))])
        is_within = (groups[slots, None] == groups[slots]) & (groups[slots] != STRAY)

        def cost(apart: np.ndarray, sizes: np.ndarray) -> np.ndarray:
            ward = apart**2 / np.add.outer(1 / sizes, 1 / sizes)
            return ward + ~is_within * (1 + ward.max())

        heads = np.full(len(groups), STRAY)
        joins = list(_joins(self.overlaps.take(slots), self.sizes[slots], cost))
        heads[slots] = slots
        for join in joins[: max(len(slots) - n, 0)]:
            heads[slots[join.members]] = slots[join.kept]
        return heads


def _strays(heads: Int[np.ndarray, " slot"], sample: Sample) -> Bool[np.ndarray, " slot"]:
    """Groups of too few rows, the background, and any lesser group that one law would join to that."""
    groups, sizes = heads == np.unique(heads)[:, None], sample.sizes
    is_stray = np.any([own & sample.are_background(np.flatnonzero(own)) for own in groups], axis=0)
    for own in groups:
        is_lesser = sizes[own].sum() < sizes[is_stray].sum()
        is_stray |= own & (is_lesser and sample.gain_of_one_law(np.flatnonzero(own | is_stray)) >= 0)
    is_stray |= (groups @ sizes < FEWEST_ROWS) @ groups
    return is_stray & (heads != heads[sizes.argmax()])


def _joins(
    overlaps: Overlaps, sizes: Float[np.ndarray, " set"], cost: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> Iterator[Join]:
    """Join the cheapest pair of sets, again and again. `cost` takes their separations and their sizes."""
    heads, sizes, heights = np.arange(len(sizes)), sizes + 1e-9, np.zeros(len(sizes))
    is_open = ~np.tri(len(sizes), dtype=bool)
    for _ in range(len(sizes) - 1):
        costs = np.where(is_open, cost(overlaps.separations(), sizes), np.inf)
        kept, added = divmod(int(costs.argmin()), len(sizes))
        heights[kept] = max(costs[kept, added], heights[kept], heights[added])  # a union may lie nearer
        heads[heads == added] = kept
        yield Join(kept, added, np.flatnonzero(heads == kept), heights[kept])
        overlaps, sizes[kept] = overlaps.joined(kept, added), sizes[kept] + sizes[added]
        is_open[added] = is_open[:, added] = False
