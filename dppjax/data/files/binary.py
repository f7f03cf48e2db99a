"""xlsx workbooks and Parquet files."""

from __future__ import annotations

import datetime
import io
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any

from dppjax.data.files.cells import Row, StoredNumber, is_number, numbers_among
from dppjax.data.limits import check_memory, check_size
from dppjax.data.names import listing, match_name, quote
from dppjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# Bytes of memory for each byte of a workbook's XML.
_XML_EXPANSION = 4


def read_workbook(content: bytes, name: str, sheet: Any, skip_rows: int) -> list[Row]:
    """The rows of one sheet that are not blank. A formula gives the value that was saved with it."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_memory(name, size * _XML_EXPANSION, "Convert it to Parquet, or use a subsample.")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            chosen = _choose_sheet(book, name, sheet)
            return [row for row in _rows(chosen) if row.number > skip_rows]
    except InputError:
        raise
    except Exception as error:  # the zip and XML parsers beneath openpyxl share no base class
        raise InputError(
            f"{name} is damaged, or is a zip file other than an xlsx workbook ({error}). Save the table "
            "again as xlsx or CSV."
        ) from None


def _choose_sheet(book: Any, name: str, sheet: Any) -> Any:
    sheets = {each.title: each for each in book.worksheets}
    if sheet is None:
        visible = [each for each in sheets.values() if each.sheet_state == "visible"]
        filled = [each.title for each in visible if next(_rows(each), None)]
        # A sheet of notes has no numbers.
        filled = [title for title in filled if _has_numbers(sheets[title])] or filled
        if len(filled) > 1:
            raise InputError(f'{name} has the sheets {listing(filled, 30)}. Pass sheet="..." to choose one.')
        return sheets[filled[0]] if filled else book.worksheets[0]
    if isinstance(sheet, str) and (title := match_name(sheet, list(sheets))):
        return sheets[title]
    if type(sheet) is int and 0 <= sheet < len(sheets):
        return book.worksheets[sheet]
    raise InputError(f"{name} has no sheet {quote(sheet)}. The choices are: {listing(sheets, 30)}.")


def _has_numbers(sheet: Any) -> bool:
    return any(is_number(cell) for row in islice(_rows(sheet), 200) for cell in row.cells)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare a size that cuts the table short
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_cell(value) for value in values]
        if any(cells):
            yield Row(number, cells)


def _cell(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if type(value) in (int, float):
        return StoredNumber(value)
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()


def read_parquet(content: bytes, name: str, missing: frozenset[str] | None) -> pd.DataFrame:
    """The file's columns with their stored types. A named index becomes a column."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        check_size(name, rows, columns, max_columns=columns)
        frame = file.read().to_pandas()
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Copy or export it again.") from None
    if frame.empty:
        raise InputError(f"{name} is empty. Give a file with at least one row of data.")
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    frame.columns = [" ".join(str(column).split()) for column in frame.columns]
    return frame.mask(frame.isin([*missing, *numbers_among(missing)])) if missing else frame
