"""`read_table`: tell a file's format from its bytes, and pass it through the steps beside this module."""

from __future__ import annotations

import json
import os
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from dppjax.data.files import archives, cells, delimited, layout, parquet, workbooks
from dppjax.data.limits import check_memory
from dppjax.data.names import find_name, quote
from dppjax.data.spellings import READING
from dppjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# Python's strings and lists take about this many bytes for each byte of a text file.
_TEXT_EXPANSION = 20
_OTHER_FORMATS = {
    b"\x1f\x8b": "compressed twice. Unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
    b"\x89HDF": "an HDF5 file or a saved fit, not a table. Give a CSV, xlsx or Parquet file",
    b"%PDF": "a PDF. Give a CSV, xlsx or Parquet file",
}


@dataclass(frozen=True)
class FileTable:
    """A file's table, with what is needed to point into the file and to write its rows out again."""

    frame: pd.DataFrame
    rows: Int[np.ndarray, " n"]  # as a spreadsheet numbers them
    codes: dict[int, list[str]]  # by position, the spelling of columns such as 007 that numbers would lose


def read_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip_rows: int | None = None,
    header: bool | None = None,
    na_values: Iterable[str | float] | str | float | None = None,
    as_text: Iterable[str] | str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or Parquet file, a workbook, or one number a line, compressed or not, as a frame.

    What is left out is found from the file. Where the file is ambiguous, an error or a `DataWarning` names
    the option that settles it.

    Args:
        delimiter: The character between fields; " " stands for any run of spaces.
        decimal: "." or ",". The other one may then separate thousands.
        encoding: Such as "cp1252" or "shift_jis", for text that is not Unicode.
        sheet: A workbook's sheet, by name or by position from 0.
        skip_rows: How many rows lie above the table, blank ones included.
        header: Whether the table starts with names. Without them, columns are column_1, column_2, ...
        na_values: The spellings of a missing value, in place of the usual ones. An empty cell always is one.
        as_text: Columns to keep as they are written, such as the codes 042 and NA. Only an empty cell, or one
            of `na_values`, is missing there. A Parquet file keeps its own types.
    """
    options = delimiter, decimal, encoding, sheet, skip_rows, header, na_values, as_text
    return read_file(path, *options).frame


def read_file(
    path: Any,
    delimiter: Any = None,
    decimal: Any = None,
    encoding: Any = None,
    sheet: Any = None,
    skip_rows: Any = None,
    header: Any = None,
    na_values: Any = None,
    as_text: Any = None,
    is_text: Callable[[str], Any] = lambda name: False,
) -> FileTable:
    """As `read_table`, with the rows' numbers in the file. `is_text` picks more columns for `as_text`."""
    import pandas as pd

    _check_options(delimiter, decimal, skip_rows, header)
    spellings = _listed("na_values", na_values, str | Real, "such as ['NA', -999]")
    missing = None if na_values is None else frozenset(str(value).strip() for value in spellings)
    as_text = _listed("as_text", as_text, str, "of the columns' names")
    content, name = _read_bytes(path), os.fspath(path)
    content = archives.unpack(content, name, _TEXT_EXPANSION)
    is_workbook = workbooks.is_workbook(content)
    if sheet is not None and not is_workbook:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Leave the sheet out.")
    if parquet.is_parquet(content):
        frame = parquet.read_parquet(content, name, missing)
        return FileTable(frame, np.arange(1, len(frame) + 1), {})
    if is_workbook:
        rows = workbooks.read_workbook(content, name, sheet, skip_rows or 0)
    else:
        for signature, description in _OTHER_FORMATS.items():
            if content.startswith(signature):
                raise InputError(f"{name} is {description}.")
        check_memory(name, len(content) * _TEXT_EXPANSION, "Convert it to Parquet, or use a subsample.")
        text = unicodedata.normalize("NFC", _decoded(content, name, encoding))
        rows, delimiter = delimited.split(text, name, delimiter, decimal, skip_rows or 0)
    if not rows:
        where = f" below row {skip_rows}" if skip_rows else ""
        raise InputError(f"{name} is empty{where}. Give a file with at least one row of data.")

    grid = layout.find_table(rows, name, None if is_workbook else delimiter, header, skip_rows is None)
    kept = {*(find_name(own, grid.names, name) for own in as_text), *filter(is_text, grid.names)}
    arrays = cells.convert(grid, name, delimiter, decimal, missing, kept)
    frame = pd.DataFrame(dict(enumerate(arrays)))
    frame.columns = pd.Index(grid.names)
    readings = [
        cells.reading_of(*own, is_told=missing is not None)
        for own in zip(grid.columns, arrays, frame.isna().to_numpy().T, strict=True)
    ]
    if changed := {heading: list(own) for heading, own in zip(grid.names, readings, strict=True) if any(own)}:
        frame.attrs[READING] = changed
    codes = {
        j: column
        for j, column in enumerate(grid.columns)
        if cells.is_code(column) or (arrays[j].dtype == object and readings[j].change)
    }
    return FileTable(frame, np.array(grid.rows), codes)


def _read_bytes(path: Any) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name such as 'data.csv', not {type(path).__name__}.")
    source = Path(os.path.expanduser(path))
    try:
        check_memory(str(source), source.stat().st_size, "Use a subsample.")
        return source.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Give the path of a data file.") from None


def _decoded(content: bytes, name: str, encoding: Any) -> str:
    try:
        return content.decode(encoding := encoding or json.detect_encoding(content))  # UTF-8, 16 or 32
    except (LookupError, TypeError):
        raise InputError(f"encoding is {quote(encoding)}. Pass a name such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = len(content[: error.start + 1].splitlines())
        raise InputError(
            f"{name} is not valid {encoding} text, in line {line}. Save it as UTF-8, or name its encoding: "
            'Excel in Western Europe and America uses encoding="cp1252".'
        ) from None


def _check_options(delimiter: Any, decimal: Any, skip_rows: Any, header: Any) -> None:
    is_character = isinstance(delimiter, str) and len(delimiter) == 1
    if delimiter is not None and (not is_character or delimiter in '"\r\n'):
        raise InputError(f"delimiter is {quote(delimiter)}. Pass one character, such as ';' or a tab.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is {quote(decimal)}. Pass '.' or ','.")
    is_whole = isinstance(skip_rows, Integral) and not isinstance(skip_rows, bool)
    if skip_rows is not None and (not is_whole or skip_rows < 0):
        raise InputError(f"skip_rows is {quote(skip_rows)}. Pass the number of rows above the table.")
    if header is not None and not isinstance(header, bool):
        raise InputError(f"header is {quote(header)}. Pass True or False, and place it with skip_rows.")


def _listed(option: str, given: Any, kinds: Any, remedy: str) -> list[Any]:
    is_many = isinstance(given, Iterable) and not isinstance(given, str | dict)
    values = list(given) if is_many else [] if given is None else [given]
    if not all(isinstance(value, kinds) for value in values):
        raise InputError(f"{option} is {quote(given)}. Pass a list {remedy}.")
    return values
