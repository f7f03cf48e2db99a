"""One response column as its distinct values and how often each was seen. Defaults are read from these."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dppjax.data import View
from dppjax.data.recording import NEIGHBOURS, is_pile

WINDOW_MARGIN = 0.25  # of the data's range, which a default window adds on each side
LEAST_COUNT = 0.01  # the mean that a component must be able to reach, if a count has zeros
HEAP_ROWS = 10  # fewer tied rows would not get a component of their own
WIDEST_HEAP = 0.002  # as a share of the range; a heap that needs more is a cluster


class Margin(NamedTuple):
    values: Float[np.ndarray, " distinct"]
    counts: Int[np.ndarray, " distinct"]

    @classmethod
    def of(cls, column: Float[np.ndarray, " n"], counts: Int[np.ndarray, " n"]) -> "Margin":
        seen = ~np.isnan(column) & (counts > 0)
        if counts.max(initial=0) == 1:  # a plain sort is many times quicker
            return cls(*np.unique(column[seen], return_counts=True))
        values, which = np.unique(column[seen], return_inverse=True)
        return cls(values, np.bincount(which, counts[seen]).astype(np.int64))

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    def at(self, ranks: Any) -> np.ndarray:
        """Order statistics, counted from 0. Beyond the ends they are infinite."""
        padded = np.pad(self.values, 1, constant_values=(-np.inf, np.inf))
        return padded[np.searchsorted(np.append(0, self.counts.cumsum()), ranks, side="right")]

    def median(self) -> float:
        return float(self.at([(self.size - 1) // 2, self.size // 2]).mean())

    def fences(self) -> tuple[float, float]:
        """Beyond these, a few rows lie more than ten times the range of the others away from them."""
        few = max(1, self.size // 50)
        low, high = self.at([few, self.size - few - 1])
        reach = 10 * (high - low)
        return (low - reach, high + reach) if self.size >= 5 and reach > 0 else (-np.inf, np.inf)

    def bulk_range(self) -> float:
        """The range without far outliers."""
        low, high = self.fences()
        return float(np.ptp(self.values[(low <= self.values) & (self.values <= high)]))

    def rounding_step(self) -> float:
        """The typical distance from a value to the nearest other one, or 0 if there are no ties.

        It is raised where rows heap on favoured values, which would otherwise get a spike each.
        """
        values, counts = self
        if counts.max(initial=1) == 1:
            return 0.0
        gaps = np.concatenate([[np.inf], np.diff(values), [np.inf]])
        step = np.median(np.minimum(gaps[:-1], gaps[1:]))

        # A heap's width is the distance that holds as many rows again, on its denser side.
        first = counts.cumsum() - counts
        below, above = self.at(first - counts), self.at(first + 2 * counts - 1)
        widest = np.minimum(values - below, above - values).max(where=counts >= HEAP_ROWS, initial=0)
        return float(max(step, min(widest - step, WIDEST_HEAP * self.bulk_range())))

    def pile_width(self) -> float:
        """A pile at an end holds the tail that a scale cut off, and would get a spike that is no group.

        It spreads over the neighbours that hold as many rows again, as far as those that it stands out from.
        """
        widths = [0.0]
        for values, counts in (self, (self.values[::-1], self.counts[::-1])):
            if counts.size and counts[0] >= HEAP_ROWS and is_pile(counts):
                steps = min(counts.cumsum().searchsorted(2 * counts[0]), NEIGHBOURS)
                widths.append(steps * np.median(np.abs(np.diff(values))))
        return float(max(widths))


def margins(view: View, left_out: Any = False) -> Iterator[Margin]:
    """Without the cells that are marked in `left_out`. Each may be as large as two columns."""
    for column, is_left_out in zip(
        view.observed.telling.T, np.broadcast_to(left_out, view.response.shape).T, strict=True
    ):
        yield Margin.of(np.where(is_left_out, np.nan, column), view.counts)


def moments(
    columns: Float[np.ndarray, "n column"], counts: Any
) -> tuple[Float[np.ndarray, " column"], Float[np.ndarray, " column"]]:
    """The mean and standard deviation of the cells that were seen; NaN if there are none."""
    weights = np.where(np.isnan(columns), 0, counts[:, None])
    with np.errstate(invalid="ignore"):
        mean = np.nansum(weights * columns, axis=0) / weights.sum(axis=0)
        return mean, np.sqrt(np.nansum(weights * (columns - mean) ** 2, axis=0) / weights.sum(axis=0))


def with_margin(low: Any, high: Any) -> Float[np.ndarray, "*column 2"]:
    """The default window round this range."""
    margin = WINDOW_MARGIN * (high - low)
    return np.stack([low - margin, high + margin], -1)


def window_of_rates(
    counts: Float[np.ndarray, "n *column"], exposures: Float[np.ndarray, "n *column"]
) -> Float[np.ndarray, "*column 2"]:
    """Its margin is on the log scale. A zero says little of the rate if its exposure is short."""
    usual = exposures.mean(axis=0)
    low = np.nanmin(np.where(counts == 0, LEAST_COUNT / usual, counts / exposures), axis=0)
    high = np.nanmax((counts + 1) / np.maximum(exposures, (counts == 0) * usual), axis=0)
    return np.exp(with_margin(np.log(low), np.log(np.maximum(high, low))))
