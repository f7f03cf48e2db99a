"""Cells of text as numbers, booleans, missing values or text."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dppjax.data.limits import MAX_CATEGORIES
from dppjax.data.names import count, listing, quote
from dppjax.data.spellings import MISSING, MISSING_NUMBER, Reading
from dppjax.errors import DataWarning, InputError, warn


class Row(NamedTuple):
    number: int  # from 1, as a spreadsheet shows it
    cells: list[str]

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Grid(NamedTuple):
    """A table whose cells are still text."""

    names: list[str]
    columns: list[list[str]]
    rows: list[int]


class StoredNumber(str):
    """A number that a workbook stored as one, so that its decimal mark is not in doubt."""


_ACCOUNTANTS_MINUS = re.compile(r"\( ?([\d.,][^()]*?) ?\)|([\d.,].*?) ?-")
_PLAIN = re.compile(r"[-+0-9.eE\n]*")
_LEADING_ZERO = re.compile(r"^0\d+$|^\d{16,}$", re.MULTILINE)


def _pattern(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[-+]?(({whole}([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?|inf|infinity)", re.IGNORECASE)


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse_number(cell: str, mark: str) -> float | None:
    """The cell's value with this decimal mark, or None if it is no number."""
    if isinstance(cell, StoredNumber):
        return float(cell)
    if not cell.isascii():
        # A raised digit would be normalised too, and 10² would become 102.
        if any(unicodedata.category(character) == "No" for character in cell):
            return None
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    if cell.endswith((")", "-")) and (negative := _ACCOUNTANTS_MINUS.fullmatch(cell)):
        cell = f"-{negative[1] or negative[2]}"
    if not _NUMBERS[mark].fullmatch(cell):
        return None
    return float(re.sub("[, '’]" if mark == "." else "[. '’]", "", cell).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(parse_number(cell, mark) is not None for mark in _NUMBERS)


def is_word(cell: str) -> bool:
    """Whether a cell is neither a number nor a usual spelling of a missing one."""
    return cell.casefold() not in MISSING_NUMBER and not is_number(cell)


def is_code(column: list[str]) -> bool:
    """Whether a column has identifiers, such as 007, that a number would not keep."""
    return bool(_LEADING_ZERO.search("\n".join(column)))


def is_as_read(cell: str) -> bool:
    """Whether a cell's text comes back from reading it, whatever the rest of its column holds."""
    if (value := parse_number(cell, ".")) is None:
        return cell.casefold() not in MISSING
    return cell == f"{value:.15g}"


def numbers_among(spellings: Iterable[str]) -> list[float]:
    return [value for text in spellings if (value := parse_number(text, ".")) is not None]


def convert(
    grid: Grid,
    name: str,
    delimiter: str | None,
    decimal: str | None,
    missing: frozenset[str] | None,
    as_text: Collection[str],
) -> list[np.ndarray]:
    """Each column as numbers if all its cells are, with one decimal mark for those that could have either."""
    marks = [decimal] if decimal else list(_NUMBERS)
    readings = [
        {} if heading in as_text else _readings(column, marks, missing)
        for heading, column in zip(grid.names, grid.columns, strict=True)
    ]
    evident = {mark for found in readings if len(found) == 1 for mark in found}
    arrays = []
    for heading, column, found in zip(grid.names, grid.columns, readings, strict=True):
        if not found:
            arrays.append(
                _without(column, {"", *(missing or ())}) if heading in as_text else _text(column, missing)
            )
            continue
        mark = next(iter(found))
        if len(found) == 2 and (differs := (found["."] != found[","]) & ~np.isnan(found["."])).any():
            row = int(np.argmax(differs))
            place = f"{name} has {quote(column[row])} in row {grid.rows[row]} of column {quote(heading)}"
            mark = next(iter(evident)) if len(evident) == 1 else _likely_mark(column[row], place, delimiter)
        values = found[mark]
        values[np.isin(values, numbers_among(missing or ()))] = np.nan
        is_whole = (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
        arrays.append(values.astype(np.int64) if is_whole else values)
    return arrays


def _readings(column: list[str], marks: list[str], missing: frozenset[str] | None) -> dict[str, np.ndarray]:
    """The column's values under each decimal mark that makes every cell a number or missing."""
    found, joined = {}, "\n".join(column)
    if "(" in joined and not any(is_number(cell) and cell[0] != "(" for cell in column):
        return {}  # with no plain number beside them, these may be standard errors or pairs
    for mark in marks:
        if _PLAIN.fullmatch(joined) and (mark == "." or "." not in joined):  # the usual case, done quickly
            with suppress(ValueError):
                found[mark] = np.array([cell or "nan" for cell in column], dtype=np.float64)
                continue
        values = []
        for cell in column:
            is_missing = cell.casefold() in MISSING_NUMBER if missing is None else not cell or cell in missing
            if (value := np.nan if is_missing else parse_number(cell, mark)) is None:
                break
            values.append(value)
        else:
            found[mark] = np.array(values)
    return found


def _likely_mark(cell: str, place: str, delimiter: str | None) -> str:
    """The decimal mark of a value such as 1,234 or 1.234, when nothing else in the file shows it."""
    mark, other = (",", ".") if "," in cell else (".", ",")
    if delimiter == ";":
        warn(f'{place}, read as a decimal. If it means thousands, pass decimal="{other}".', DataWarning)
    elif mark == ",":
        raise InputError(
            f'{place}. Pass decimal="," if that is a decimal comma, or decimal="." for thousands.'
        )
    return mark


def _text(column: list[str], missing: frozenset[str] | None) -> np.ndarray:
    distinct = set(column)
    if missing is None:
        absent = {cell for cell in distinct if cell.casefold() in MISSING}
        if "+" in distinct:  # then "-" is a test's result
            absent -= {"-", "--"}
    else:
        absent = {"", *missing}
    if {cell.casefold() for cell in distinct - absent} <= {"true", "false"}:
        flags = [None if cell in absent else cell.casefold() == "true" for cell in column]
        return np.array(flags, dtype=object if None in flags else bool)
    return _without(column, absent)


def _without(column: list[str], absent: Collection[str]) -> np.ndarray:
    return np.array([None if cell in absent else str(cell) for cell in column], dtype=object)


def reading_of(column: list[str], values: np.ndarray, is_blank: np.ndarray, is_told: bool) -> Reading:
    """What became of a column's text. `is_told` says that the user listed the missing values."""
    written = [column[row] for row in np.flatnonzero(is_blank) if column[row]]
    words, changes = tuple(sorted(set(written))), []
    if values.dtype.kind in "if" and len(np.unique(values[~is_blank])) <= MAX_CATEGORIES:
        spellings: dict[float, list[str]] = {}
        for cell, value in dict(zip(column, values.tolist(), strict=True)).items():
            spellings.setdefault(value, []).append(cell)
        lossy = [own for value, own in spellings.items() if value == value and (len(own) > 1 or is_code(own))]
        if worst := max(lossy, key=len, default=None):
            number = float(values[column.index(worst[0])])
            changes.append(f"the file's {listing(worst)} became the number {number:.15g}.")
    if words and not is_told:
        changes.append(
            f"the file's {listing(words)} became blank in {count(len(written), 'row')}. If that is right, "
            "say so in na_values=."
        )
    return Reading(words, " Also, ".join(changes))
