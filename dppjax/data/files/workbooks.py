"""xlsx, xls, xlsb and ods workbooks, through calamine."""

import datetime
import io
import re
import struct
import unicodedata
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from typing import Any

from dppjax.data.files import archives, unsaved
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
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(_prepared(content, name)))
        values = cache(partial(_values, book, name))
        if (title := _choose_sheet(book, values, name, sheet)) is None:
            return []
        lost = unsaved.lost_in_xls(content, book.sheet_names.index(title)) if content.startswith(_XLS) else {}
        rows = [row for row in _rows(values(title), lost) if row.number > skip_rows]
    except InputError:
        raise
    except (calamine.CalamineError, struct.error, IndexError, OverflowError, *archives.FAULTS) as error:
        raise InputError(
            f"{name} is damaged, needs a password, or is not an Excel or OpenDocument workbook ({error}). "
            "Save the table again as plain xlsx or CSV."
        ) from None
    for row in rows:
        if unsaved.UNSAVED in row.cells:
            raise InputError(
                f"{name} has a {unsaved.UNSAVED}, in cell {_letters(row.cells.index(unsaved.UNSAVED))}"
                f"{row.number}. Open it in a spreadsheet program, recalculate it and save it."
            )
    return rows


def _prepared(content: bytes, name: str) -> bytes:
    """A zipped workbook of a safe size, in which what calamine would read as blank is text."""
    if not content.startswith(archives.ZIP):
        return content
    prepared = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(prepared, "w") as target:
        read = partial(archives.read_bounded, name=name, expansion=_XML_EXPANSION)
        parts = {member: read(source.open(member)) for member in source.namelist()}
        is_stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', parts.get("xl/workbook.xml", b"")))
        for member, part in parts.items():
            if re.fullmatch(r"xl/worksheets/[^/]*\.xml", member):
                _check_extent(part, name)
                part = unsaved.marked_xlsx(part, is_stale)
            elif member == "content.xml":
                part = unsaved.marked_ods(part)
            target.writestr(member, part)
    return prepared.getvalue()


def _check_extent(sheet: bytes, name: str) -> None:
    """calamine holds the whole rectangle round the cells in use."""
    if places := re.findall(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^<>]*(?<!/)>', sheet):
        letters = max({column for column, _ in places}, key=lambda column: (len(column), column))
        width = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
        remedy = f"Its cells reach column {letters.decode()} and row {int(places[-1][1])}: delete stray ones."
        check_memory(name, width * int(places[-1][1]) * _CELL_BYTES, remedy)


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
        tops = {title: top for title in visible if (top := list(islice(_rows(values(title), {}), 200)))}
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


def _rows(grid: Values, lost: unsaved.Cells) -> Iterator[Row]:
    for (i, j), text in lost.items():
        grid += [[] for _ in range(i + 1 - len(grid))]
        grid[i] += [""] * (j + 1 - len(grid[i]))
        grid[i][j] = text
    for number, values in enumerate(grid, 1):
        cells = [_cell(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells)


def _letters(column: int) -> str:
    return "" if column < 0 else _letters(column // 26 - 1) + chr(65 + column % 26)


def _cell(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(total := round(value.total_seconds())), 60)
        return f"{'-' * (total < 0)}{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if type(value) in (int, float):
        return StoredNumber(repr(value).removesuffix(".0"))
    return unicodedata.normalize("NFC", str(value)).strip()
