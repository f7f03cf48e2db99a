"""Responses that are numbers or categories, and how often each row counts."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data.coding import Coding, TreatmentCoding
from dppjax.data.column import Level
from dppjax.data.limits import MAX_ROWS
from dppjax.data.names import count, find_name, listing, name_rows, quote
from dppjax.data.table import Table, as_table, check_same_order
from dppjax.errors import DataWarning, InputError, warn

CATEGORICAL = "categorical=[{}], or as C(...) on a formula's left"
MOST_ZEROS = 0.25  # the share of the counts that may be 0 unremarked, as in the tails of a histogram


class ResponseCoding:
    """The numeric columns, and then each categorical one as a position among its levels."""

    changes_numbers = False

    def __init__(self, numeric: Coding, levels: dict[str, tuple[Level, ...]], order: Sequence[str]) -> None:
        self.numeric, self.levels, self.is_named = numeric, levels, numeric.is_named
        self.variables, self.groups = tuple(order), numeric.groups
        self.sources = numeric.sources
        # In the order in which the user gave them, with a term in the place of its first variable.
        rank = {name: position for position, name in enumerate(order)}
        places = {j: rank[name] for name in order[::-1] for j in numeric.groups.get(name, ())}
        names = [(places.get(j, 0), name) for j, name in enumerate(numeric.names)]
        names += [(rank[name], name) for name in levels]
        in_order = sorted(names, key=lambda pair: pair[0]) if levels else names
        self.names = tuple(name for _, name in in_order)

    @property
    def levels_of(self) -> dict[str, tuple[Level, ...]]:
        return self.levels

    @classmethod
    def learn(cls, numeric: Coding, table: Table, categorical: Sequence[str]) -> "ResponseCoding":
        numeric.apply(table)  # which fixes a formula's columns
        levels = {}
        for name in categorical:
            column = replace(table.columns[name].as_categories(), is_text=False)
            column.check_categories(table.subject(name), table.labels)
            levels[name] = column.levels or ()
        used = {*numeric.variables, *levels}
        return cls(numeric, levels, [name for name in table.columns if name in used])

    def plain(self) -> "ResponseCoding":
        """The coding for rows that are on the scale of the coded columns already."""
        numeric = TreatmentCoding(dict.fromkeys(self.numeric.names), is_named=False)
        return ResponseCoding(numeric, self.levels, self.names)

    def apply(self, table: Table) -> Float[np.ndarray, "m cell"]:
        codes = np.full((len(self.levels), len(table)), np.nan)
        for own, (name, levels) in zip(codes, self.levels.items(), strict=True):
            seen = ~np.isnan(table.columns[name].values)
            own[seen] = table.columns[name].take(seen).recode(levels, table.subject(name), table.labels[seen])
        return np.hstack([self.numeric.apply(table), codes.T])


def chosen_columns(given: Any, argument: str, names: Sequence[str]) -> tuple[str, ...]:
    """The columns that an argument picks, in the order of `names`."""
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    chosen = set()
    for item in given if is_several else [] if given is None else [given]:
        if isinstance(item, str):
            chosen.add(find_name(item, names, "y"))
        elif (
            isinstance(item, Integral)
            and not isinstance(item, bool)
            and abs(2 * int(item) + 1) < 2 * len(names)
        ):
            chosen.add(names[int(item)])
        else:
            raise InputError(
                f"{argument} has {quote(item)}. Pass names, or positions from 0, among the "
                f"{count(len(names), 'column')} of y: {listing(names, 30)}."
            )
    return tuple(name for name in names if name in chosen)


def check_numeric(table: Table, names: Sequence[str]) -> None:
    """Text in the response is a worse fault than a missing value, so this comes first."""
    for name in names:
        hint = f" If it holds categories, name it in {CATEGORICAL.format(quote(name))}."
        table.columns[name].with_limits_read().as_numbers(table.subject(name), table.labels, hint)


def one_for_each_row(values: Any, rows: Table, argument: str) -> Float[np.ndarray, " n"]:
    table = as_table(values, argument)
    if (len(table), len(table.columns)) != (len(rows), 1):
        raise InputError(
            f"{argument} has shape {(len(table), len(table.columns))}. Pass one number for each of the "
            f"{count(len(rows), 'row')}."
        )
    if table.is_indexed and rows.is_indexed:
        check_same_order(rows.labels, table.labels, f"y and {argument}")
    return table.matrix()[:, 0]


def read_counts(counts: Any, rows: Table, argument: str = "counts") -> Int[np.ndarray, " n"]:
    if counts is None:
        return np.ones(len(rows), np.int64)
    values = one_for_each_row(counts, rows, argument)
    for fault, where in [
        ("missing", np.isnan(values)),
        ("negative", values < 0),
        ("fractional", values != np.floor(values)),
    ]:
        if where.any():
            raise InputError(
                f"{argument} is {fault} in {name_rows(rows.labels[where])}. A count is how many times its "
                "row was observed, and each of those has a label of its own, so it cannot be a weight. Pass "
                "whole numbers from 0, or pass survey weights as Data(weights=...)."
            )
    if values.sum() > MAX_ROWS:
        raise InputError(
            f"{argument} adds up to {values.sum():,.0f}, and the limit is {MAX_ROWS:,}. Subsample."
        )
    return values.astype(np.int64)


def read_weights(
    weights: Any, rows: Table, kept: Bool[np.ndarray, " n"]
) -> Float[np.ndarray, " kept"] | None:
    if weights is None:
        return None
    values = one_for_each_row(weights, rows, "weights")[kept]
    if (is_bad := ~(values > 0) | np.isinf(values)).any():
        raise InputError(
            f"weights is missing, 0 or negative in {name_rows(rows.labels[kept][is_bad])}. A weight is "
            "how many of the population a row stands for. Leave out the rows that have none."
        )
    return values


def warn_of_zeros(counts: Int[np.ndarray, " n"]) -> None:
    if (share := np.mean(counts == 0)) > MOST_ZEROS:
        warn(
            f"counts is 0 in {share:.0%} of the rows, which the fit leaves out: counts says how many times "
            "each row was observed. If it is a measurement, such as a number of visits, make it a response. "
            "If those rows were never observed, remove them.",
            DataWarning,
        )
