"""How the numeric responses were recorded: up to limits, or as ratings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data.by_cell import by_cell
from dppjax.data.coding import Coding
from dppjax.data.column import Column, Level
from dppjax.data.limits import MAX_CATEGORIES
from dppjax.data.names import name_rows, quote
from dppjax.data.observed import Cells, Observed, Seen
from dppjax.data.responses import ResponseCoding
from dppjax.data.table import Table
from dppjax.errors import InputError

NEIGHBOURS = 3  # the values next to an end, whose counts a pile there must stand out from
NUDGE = 1e-6  # relative to a limit, to see which way a formula turns it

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


@dataclass(frozen=True)
class Recording:
    """The limits and rating scales that apply to new rows too, by the names of the variables."""

    floors: dict[str, float] = field(default_factory=dict)
    ceilings: dict[str, float] = field(default_factory=dict)
    ratings: dict[str, Scale] = field(default_factory=dict)

    @classmethod
    def learn(
        cls,
        table: Table,
        numeric: Sequence[str],
        ordinal: Sequence[str],
        limits: tuple[Any, Any],
        counts: Int[np.ndarray, " n"],
    ) -> tuple["Recording", Table]:
        """The recording for a user's floor and ceiling; and the table as numbers, with limits marked."""
        ratings = {name: Scale.learn(table, name, counts) for name in ordinal}
        as_given, table = table, cls(ratings=ratings)._in_numbers(table, numeric)
        measured = [name for name in numeric if name not in ordinal]
        floors, ceilings = (
            _marks_read(by_cell(limit, argument, table, measured, _pile_finder(table, counts, side)), table)
            for limit, argument, side in zip(limits, ("floor", "ceiling"), (-1, 1), strict=True)
        )
        for name in floors.keys() & ceilings.keys():
            if (crossed := np.broadcast_to(floors[name] >= ceilings[name], len(table))).any():
                raise InputError(
                    f"floor is not below ceiling for {table.subject(name)} in "
                    f"{name_rows(table.labels[crossed])}. Pass the lower limit as floor."
                )
        single = (
            {name: float(own) for name, own in each.items() if not own.ndim} for each in (floors, ceilings)
        )
        return cls(next(single), next(single), ratings), _censored(table, floors, ceilings, as_given)

    def apply(self, table: Table, coding: ResponseCoding) -> Table:
        """New rows as numbers, with their cells at or beyond a limit marked."""
        return _censored(self._in_numbers(table, coding.numeric.variables), self.floors, self.ceilings, table)

    def observe(self, table: Table, coding: ResponseCoding, errors: np.ndarray | None) -> Seen:
        """Code a table whose limits are marked."""
        y, codes = np.hsplit(coding.apply(table), [len(coding.numeric.names)])
        observed = Observed(y, codes, *self._ends(table, coding.numeric, y), errors)
        if errors is not None and observed.is_interval.any():
            name = coding.numeric.names[observed.is_interval.any(axis=0).argmax()]
            raise InputError(
                f"errors cannot be combined with ratings or with cells beyond a limit, as in {quote(name)}. "
                "Leave errors out, or give each such cell a value and an error that covers its interval."
            )
        return observed.packed()

    def coded(self, coding: Coding) -> "Recording":
        """The same limits on the scale of the coded columns. A formula may turn a floor into a ceiling."""
        limits: dict[int, dict[str, float]] = {-1: {}, 1: {}}
        for side, stated in (-1, self.floors), (1, self.ceilings):
            for name, limit in stated.items():
                columns = dict.fromkeys(coding.variables, Column(np.full(1, np.nan)))
                table = Table(
                    "y", columns | {name: Column(np.array([limit]), sides=np.array([side]))}, np.arange(1)
                )
                if np.isfinite(limit):
                    y = coding.apply(table)
                    below, above = Recording()._ends(table, coding, y)
                    for j in np.flatnonzero(below < above):
                        limits[1 if above[0, j] else -1][coding.names[j]] = y[0, j]
        return replace(self, floors=limits[-1], ceilings=limits[1])

    def _in_numbers(self, table: Table, numeric: Sequence[str]) -> Table:
        columns = {name: table.columns[name].with_limits_read() for name in numeric}
        columns |= {name: scale.in_numbers(table, name) for name, scale in self.ratings.items()}
        return replace(table, columns=table.columns | columns)

    def _ends(self, table: Table, coding: Coding, y: Cells) -> tuple[Cells, Cells]:
        """The ends of each coded cell's interval, measured from its value."""
        (below, above), names = np.zeros((2, *y.shape)), coding.names
        for name, column in table.columns.items():
            if column.sides is not None and column.sides.any():
                step = NUDGE * np.where(column.values == 0, 1, np.abs(column.values))
                inside = replace(column, values=column.values - column.sides * step)
                change = y - coding.apply(replace(table, columns=table.columns | {name: inside}))
                below[change < 0], above[change > 0] = -np.inf, np.inf
        if (open_ended := (below < 0) & (above > 0)).any():
            raise InputError(
                f"{names[open_ended.any(axis=0).argmax()]} is made of values beyond opposite limits in "
                f"{name_rows(table.labels[open_ended.any(axis=1)])}, so nothing is known of it. "
                "Blank those cells."
            )
        for name, scale in self.ratings.items():
            values = y[:, (j := names.index(name))]
            below[:, j], above[:, j] = np.where(np.isnan(values), 0, scale.intervals(values) - values)
        return below, above

    def to_fill(self, observed: Observed, names: Sequence[str]) -> Bool[np.ndarray, "row d"]:
        """The cells that imputation changes. A rating that was seen stays as it is."""
        return np.where(np.isin(names, list(self.ratings)), np.isnan(observed.y), observed.is_hidden)

    def rated(
        self, cells: Float[np.ndarray, "*stack cell"], names: Sequence[str]
    ) -> Float[np.ndarray, "*stack cell"]:
        """With each latent value of an ordinal column replaced by its rating."""
        cells = cells.copy() if self.ratings else cells
        for name, scale in self.ratings.items():
            cells[..., names.index(name)] = scale.rate(cells[..., names.index(name)])
        return cells

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Recording":
        limits = ({name: float(own) for name, own in record[key].items()} for key in ("floors", "ceilings"))
        return cls(
            next(limits),
            next(limits),
            {name: Scale.from_record(own) for name, own in record["ratings"].items()},
        )


def _marks_read(limits: dict[str, np.ndarray], table: Table) -> dict[str, np.ndarray]:
    """True marks a cell whose own value is its limit."""
    return {
        name: np.where(own, table.columns[name].values, np.nan) if own.dtype == bool else own
        for name, own in limits.items()
    }


def is_pile(rows: Float[np.ndarray, " value"]) -> bool:
    """Whether far more rows have a column's first value than have the values next to it."""
    if len(rows) <= NEIGHBOURS:
        return False
    usual = rows[1 : 1 + NEIGHBOURS].mean()
    return bool(rows[0] >= max(2 * usual, usual + 3 * np.sqrt(usual)))


def _pile_finder(table: Table, counts: Int[np.ndarray, " n"], side: int) -> Callable[[str], float]:
    def pile(name: str) -> float:
        """A column's last value on that side, if rows pile up there."""
        column = table.columns[name].values
        seen = np.isfinite(column) & (counts > 0)
        values, which = np.unique(-side * column[seen], return_inverse=True)
        if values.size and (side * column == np.inf).any():  # the cells say that there is a limit
            return -side * values[0]
        return -side * values[0] if is_pile(np.bincount(which, counts[seen])) else np.nan

    return pile


def _censored(table: Table, floors: dict[str, Any], ceilings: dict[str, Any], as_given: Table) -> Table:
    """A cell at or past its limit moves onto it. One that has a limit of its own keeps that."""
    columns = dict(table.columns)
    for side, limits in (-1, floors), (1, ceilings):
        for name, limit in limits.items():
            column = columns[name]
            values = column.as_numbers(table.subject(name), table.labels)
            sides = np.zeros(len(table), np.int8) if column.sides is None else column.sides
            is_past = (side * values >= side * limit) & ((sides == 0) | np.isinf(values))
            columns[name] = Column(
                np.where(is_past, limit, values), sides=np.where(is_past, np.int8(side), sides)
            )
    for name, column in columns.items():
        if column.sides is not None and (is_unsaid := np.isinf(column.values) & (column.sides != 0)).any():
            row = int(is_unsaid.argmax())
            limit = "floor" if column.sides[row] < 0 else "ceiling"
            raise InputError(
                f"{table.subject(name)} has the text {as_given.columns[name].describe(row, table.labels)}, "
                f"which does not say what the limit is. Pass it, as in {limit}={{{quote(name)}: 0.5}}."
            )
    return replace(table, columns=columns)
