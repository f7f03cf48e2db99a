"""Each draw's tree of joins, and its cuts. docs/groups.md gives the rule."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dppjax.posterior.grouping.distances import Overlaps
from dppjax.posterior.grouping.sample import LabelledRows, Sample
from dppjax.posterior.grouping.valleys import Valleys
from dppjax.posterior.mixture import Mixture

STRAY = -1
SEPARATION = 2.0  # two equal normals that are any nearer have a single peak
# The sample of a large table can miss a rare group. So this many rows beyond this separation are never taken
# for a tail, unless the table is long enough to show that no valley lies between.
GAP, GAP_ROWS = 6.0, 10
# A valley is a dip to this share of the lower peak. Two equal normals dip so far at a separation of 2.3.
VALLEY = 0.95
FEWEST_ROWS = 1.5  # a group that expects fewer rows is stray, since one row has no shape
# The far tails of a long table hold clumps of a few rows by chance. So a group that has under GAP_ROWS rows
# is stray too, if they are under this share of the table: a tenth of the rarest group that is sought.
CLUMP_SHARE = 1e-4
LEAF_ROWS = 0.5  # a component that expects fewer rows counts as empty, and is left out of the tree
# A set with a smaller share of the rows counts as nearer in proportion, so a cut finds large groups first.
MINOR_SHARE = 0.2
# With factors, this many joins between SEPARATION and LOW_JOIN show that groups are in pieces. A single one
# may be that of a rare group. A join above HIGHEST_PIECE is never taken for one of pieces.
FEWEST_LOW_JOINS, LOW_JOIN, HIGHEST_PIECE = 2, 2.5, 4.5
# The default groups must be the cut at SEPARATION. So joins within a group that are higher than _EXACT_BELOW
# are squeezed in below SEPARATION, and joins between groups are lifted just above it.
_EXACT_BELOW, _JUST_ABOVE = 1.8, 1e-6

Owners = Int[np.ndarray, "draw slot"]
"""Each component's group, counted from 0 in each draw, or STRAY."""


class Trees(NamedTuple):
    """Each slot heads a set until its `height`, where that set joins its `parent`'s (Sibson, 1973).

    The root's height is infinite. A stray's parent is STRAY, and its height is negative, by its size.
    """

    parents: Int[np.ndarray, "draw slot"]
    heights: Float[np.ndarray, "draw slot"]

    def cut(self, separation: float, n: int | None = None) -> Owners:
        """Each component's group, when the trees are cut at a height or into `n` sets."""
        ranks = np.argsort(np.argsort(-self.heights, axis=1, kind="stable"), axis=1)
        is_head = self.heights > separation if n is None else (ranks < n) & (self.heights > -np.inf)
        owners = np.where(is_head, np.arange(is_head.shape[1]), self.parents)
        for _ in range(is_head.shape[1].bit_length()):
            owners = np.where(owners == STRAY, STRAY, np.take_along_axis(owners, owners, 1))
        return np.where(owners == STRAY, STRAY, np.take_along_axis(is_head.cumsum(axis=1) - 1, owners, 1))

    def without_pieces(self) -> "Trees":
        """The same trees, with the joins between pieces of a group moved below SEPARATION, in order.

        Among many factors a real group is bent, and the single law does not fit it. Its pieces show as joins
        just above SEPARATION, and they end at the widest step from one join to the next.
        """
        heights = np.quantile(np.sort(self.heights, axis=1), 0.5, axis=0, method="lower")
        levels = heights[(heights > SEPARATION) & (heights < np.inf)]
        if np.count_nonzero(levels < LOW_JOIN) < FEWEST_LOW_JOINS:
            return self
        levels = np.append(levels, HIGHEST_PIECE) if levels[-1] < HIGHEST_PIECE else levels
        top = np.argmax(levels[1:] / levels[:-1] * (levels[:-1] < HIGHEST_PIECE))
        end = np.sqrt(levels[top] * levels[top + 1])  # where fewest draws differ
        squeezed = np.interp(self.heights, [_EXACT_BELOW, end], [_EXACT_BELOW, SEPARATION])
        is_piece = (self.heights > _EXACT_BELOW) & (self.heights <= end)
        return self._replace(heights=np.where(is_piece, squeezed, self.heights))


class Join(NamedTuple):
    kept: int
    added: int
    height: float
    fewer: float  # rows, in the smaller set


def grow(draw: Mixture, sample: Sample, generator: np.random.Generator) -> Trees:
    """The tree of one draw, with no axis of draws."""
    rows = sample.labelled(draw, generator)
    slots = np.flatnonzero(rows.sizes >= min(rows.sizes.max(), LEAF_ROWS))
    overlaps, sizes = Overlaps.of(draw, slots, sample.x_rows, rows.is_seen[slots]), rows.sizes[slots]
    valleys = Valleys.of(draw, slots) if rows.wide_tolerance else None
    groups = _default_groups(list(_joins(overlaps, sizes, lambda apart, _: apart)), slots, rows, valleys)
    groups[_strays(groups, slots, rows)] = STRAY

    real = np.flatnonzero(groups != STRAY)
    is_within = groups[real, None] == groups[real]

    def height(apart: np.ndarray, fewer: np.ndarray) -> np.ndarray:
        weight = np.minimum(fewer / (MINOR_SHARE * sizes[real].sum()), 1)
        near = weight * apart
        squeezed = SEPARATION - (SEPARATION - _EXACT_BELOW) * _EXACT_BELOW / np.maximum(near, _EXACT_BELOW)
        beyond = SEPARATION + weight * np.maximum(apart - SEPARATION, _JUST_ABOVE)
        return np.where(is_within, np.minimum(near, squeezed), beyond)

    parents = np.full(draw.n_slots, STRAY)
    heights = np.where(np.isfinite(draw.log_weights[:, 0]), -1 / (1 + rows.sizes), -np.inf)
    heights[slots[real]] = np.inf
    for join in _joins(overlaps.take(real), sizes[real], height):
        kept, added = slots[real[[join.kept, join.added]]]
        parents[added], heights[added] = kept, join.height
    return Trees(parents, heights)


def _joins(
    overlaps: Overlaps,
    sizes: Float[np.ndarray, " set"],
    height: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Iterator[Join]:
    """Join the lowest pair of sets, again and again. `height` takes their separation and the lesser size."""
    sizes, is_open, last = sizes.copy(), ~np.tri(len(sizes), dtype=bool), 0.0
    for _ in range(len(sizes) - 1):
        fewer = np.minimum.outer(sizes, sizes)
        heights = np.where(is_open, height(overlaps.separations(), fewer), np.inf)
        kept, added = divmod(int(heights.argmin()), len(sizes))
        last = max(heights[kept, added], np.nextafter(last, np.inf))  # a union may lie nearer than its parts
        yield Join(kept, added, last, fewer[kept, added])
        overlaps, sizes[kept] = overlaps.joined(kept, added), sizes[kept] + sizes[added]
        is_open[added] = is_open[:, added] = False


def _default_groups(
    joins: list[Join], slots: Int[np.ndarray, " leaf"], rows: LabelledRows, valleys: Valleys | None
) -> np.ndarray:
    """The largest branches that have one peak, each named by its first leaf."""
    heads, branches = np.arange(len(slots)), []
    (has_gap, has_valley), overlap = np.zeros((2, len(slots)), bool), np.zeros(len(slots))
    for kept, added, apart, fewer in joins:
        is_bump = fewer < GAP_ROWS and apart <= GAP  # many rows make such bumps by chance
        dips = not valleys or (not is_bump and valleys.between(heads == kept, heads == added) < VALLEY)
        has_valley[kept] |= has_valley[added] or dips
        heads[heads == added] = kept
        has_gap[kept] |= has_gap[added] or (apart > GAP and fewer >= GAP_ROWS and dips)
        overlap[kept] = max(overlap[kept], overlap[added], np.exp(-(max(apart, SEPARATION) ** 2) / 8))
        if not has_gap[kept]:
            branches.append((np.flatnonzero(heads == kept), apart, overlap[kept], has_valley[kept]))

    # Latent classes are told apart by their fit.
    groups, has_peaks = (np.arange(len(slots)), rows.y.shape[1] > 0)
    for leaves, apart, *shape in reversed(branches):
        is_done = groups[leaves[0]] == groups[leaves[-1]]
        if not is_done and ((apart <= SEPARATION and has_peaks) or rows.have_one_peak(slots[leaves], *shape)):
            groups[leaves] = leaves[0]
    return groups


def _strays(
    groups: Int[np.ndarray, " leaf"], slots: Int[np.ndarray, " leaf"], rows: LabelledRows
) -> np.ndarray:
    """Which leaves are stray: the background, any group that continues it, and groups of too few rows."""
    sizes, members = rows.sizes[slots], [groups == group for group in np.unique(groups)]
    is_stray = np.any([own & rows.are_background(slots[own]) for own in members], axis=0)
    fewest = np.clip(CLUMP_SHARE * sizes.sum(), FEWEST_ROWS, GAP_ROWS)
    for own in members:
        is_few = sizes[own].sum() < sizes[is_stray].sum()
        if sizes[own].sum() < fewest or (is_few and rows.have_one_peak(slots[own | is_stray], 1)):
            is_stray |= own
    return is_stray & (groups != groups[sizes.argmax()])
