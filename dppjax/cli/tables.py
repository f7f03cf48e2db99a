"""The user's rows: read under the file's own row numbers, and written out again with results beside them."""

import argparse
import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from dppjax.data.files.cells import parse_number
from dppjax.data.files.read import read_file
from dppjax.data.names import match_name
from dppjax.data.spellings import MISSING

_READING = ("delimiter", "decimal", "encoding", "sheet", "skip_rows", "header", "na_values", "as_text")
_FORMULA_START = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")


def read_rows(
    options: argparse.Namespace, codes: Mapping[str, Sequence[Any]] | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The file's table for computing with, and the same for writing out, where 007 is still 007.

    Args:
        codes: The levels of columns to keep as text. There a word for a missing value may be a level.
    """
    reading = {name: getattr(options, name) for name in _READING}
    codes = codes or {}
    table = read_file(options.file, is_text=lambda name: match_name(name, list(codes)), **reading)
    frame = table.frame.set_axis(table.rows)
    shown = frame.copy(deep=False)
    for position, (name, column) in enumerate(shown.items()):
        if options.na_values is None and (known := match_name(name, list(codes))):
            is_word = column.astype(str).str.casefold().isin(MISSING)
            frame.isetitem(position, column.mask(is_word & ~column.isin(codes[known])))
    for position, cells in table.codes.items():
        shown.isetitem(position, cells)
    return frame, with_row_numbers(shown)


def with_row_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its index as a first column."""
    numbers = pd.DataFrame({_free_name("row", _taken(frame)): frame.index}, index=frame.index)
    return pd.concat([numbers, frame], axis=1)


def with_results(frame: pd.DataFrame, results: Mapping[str, Any]) -> pd.DataFrame:
    """The frame with more columns, which take other names rather than replace one of the user's."""
    taken = _taken(frame)
    added = {_free_name(name, taken): values for name, values in results.items()}
    return pd.concat([frame, pd.DataFrame(added, index=frame.index)], axis=1)


def labels_or_blank(labels: Any) -> Any:
    """Cluster labels as integers, with a blank for the -1 of a row that has none."""
    return pd.arrays.IntegerArray(labels.astype("int64"), labels < 0)


def to_csv(frame: pd.DataFrame) -> str:
    """CSV in which a spreadsheet finds no formula."""
    text = io.StringIO()
    # With this line end, the writer quotes a cell that holds either of its characters.
    writer = csv.writer(text, lineterminator="\r\n")
    writer.writerow(map(_cell, frame.columns))
    cells = frame.astype(object).where(frame.notna(), "")
    writer.writerows(map(_cell, row) for row in cells.itertuples(index=False, name=None))
    return text.getvalue()


def to_csv_file(frame: pd.DataFrame) -> bytes:
    """As `to_csv`, with the byte-order mark that Excel needs to read letters outside ASCII."""
    text = to_csv(frame)
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    text = str(value)
    is_formula = _FORMULA_START.match(text) and parse_number(text, ".") is None
    return f"'{text}" if is_formula else text


def _taken(frame: pd.DataFrame) -> set[str]:
    return {str(column).casefold() for column in frame.columns}


def _free_name(name: str, taken: set[str]) -> str:
    while name.casefold() in taken:
        name = f"dppjax_{name}"
    return name
