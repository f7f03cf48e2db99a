"""Rows inside a table that are not data: units below the header, and totals and notes at the foot."""

import math
import re
from itertools import product

from dppjax.data.column import AMOUNT
from dppjax.data.files.cells import Row, is_word, parse_number
from dppjax.data.names import quote
from dppjax.errors import DataWarning, InputError, warn

_UNIT = re.compile(r"[(\[].*[)\]]|[^\d\s]{1,7}[23]?|")
_DASHES = re.compile(r":?[-–—]*:?")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|gesamt|summe|totale|totaal|итого|合计|合計):?")
_MEAN = ("mean", "average")


def has_words(row: Row, numeric: list[int]) -> bool:
    """Whether a row has words where the table has numbers. An index column may have no name."""
    cells = [cell for j in numeric if (cell := row.at(j))]
    return bool(cells) and all(is_word(cell) and not AMOUNT.fullmatch(cell) for cell in cells)


def without_units(body: list[Row], top: Row, used: list[int], numeric: list[int], name: str) -> list[Row]:
    if len(body) < 2:
        return body
    row = body[0]
    # A dash is the unit of a pure number, and in any other row a missing value.
    is_dashes = len(used) > 1 and all(map(_DASHES.fullmatch, row.cells))
    if not is_dashes and not has_words(row, [j for j in numeric if not _DASHES.fullmatch(row.at(j))]):
        return body
    is_bracketed = all(cell[0] in "([" for cell in row.cells if cell)
    is_several = sum(bool(row.at(j)) for j in numeric) > 1
    is_alone = len(used) > 1 and sum(map(bool, row.cells)) == 1
    if is_dashes or (all(map(_UNIT.fullmatch, row.cells)) and (is_bracketed or is_several or is_alone)):
        _warn_left_out(row, name, "units")
        return body[1:]
    if is_several or len(used) == 1:
        raise InputError(
            f"Rows {top.number} and {row.number} of {name} both look like names: the second is "
            f"{quote(', '.join(row.cells))}. Pass skip_rows={row.number - 1} if it is the header, and "
            "otherwise correct or delete it."
        )
    return body


def without_footer(body: list[Row], used: list[int], name: str) -> list[Row]:
    while len(body) > 1:
        row = body[-1]
        j, label = next((j, cell) for j, cell in enumerate(row.cells) if cell)
        is_apart = row.number > body[-2].number + 1
        is_lone = is_word(label) and sum(map(bool, row.cells)) == 1
        is_total = _TOTAL.fullmatch(label.casefold()) or (label.casefold() in _MEAN and _holds_a_mean(body))
        if is_total and not any(other.at(j) == label for other in body[:-1]):
            _warn_left_out(row, name, "totals")
        elif is_lone and (
            is_apart or label.startswith("# ") or (len(used) > 1 and len(row.cells) == 1 and " " in label)
        ):
            _warn_left_out(row, name, "a note")
        else:
            break
        body = body[:-1]
    return body


def _holds_a_mean(body: list[Row]) -> bool:
    """Whether the last row averages a column, since "Average" may as well be a category."""
    for j, mark in product(range(len(body[-1].cells)), ".,"):
        *others, last = (parse_number(row.at(j), mark) for row in body)
        values = [value for value in others if value is not None]
        if values and last is not None and math.isclose(last, sum(values) / len(values), rel_tol=0.005):
            return True
    return False


def _warn_left_out(row: Row, name: str, kind: str) -> None:
    text = quote(", ".join(cell for cell in row.cells if cell))
    warn(f"Row {row.number} of {name} looks like {kind}, and was left out: {text}.", DataWarning)
