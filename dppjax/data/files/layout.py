"""Where the table lies among a file's rows: below any title and units, and above any totals and notes."""

import math
import re
from collections import Counter
from itertools import pairwise, product

from dppjax.data.column import AMOUNT
from dppjax.data.files.cells import Grid, Row, is_number, is_word, parse_number
from dppjax.data.limits import check_size
from dppjax.data.names import count, quote
from dppjax.errors import DataWarning, InputError, warn

_SAMPLE = 200
_UNIT = re.compile(r"[(\[].*[)\]]|[^\d\s]{1,7}[23]?|")
_DASHES = re.compile(r":?[-–—]*:?")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|gesamt|summe|totale|totaal|итого|合计|合計):?")
_MEAN = ("mean", "average")


def find_table(rows: list[Row], name: str, delimiter: str | None, header: bool | None, search: bool) -> Grid:
    """The table's names and cells. Without `search` it starts at the first row. A sheet has no delimiter."""
    rows, comment = _without_comments(rows) if search else (rows, None)
    used, numeric = _profile(rows[:_SAMPLE])
    if search:
        rows = rows[_first_row(rows[:_SAMPLE], used, numeric, header) :]
    if comment and (len(comment) != _usual_width(rows) or (len(comment) == 1 and " " in comment[0])):
        comment = None
    if _is_header(rows, numeric, name, bool(comment)) if header is None else header:
        names = rows[0].cells
        body = [row for row in rows[1:] if row.cells != names]  # joined files repeat their header
        body = without_units(body, rows[0], used, numeric, name)
    else:
        body, names = rows, comment or [""] * _usual_width(rows)
    body = without_footer(body, used, name)
    if not body:
        raise InputError(f"{name} has a header but no rows of data. If it has no header, pass header=False.")
    if delimiter in (" ", "\t") and all(len(row.cells) == len(names) + 1 and row.cells[-1] for row in body):
        names = ["", *names]  # R writes no name above its row names
    if delimiter is not None:
        _check_widths(body, names, name, delimiter)
    width = max(len(names), max(len(row.cells) for row in body))
    check_size(name, len(body), width, max_columns=width)
    grid = Grid([], [], [row.number for row in body])
    for j in range(width):
        heading = " ".join(names[j].split()) if j < len(names) else ""
        column = [row.at(j) for row in body]
        if heading or any(column):
            grid.names.append(heading or f"column_{j + 1}")
            grid.columns.append(column)
    return grid


def _usual_width(rows: list[Row]) -> int:
    return Counter(len(row.cells) for row in rows[:_SAMPLE]).most_common(1)[0][0]


def _without_comments(rows: list[Row]) -> tuple[list[Row], list[str] | None]:
    """The rows below any comments, and the last comment, in which NumPy writes the names."""
    # "# of cases" is a name.
    start = next((i for i, row in enumerate(rows) if not re.match(r"#( (?!of )|$)", row.cells[0])), 0)
    if start == 0:
        return rows, None
    first, *others = rows[start - 1].cells
    if first == "#" and len(others) + 1 == len(rows[start].cells):
        return rows[start - 1 :], None  # a column of row numbers
    return rows[start:], [first[2:], *others] if first[2:] else others


def _profile(rows: list[Row]) -> tuple[list[int], list[int]]:
    """The columns that are mostly filled, and those that are mostly numbers, below the top of the file."""
    body = rows[len(rows) // 3 :] if len(rows) > 2 else rows[-1:]
    used, numeric = [], []
    for j in range(max(len(row.cells) for row in body)):
        cells = [cell for row in body if (cell := row.at(j))]
        if 2 * len(cells) > len(body):
            used.append(j)
            if sum(map(is_number, cells)) > sum(map(is_word, cells)):
                numeric.append(j)
    return used, numeric


def _first_row(rows: list[Row], used: list[int], numeric: list[int], header: bool | None) -> int:
    """The position of the header, or of the first data row if there is none."""
    needed = used[1:] if len(used) > 1 else used
    filled = [sum(bool(row.at(j)) for j in needed) for row in rows]
    # The first row that is all data bounds the search, so that no data are taken for a title.
    is_data = [
        any(is_number(row.at(j)) for j in numeric)
        and not any(is_word(row.at(j)) for j in numeric)
        and (2 * size > len(needed) or not any(map(is_word, row.cells)))
        for row, size in zip(rows, filled, strict=True)
    ]
    end = is_data.index(True) if any(is_data) else len(rows)
    most = max(filled[:end], default=0)
    full = [i for i in range(end) if filled[i] == most and 2 * most >= len(needed)]
    if not full or (header is False and end < len(rows)):
        return end % len(rows)
    after_gap = [
        i for i in full if i and rows[i].number > rows[i - 1].number + 1 and has_words(rows[i], numeric)
    ]
    return after_gap[-1] if after_gap else full[0]


def _is_header(rows: list[Row], numeric: list[int], name: str, is_named_above: bool) -> bool:
    first, below = rows[0], rows[1:_SAMPLE]
    tops = [first.at(j) for j in numeric]
    words = [(j, cell) for j, cell in enumerate(first.cells) if is_word(cell)]
    numbered = first.cells[1:] if first.cells[0] == "" else first.cells
    is_default = not is_named_above and numbered == [str(j) for j in range(len(numbered))]  # as pandas writes
    if is_default and below and _cannot_be_data(first, below):
        return True
    if not numeric and not is_default:
        return bool(words)
    if any(is_word(cell) and not AMOUNT.fullmatch(cell) for cell in tops):
        return True
    if is_named_above:
        return False
    # Numbered columns, such as years, look like data.
    is_run = (
        len(tops) > 1
        and all(map(str.isdecimal, tops))
        and all(int(b) - int(a) == 1 for a, b in pairwise(tops))
    )
    is_odd = is_default or (is_run and not all(row.at(j).isdecimal() for row in below for j in numeric))
    if not is_odd and all(any(row.at(j) == cell for row in below) for j, cell in words):
        return False
    raise InputError(
        f"Row {first.number} of {name}, {quote(', '.join(first.cells))}, could be names or data. Pass "
        "header=True if it is names, or header=False."
    )


def _cannot_be_data(first: Row, below: list[Row]) -> bool:
    """Whether a row of whole numbers stands above an index, or unlike all that its columns hold."""
    columns = [[row.at(j) for row in below] for j in range(len(first.cells))]
    if not first.cells[0]:
        return all(columns[0]) and len(set(columns[0])) == len(below)
    # A program that writes 2.0 would have written 0.0.
    return any(
        all(map(is_word, column))
        or (any(cell.endswith(".0") for cell in column) and not any(map(str.isdecimal, column)))
        for column in columns
    )


def _check_widths(body: list[Row], names: list[str], name: str, delimiter: str) -> None:
    """A stray or lost delimiter would move values into the wrong columns."""
    width = len(names)
    needed = max((j + 1 for j, heading in enumerate(names) if heading), default=width)
    for row in body:
        if any(row.cells[width:]) or (delimiter == " " and len(row.cells) < needed):
            raise InputError(
                f"Row {row.number} of {name} has {count(len(row.cells), 'field')}, but the table has "
                f"{count(width, 'column')}. Quote any value that holds {quote(delimiter)}, or pass "
                'delimiter="..." or skip_rows=... if the table was misjudged.'
            )
    if short := [row.number for row in body if len(row.cells) < needed]:
        warn(
            f"{name} has {count(len(short), 'row')} with fewer than {needed} fields, first row {short[0]}. "
            "The last columns were taken to be missing there: check that no value has moved.",
            DataWarning,
        )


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
