"""Text as rows of fields."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice

from dppjax.data.files.cells import Row, is_number
from dppjax.data.limits import MAX_ROWS, check_size
from dppjax.data.names import quote
from dppjax.errors import InputError

_SAMPLE = 200
# On a tie the earlier one wins, since a comma is the likeliest to be part of a value.
_DELIMITERS = "\t;|,"
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")
_INVISIBLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\u200b\u200e\u200f\ufeff]")
_COMMA_NUMBER = re.compile(
    r"[-+−(]?(\d+([. \xa0\u202f]\d{3})*(,\d+)?([eE][-+]?\d+)?|\d{1,3}(,\d{3})+(\.\d+)?)[-)]?"
)


@contextmanager
def _long_fields() -> Iterator[None]:
    """Raise the csv module's limit on a field's length. It is global, so it is restored afterwards."""
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


@_long_fields()
def split(
    text: str, name: str, delimiter: str | None, decimal: str | None, skip_rows: int
) -> tuple[list[Row], str]:
    """The rows that are not blank, with trimmed fields, and the delimiter."""
    text = _INVISIBLE.sub("", _COLOUR_CODE.sub("", text))
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if len(lines) > MAX_ROWS + _SAMPLE:
        check_size(name, len(lines), 1)
    if re.match(r'\s*(<[!?a-zA-Z]|\[?\s*\{\s*")', text[:100]):
        raise InputError(f"{name} looks like HTML, XML or JSON. Export the table as CSV, xlsx or Parquet.")
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    # Lines are blanked, not removed, so that the rows keep their numbers.
    lines = ["" if i < skip_rows or line.startswith("```") else line for i, line in enumerate(lines)]
    sample = list(islice((line for line in lines if line.strip() and not line.startswith("# ")), _SAMPLE))
    if found := next((mark for mark in delimiter or _DELIMITERS + " " if _has_row_names(sample, mark)), None):
        delimiter, lines[lines.index(sample[0])] = found, f'""{found}{sample[0]}'
    delimiter = delimiter or _find_delimiter(sample, name, decimal)
    rows: list[Row] = []
    number = 0
    try:
        for number, fields in enumerate(_reader(lines, delimiter, strict=True), 1):
            cells = [field.strip() for field in fields]
            if any(cells):
                rows.append(Row(number, cells))
    except csv.Error as error:
        raise InputError(
            f"{name} has an unmatched quotation mark in row {number + 1} ({error}). Close it, or double "
            "any quotation mark inside a quoted field."
        ) from None
    return rows, delimiter


def _reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    # A strict reader refuses spaces after a closing quotation mark.
    padding = re.compile(f'" +(?={re.escape(delimiter)}|$)')
    if delimiter != " ":
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    return csv.reader(
        (line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True, strict=strict
    )


def _has_row_names(lines: list[str], delimiter: str) -> bool:
    """R writes no name above them. They must be quoted or count from 1, or a stray mark could pass for it."""
    with suppress(csv.Error, ValueError):
        names, *body = _reader(lines, delimiter, strict=True)
        firsts = [fields[0] for fields in body]
        if body and {len(fields) for fields in body} == {len(names) + 1} and len(set(firsts)) == len(body):
            counts = len(body) > 2 and firsts == [str(1 + row) for row in range(len(body))]
            counts &= not set(lines[0]) & set("\t;|") - {delimiter}  # or 1,5;a and 2,5;b would pass
            return all(line[0] == '"' for line in lines) or (counts and not all(map(is_number, lines[1:])))
    return False


def _find_delimiter(lines: list[str], name: str, decimal: str | None) -> str:
    """The delimiter that splits the most rows alike. One column gets a tab, which splits nothing."""
    shares = {delimiter: _regularity(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(shares, key=shares.__getitem__)
    if shares[best] > 0:
        return "\t" if best == "," and _is_one_column(lines, name, decimal) else best
    last = lines[-1].split() if lines else []
    is_spaced = _regularity(lines, " ") > 0 and len(lines[0].split()) > 1
    # A unit after a number, as in "12 mm", is not a second column.
    if is_spaced and (is_number(last[-1]) or sum(map(is_number, last)) > 1):
        return " "
    # Most rows may have lost their empty fields, or there may be no rows below the header.
    has_commas = bool(lines) and "," in lines[0] and (len(lines) == 1 or "," in "".join(lines[1:]))
    return "," if has_commas and not _is_one_column(lines, name, decimal) else "\t"


def _regularity(lines: list[str], delimiter: str) -> float:
    """The share of rows with the commonest number of fields; 0 unless most rows have several."""
    try:
        widths = [len(fields) for fields in _reader(lines, delimiter)]
    except csv.Error:
        return 0
    body = widths[len(widths) // 3 :]  # titles lie in the first part
    if 2 * sum(width > 1 for width in body) <= len(body):
        return 0
    return widths.count(Counter(width for width in body if width > 1).most_common(1)[0][0]) / len(widths)


def _is_one_column(lines: list[str], name: str, decimal: str | None) -> bool:
    """Whether the commas lie inside numbers, as in a list of values like 12,5."""
    numeric = [bool(_COMMA_NUMBER.fullmatch(line.strip())) for line in lines]
    if not any(numeric):
        return False
    start = numeric.index(True)
    if any(
        "," in line for line, is_numeric in zip(lines[start:], numeric[start:], strict=True) if not is_numeric
    ):
        return False
    if start > 0:
        return "," not in lines[start - 1]
    if decimal is None and all("," in line for line in lines):
        if "." in lines[0]:
            return False
        raise InputError(
            f"{name} has no header, so {quote(lines[0].strip())} could be one number or two columns. Pass "
            'decimal="," for a decimal comma, or delimiter="," for columns.'
        )
    return decimal == "," or not all("," in line for line in lines)
