"""How the numeric responses were recorded: up to limits, or as ratings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data.by_cell import by_cell
from dppjax.data.coding import Coding
from dppjax.data.column import Column, Level
from dppjax.data.limits import MAX_CATEGORIES
from dppjax.data.names import name_rows, quote
from dppjax.data.observed import Cells, Observed
from dppjax.data.responses import check_numeric
from dppjax.data.table import Table
from dppjax.errors import InputError

NEIGHBOURS = 3  # the values next to an end, whose counts a pile there must stand out from
NUDGE = 1e-6  # relative to a limit, to see which way a formula turns it


@dataclass(frozen=True)
class Recording:
    """What holds for new rows too, by the names of the variables."""

    floors: dict[str, float] = field(default_factory=dict)
    ceilings: dict[str, float] = field(default_factory=dict)
    ratings: dict[str, tuple[float, ...]] = field(default_factory=dict)
    labels: dict[str, tuple[Level, ...]] = field(default_factory=dict)  # of ratings that count as 1, 2, ...

    @classmethod
    def learn(
        cls,
        table: Table,
        numeric: Sequence[str],
        ordinal: Sequence[str],
        limits: tuple[Any, Any],
        counts: Int[np.ndarray, " n"],
    ) -> tuple["Recording", Table]:
        """From a floor and a ceiling as users give them. Also the table in numbers, with its limits marked."""
        labels = {name: own for name in ordinal if (own := _labels(table, name))}
        table = cls(ratings=dict.fromkeys(ordinal, ()), labels=labels)._in_numbers(table, numeric)
        check_numeric(table, numeric)
        ratings = {name: _ratings(table, name, counts, len(labels.get(name, ()))) for name in ordinal}
        measured = [name for name in numeric if name not in ordinal]
        floors, ceilings = (
            by_cell(limit, argument, table, measured, _pile_finder(table, counts, side))
            for limit, argument, side in zip(limits, ("floor", "ceiling"), (-1, 1), strict=True)
        )
        for name in floors.keys() & ceilings.keys():
            if (crossed := np.broadcast_to(floors[name] >= ceilings[name], len(table))).any():
                raise InputError(
                    f"floor is not below ceiling for {table.subject(name)} in {name_rows(table.labels[crossed])}. "
                    "Pass the lower limit as floor."
                )
        single = (
            {name: float(own) for name, own in each.items() if not own.ndim} for each in (floors, ceilings)
        )
        return cls(next(single), next(single), ratings, labels), _censored(table, floors, ceilings)

    def apply(self, table: Table, numeric: Sequence[str]) -> Table:
        """To new rows."""
        return _censored(self._in_numbers(table, numeric), self.floors, self.ceilings)

    def coded(self, coding: Coding) -> "Recording":
        """For rows on the scale of the coded columns. A formula may turn a floor into a ceiling."""
        limits: dict[int, dict[str, float]] = {-1: {}, 1: {}}
        for side, stated in (-1, self.floors), (1, self.ceilings):
            for name, limit in stated.items():
                columns = dict.fromkeys(coding.variables, Column(np.full(1, np.nan)))
                table = Table(
                    "y", columns | {name: Column(np.array([limit]), sides=np.array([side]))}, np.arange(1)
                )
                if np.isfinite(limit):
                    y = coding.apply(table)
                    below, above = self.ends(table, coding.apply, coding.names, y)
                    for j in np.flatnonzero(below < above):
                        limits[1 if above[0, j] else -1][coding.names[j]] = y[0, j]
        return replace(self, floors=limits[-1], ceilings=limits[1])

    def _in_numbers(self, table: Table, numeric: Sequence[str]) -> Table:
        columns = dict(table.columns)
        for name in numeric:
            if name in self.labels and (column := columns[name]).levels is not None:
                seen, values = ~np.isnan(column.values), column.values.copy()
                values[seen] = 1 + column.take(seen).recode(
                    self.labels[name], table.subject(name), table.labels[seen]
                )
                columns[name] = Column(values)
            elif name in self.ratings:
                columns[name] = columns[name].levels_as_numbers()
            else:
                columns[name] = columns[name].with_limits_read()
        return replace(table, columns=columns)

    def ends(
        self, table: Table, code: Callable[[Table], Cells], names: Sequence[str], y: Cells
    ) -> tuple[Cells, Cells]:
        """Of each coded cell's interval, measured from `y`. `code` made that from the table."""
        below, above = np.zeros((2, *y.shape))
        for name, column in table.columns.items():
            if column.sides is not None and column.sides.any():
                step = NUDGE * np.where(column.values == 0, 1, np.abs(column.values))
                inside = replace(column, values=column.values - column.sides * step)
                change = y - code(replace(table, columns=table.columns | {name: inside}))
                below[change < 0], above[change > 0] = -np.inf, np.inf
        if (open_ended := (below < 0) & (above > 0)).any():
            raise InputError(
                f"{names[open_ended.any(axis=0).argmax()]} is made of values beyond opposite limits in "
                f"{name_rows(table.labels[open_ended.any(axis=1)])}, so nothing is known of it. Blank those cells."
            )
        for name in self.ratings:
            values, cuts = (
                y[:, (j := names.index(name))],
                np.pad(self.cuts(name), 1, constant_values=(-np.inf, np.inf)),
            )
            seen = ~np.isnan(values)
            place = np.searchsorted(cuts, values[seen])
            below[seen, j], above[seen, j] = cuts[place - 1] - values[seen], cuts[place] - values[seen]
        return below, above

    def cuts(self, name: str) -> Float[np.ndarray, " cut"]:
        """Half-way between neighbouring ratings."""
        return np.convolve(self.ratings[name], [0.5, 0.5], "valid")

    def to_fill(self, observed: Observed, names: Sequence[str]) -> Bool[np.ndarray, "row d"]:
        """The cells that imputation changes. A rating that was seen stays as it is."""
        return np.where(np.isin(names, list(self.ratings)), np.isnan(observed.y), observed.is_hidden)

    def rated(
        self, cells: Float[np.ndarray, "*stack cell"], names: Sequence[str]
    ) -> Float[np.ndarray, "*stack cell"]:
        """With each latent value of an ordinal column replaced by its rating."""
        cells = cells.copy() if self.ratings else cells
        for name, ratings in self.ratings.items():
            latent = cells[..., names.index(name)]
            latent[...] = np.where(
                np.isnan(latent), np.nan, np.take(ratings, np.searchsorted(self.cuts(name), latent))
            )
        return cells

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Recording":
        limits = ({name: float(own) for name, own in record[key].items()} for key in ("floors", "ceilings"))
        ratings = {name: tuple(map(float, own)) for name, own in record["ratings"].items()}
        return cls(
            next(limits), next(limits), ratings, {name: tuple(own) for name, own in record["labels"].items()}
        )


def _labels(table: Table, name: str) -> tuple[Level, ...]:
    """Of a column of ratings that are words."""
    column = table.columns[name]
    if not any(isinstance(level, str) for level in column.levels or ()):
        return ()
    if not column.is_ordered:
        raise InputError(
            f"{table.subject(name)} is ordinal, but its text has no order. Give it as numbers, or as "
            "pandas.Categorical(values, categories=[lowest, ..., highest], ordered=True)."
        )
    return column.levels or ()


def _ratings(table: Table, name: str, counts: Int[np.ndarray, " n"], n_labels: int) -> tuple[float, ...]:
    """Those that have labels, or that occur. If they lie on an even scale, its other points between them too."""
    values = table.numbers(name)
    seen = np.union1d(values[np.isfinite(values) & (counts > 0)], 1 + np.arange(n_labels))
    if not 2 <= len(seen) <= MAX_CATEGORIES:
        raise InputError(
            f"{table.subject(name)} is ordinal, but has {len(seen):,} distinct values, and ratings take 2 to "
            f"{MAX_CATEGORIES}. Leave {quote(name)} out of ordinal."
        )
    steps = (seen - seen[0]) / np.diff(seen).min()
    if steps[-1] < MAX_CATEGORIES and np.allclose(steps, places := steps.round()):
        seen = np.interp(np.arange(places[-1] + 1), places, seen)
    return tuple(seen.tolist())


def _pile_finder(table: Table, counts: Int[np.ndarray, " n"], side: int) -> Callable[[str], float]:
    def pile(name: str) -> float:
        """A column's last value on that side, if far more rows have it than have the values next to it."""
        column = table.columns[name].values
        seen = ~np.isnan(column) & (counts > 0)
        values, which = np.unique(-side * column[seen], return_inverse=True)
        if len(values) <= NEIGHBOURS:
            return np.nan
        at_end, *beside = np.bincount(which, counts[seen])[: 1 + NEIGHBOURS]
        usual = np.mean(beside)
        return -side * values[0] if at_end >= max(2 * usual, usual + 3 * np.sqrt(usual)) else np.nan

    return pile


def _censored(table: Table, floors: dict[str, Any], ceilings: dict[str, Any]) -> Table:
    """A cell at or past its limit moves onto it. One that has a limit of its own keeps that."""
    columns = dict(table.columns)
    for side, limits in (-1, floors), (1, ceilings):
        for name, limit in limits.items():
            column = columns[name]
            values = column.as_numbers(table.subject(name), table.labels)
            sides = np.zeros(len(table), np.int8) if column.sides is None else column.sides
            is_past = (side * values >= side * limit) & (sides == 0)
            columns[name] = Column(
                np.where(is_past, limit, values), sides=np.where(is_past, np.int8(side), sides)
            )
    return replace(table, columns=columns)
