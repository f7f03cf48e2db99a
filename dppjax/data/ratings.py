"""A column of ratings as intervals of a latent value."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dppjax.data.column import Column, Level
from dppjax.data.limits import MAX_CATEGORIES
from dppjax.data.names import quote
from dppjax.data.table import Table
from dppjax.errors import InputError

UNUSED_ROWS = 0.5  # what a point of the scale counts if no row has it, so that it keeps an interval


class Scale(NamedTuple):
    """The cuts give each rating the share of a normal law that it has of the rows.

    Even cuts would turn each favourite rating into a group. The latent value is scaled so that the lowest and
    the highest rating are the medians of their intervals.
    """

    ratings: tuple[float, ...]
    cuts: tuple[float, ...]
    labels: tuple[Level, ...] = ()  # of ratings that are words, and count as 1, 2, ...

    @classmethod
    def learn(cls, table: Table, name: str, counts: Int[np.ndarray, " n"]) -> "Scale":
        labels = _labels(table, name)
        values = cls((), (), labels).in_numbers(table, name).values
        seen = np.isfinite(values) & (counts > 0)
        if not 2 <= len(ratings := np.union1d(values[seen], 1 + np.arange(len(labels)))) <= MAX_CATEGORIES:
            raise InputError(
                f"{table.subject(name)} is ordinal, but has {len(ratings):,} distinct values, and ratings "
                f"take 2 to {MAX_CATEGORIES}. Leave {quote(name)} out of ordinal."
            )
        steps = (ratings - ratings[0]) / np.diff(ratings).min()
        if steps[-1] < MAX_CATEGORIES and np.allclose(steps, places := steps.round()):  # an even scale
            ratings = np.interp(np.arange(places[-1] + 1), places, ratings)
        rows = np.bincount(np.searchsorted(ratings, values[seen]), counts[seen], len(ratings)).clip(
            UNUSED_ROWS
        )
        shares = rows.cumsum()[:-1] / rows.sum()
        low, *scores, high = map(NormalDist().inv_cdf, [shares[0] / 2, *shares, (1 + shares[-1]) / 2])
        cuts = np.interp(scores, [low, high], ratings[[0, -1]])
        return cls(tuple(ratings.tolist()), tuple(cuts.tolist()), labels)

    @classmethod
    def from_record(cls, record: Any) -> "Scale":
        ratings, cuts = (tuple(map(float, own)) for own in record[:2])
        if len(ratings) != len(cuts) + 1:
            raise ValueError("invalid ratings")
        return cls(ratings, cuts, tuple(record[2]))

    def in_numbers(self, table: Table, name: str) -> Column:
        column = table.columns[name]
        if not self.labels or column.levels is None:
            return column.levels_as_numbers()
        seen, values = ~np.isnan(column.values), column.values.copy()
        values[seen] = 1 + column.take(seen).recode(self.labels, table.subject(name), table.labels[seen])
        return Column(values)

    def intervals(self, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, "2 n"]:
        """The latent intervals of the ratings nearest to these values."""
        place = np.searchsorted(np.convolve(self.ratings, [0.5, 0.5], "valid"), values)
        return np.take([-np.inf, *self.cuts, np.inf], [place, place + 1])

    def rate(self, latent: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return np.where(np.isnan(latent), np.nan, np.take(self.ratings, np.searchsorted(self.cuts, latent)))


def _labels(table: Table, name: str) -> tuple[Level, ...]:
    """The ordered labels of a column whose ratings are words."""
    column = table.columns[name]
    if not any(isinstance(level, str) for level in column.levels or ()):
        return ()
    if not column.is_ordered:
        raise InputError(
            f"{table.subject(name)} is ordinal, but its text has no order. Give it as numbers, or as "
            "pandas.Categorical(values, categories=[lowest, ..., highest], ordered=True)."
        )
    return column.levels or ()
