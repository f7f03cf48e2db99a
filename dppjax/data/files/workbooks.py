"""xlsx, xls, xlsb and ods workbooks, through calamine."""

import datetime
import io
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from typing import Any

from dppjax.data.files import archives
from dppjax.data.files.cells import Row, StoredNumber, is_number
from dppjax.data.limits import check_memory
from dppjax.data.names import listing, match_name, quote
from dppjax.errors import InputError

Values = list[list[Any]]

_XLS = b"\xd0\xcf\x11\xe0"
_XML_EXPANSION, _CELL_BYTES = 4, 40  # of memory, for a byte of XML and for a cell, empty or not


def is_workbook(content: bytes) -> bool:
    return content.startswith((archives.ZIP, _XLS))


def read_workbook(content: bytes, name: str, sheet: Any, skip_rows: int) -> list[Row]:
    """The rows of one sheet that are not blank. A formula gives the value that was saved with it."""
    import python_calamine as calamine

    try:
        _check_size(content, name)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        values = cache(partial(_values, book, name))
        title = _choose_sheet(book, values, name, sheet)
        return [] if title is None else [row for row in _rows(values(title)) if row.number > skip_rows]
    except InputError:
        raise
    except (calamine.CalamineError, OverflowError, *archives.FAULTS) as error:
        raise InputError(
            f"{name} is damaged, needs a password, or is not an Excel or OpenDocument workbook ({error}). "
            "Save the table again as plain xlsx or CSV."
        ) from None


def _check_size(content: bytes, name: str) -> None:
    """calamine holds the whole rectangle round the cells in use, and ends the process if it cannot."""
    if not content.startswith(archives.ZIP):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        for member in book.namelist():
            part = archives.read_bounded(book.open(member), name, _XML_EXPANSION)
            if places := re.findall(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^<>]*(?<!/)>', part):
                letters = max({column for column, _ in places}, key=lambda column: (len(column), column))
                width = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
                height = int(places[-1][1])
                remedy = f"Its cells reach column {letters.decode()} and row {height}: delete stray ones."
                check_memory(name, width * height * _CELL_BYTES, remedy)


def _values(book: Any, name: str, title: str) -> Values:
    sheet = book.get_sheet_by_name(title)
    try:
        return sheet.to_python(skip_empty_area=False)
    except BaseException as error:  # Rust's panics are no Exception, and their class cannot be imported
        if not isinstance(error, OverflowError) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{name} has a date or a duration that is too large to be one, in the sheet {quote(title)}. "
            "Format its column as numbers."
        ) from None


def _choose_sheet(book: Any, values: Callable[[str], Values], name: str, sheet: Any) -> str | None:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = {each.name: each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet}
    titles = list(sheets)
    if sheet is None:
        visible = [title for title in titles if sheets[title].visible == SheetVisibleEnum.Visible]
        tops = {title: top for title in visible if (top := list(islice(_rows(values(title)), 200)))}
        # A sheet of notes has no numbers.
        filled = [title for title, top in tops.items() if any(any(map(is_number, r.cells)) for r in top)]
        if len(filled := filled or list(tops)) > 1:
            raise InputError(f'{name} has the sheets {listing(filled, 30)}. Pass sheet="..." to choose one.')
        return filled[0] if filled else None
    if isinstance(sheet, str) and (title := match_name(sheet, titles)):
        return title
    if type(sheet) is int and 0 <= sheet < len(titles):
        return titles[sheet]
    raise InputError(f"{name} has no sheet {quote(sheet)}. The choices are: {listing(titles, 30)}.")


def _rows(grid: Values) -> Iterator[Row]:
    for number, values in enumerate(grid, 1):
        cells = [_cell(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells)


def _cell(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(total := round(value.total_seconds())), 60)
        return f"{'-' * (total < 0)}{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if type(value) in (int, float):
        return StoredNumber(repr(value).removesuffix(".0"))
    return unicodedata.normalize("NFC", str(value)).strip()
