"""How the user's variables become the numeric columns of the response and of the covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from dppjax.data.column import Column, Level, library_of
from dppjax.data.limits import MAX_COVARIATES, check_size
from dppjax.data.names import Names, count, listing, match_name, quote, resembles
from dppjax.data.table import (
    Table,
    as_array,
    as_table,
    check_finite,
    column_names,
    complete_rows,
    filled_rows,
)
from dppjax.errors import DataWarning, InputError, warn

MOST_PAIRS = 100_000  # of names that are compared for a misspelling, which takes a second or two


class Coding(Protocol):
    """A map from variables to columns, fixed by the rows that were fitted."""

    variables: tuple[str, ...]  # the names of what goes in
    names: tuple[str, ...]  # of the columns that come out
    groups: dict[str, tuple[int, ...]]  # the columns that each variable or term stands for
    sources: tuple[tuple[str, ...], ...]  # the variables that each column is made of
    is_named: bool  # if not, new rows may have any names

    @property
    def levels_of(self) -> Mapping[str, Sequence[Level]]:
        """The variables that are categorical."""

    @property
    def changes_numbers(self) -> bool:
        """Whether an array of numbers would mean one thing as variables and another as columns."""

    def apply(self, table: Table) -> Float[np.ndarray, "m columns"]:
        """Code rows of the variables. Only responses may be blank."""


class TreatmentCoding:
    """Numbers as they are, and one indicator for each category but the first."""

    def __init__(self, levels: Mapping[str, Sequence[Level] | None], is_named: bool) -> None:
        self.levels = dict(levels)
        self.is_named = is_named
        self.variables = tuple(levels)
        self.groups: dict[str, tuple[int, ...]] = {}
        names: list[str] = []
        for variable, own in levels.items():
            if own is None:
                coded = [variable]
            else:
                # A lone category stays, as a constant column, so that the model can name it.
                coded = [f"{variable}[T.{level}]" for level in own[1:]] or [f"{variable}[{own[0]}]"]
            self.groups[variable] = tuple(range(len(names), len(names) + len(coded)))
            names += coded
        self.names = tuple(names)
        self.sources: tuple[tuple[str, ...], ...] = tuple(
            (name,) for name in levels for _ in self.groups[name]
        )
        self.changes_numbers = any(
            type(level) in (int, float) for own in levels.values() for level in own or ()
        )

    @property
    def levels_of(self) -> Mapping[str, Sequence[Level]]:
        return {name: own for name, own in self.levels.items() if own is not None}

    @classmethod
    def learn(cls, table: Table) -> "TreatmentCoding":
        """The coding with the categories that `table` has."""
        for name, column in table.columns.items():
            column.check_categories(table.subject(name), table.labels)
        return cls({name: column.levels for name, column in table.columns.items()}, table.is_named)

    def apply(self, table: Table) -> Float[np.ndarray, "m columns"]:
        check_size(f"{table.argument}, once coded,", len(table), len(self.names), _most_columns(self))
        blocks = [np.empty((len(table), 0))]
        for name, levels in self.levels.items():
            if levels is None:
                blocks.append(table.numbers(name))
            else:
                codes = table.columns[name].recode(levels, table.subject(name), table.labels)
                blocks.append(codes[:, None] == np.arange(min(1, len(levels) - 1), len(levels)))
        return np.column_stack(blocks)


def encode(coding: Coding, new: Any, argument: str) -> Float[np.ndarray, "m columns"]:
    """Code new rows, given in any of the forms that `Data.encode` lists."""
    if new is None and not coding.names:
        return np.empty((1, 0))
    table, is_coded = new_table(coding, new, argument)
    complete_rows([table], "error", "Fill them in or leave those rows out.")
    return table.matrix() if is_coded else coding.apply(table)


def new_table(coding: Coding, new: Any, argument: str, partial: bool = False) -> tuple[Table, bool]:
    """New rows, and whether they are coded already. If `partial`, variables that are left out are blank."""
    if new is None:
        raise InputError(f"{argument} is needed. Pass values of {listing(coding.variables, 30)}.")
    is_series = library_of(new) == "pandas" and hasattr(new, "index") and not hasattr(new, "columns")
    if is_series and _has_all(Names(map(str, new.index[: _most_columns(coding) + 1000])), coding.variables):
        new = new.to_dict()
    found, most = column_names(new), _most_columns(coding)
    names = None if found is None else Names(found)
    present = [name for name in coding.variables if match_name(name, names or ())]
    if names is None:
        table, is_coded = _by_position(coding, _as_rows(coding, new, argument), argument)
    elif partial and present and not _has_all(names, coding.names):
        table, is_coded = as_table(new, argument, only=present, max_columns=most), False
        blank = Column(np.full(len(table), np.nan))
        table = replace(table, columns={name: table.columns.get(name, blank) for name in coding.variables})
    elif not coding.is_named and coding.variables and not _has_all(names, coding.variables):
        table, is_coded = _by_position(coding, as_table(new, argument, max_columns=most), argument)
    else:
        is_coded = not _has_all(names, coding.variables) and _has_all(names, coding.names)
        table = as_table(new, argument, only=coding.names if is_coded else coding.variables, max_columns=most)
    check_finite(table)
    return table, is_coded


def warn_of_misspellings(new: Any, used: Table, covariates: Sequence[str]) -> None:
    """Warn of an unused column that is named like a response, and has values only where that is blank."""
    names = Names(column_names(new) or [])
    known = {match_name(name, names) for name in (*used.columns, *covariates)}
    unused = [name for name in names if name not in known][: MOST_PAIRS // len(used.columns)]
    for name, is_blank in zip(used.columns, used.blanks(), strict=True):
        for other in unused if is_blank.any() else ():
            if resembles(other, name):
                is_filled = filled_rows(new, other)
                if is_filled.any() and not (is_filled & ~is_blank).any():
                    warn(
                        f"The column {quote(other)} was not used, and {quote(name)} counts as blank. If they "
                        f"are the same, name it {quote(name)}.",
                        DataWarning,
                    )


def _most_columns(coding: Coding) -> int:
    """Responses may be more than covariates, and were counted as they came."""
    return max(len(coding.variables), MAX_COVARIATES)


def _has_all(names: Sequence[str], wanted: Sequence[str]) -> bool:
    return bool(wanted) and all(match_name(name, names) for name in wanted)


def _as_rows(coding: Coding, new: Any, argument: str) -> Table:
    """Unnamed values as a table. A vector is a column if one is enough, or else a row."""
    array = np.array(new, object) if isinstance(new, str) else as_array(new, argument)
    if array.ndim < 2:
        array = array.reshape(-1, 1) if len(coding.variables) == 1 or not array.size else array.reshape(1, -1)
    if array.ndim == 2 and array.shape[1] not in (len(coding.variables), len(coding.names)):
        raise _wrong_width(coding, f"has shape {np.shape(new)}", argument)
    return as_table(array, argument, max_columns=_most_columns(coding))


def _by_position(coding: Coding, table: Table, argument: str) -> tuple[Table, bool]:
    """The table under the names that it stands for, and whether those are the coded columns."""
    width = len(table.columns)
    is_numeric = all(column.levels is None for column in table.columns.values())
    is_coded = is_numeric and width == len(coding.names)
    if not is_coded and width != len(coding.variables):
        raise _wrong_width(coding, f"has {count(width, 'column')}", argument)
    if is_coded and width == len(coding.variables) and coding.changes_numbers:
        raise InputError(
            f"{argument} has no names, so it could hold {listing(coding.variables)} or the coded "
            f"{listing(coding.names)}. Pass a frame or a dict with one of those sets of names."
        )
    columns = dict(zip(coding.names if is_coded else coding.variables, table.columns.values(), strict=True))
    return Table(argument, columns, table.labels), is_coded


def _wrong_width(coding: Coding, found: str, argument: str) -> InputError:
    if not coding.names:
        return InputError(f"{argument} {found}, but the data have no covariates. Leave {argument} out.")
    return InputError(
        f"{argument} {found}, but each row needs {count(len(coding.variables), 'column')}: "
        f"{listing(coding.variables, 30)}. Pass shape (m, {len(coding.variables)}), a frame or a dict."
    )
