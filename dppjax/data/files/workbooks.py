"""xlsx, xls, xlsb and ods workbooks, through calamine."""

import datetime
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from functools import cache, partial
from itertools import islice
from typing import Any

from dppjax.data.files import archives
from dppjax.data.files.cells import Row, StoredNumber, is_number
from dppjax.data.limits import check_memory
from dppjax.data.names import listing, match_name, quote
from dppjax.errors import InputError

_XLS = b"\xd0\xcf\x11\xe0"
_XML_EXPANSION, _CELL_BYTES = 4, 40  # of memory, for a byte of XML and for a cell, empty or not
_UNSAVED = "formula without a saved value, in cell "
_FORMULA = re.compile(
    rb"<(?P<tag>(?P<space>\w+:|)c)(?P<attributes>\s[^<>]*|)>\s*<(?P=space)f\b[^<>]*(?:/>|>[^<]*</(?P=space)f>)"
    rb"\s*(?:<(?P=space)v\b[^<>]*(?:/>|>(?P<value>[^<]*)</(?P=space)v>)\s*)?</(?P=tag)>"
)


def is_workbook(content: bytes) -> bool:
    return content.startswith((archives.ZIP, _XLS))


def read_workbook(content: bytes, name: str, sheet: Any, skip_rows: int) -> list[Row]:
    """The rows of one sheet that are not blank. A formula gives the value that was saved with it."""
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(_prepared(content, name)))
        rows = [row for row in _choose_sheet(book, name, sheet) if row.number > skip_rows]
    except InputError:
        raise
    except (calamine.CalamineError, *archives.FAULTS) as error:
        raise InputError(
            f"{name} is damaged, needs a password, or is not an Excel or OpenDocument workbook ({error}). "
            "Save the table again as plain xlsx or CSV."
        ) from None
    if unsaved := [cell for row in rows for cell in row.cells if cell.startswith(_UNSAVED)]:
        raise InputError(
            f"{name} has a {unsaved[0]}. Open it in a spreadsheet program, recalculate it and save it."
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
                part = _with_unsaved_marked(part.replace(b' t="e"', b' t="str"'), is_stale)
            target.writestr(member, part)
    return prepared.getvalue()


def _check_extent(sheet: bytes, name: str) -> None:
    """calamine holds the whole rectangle round the cells in use."""
    if places := re.findall(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^<>]*(?<!/)>', sheet):
        letters = max({column for column, _ in places}, key=lambda column: (len(column), column))
        width = sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
        remedy = f"Its cells reach column {letters.decode()} and row {int(places[-1][1])}: delete stray ones."
        check_memory(name, width * int(places[-1][1]) * _CELL_BYTES, remedy)


def _with_unsaved_marked(sheet: bytes, is_stale: bool) -> bytes:
    """Programs that cannot calculate save no value, or else 0 for each and a request to recalculate."""
    all_zero = is_stale and all(found["value"] == b"0" for found in _FORMULA.finditer(sheet))

    def mark(found: re.Match[bytes]) -> bytes:
        if not all_zero and (found["value"] or b't="str"' in found["attributes"]):
            return found[0]
        place = re.search(rb' r="(\w+)"', found["attributes"])
        attribute, text = (place[0], place[1]) if place else (b"", b"?")
        value = b"<%sv>%s%s</%sv>" % (found["space"], _UNSAVED.encode(), text, found["space"])
        return b'<%s%s t="str">%s</%s>' % (found["tag"], attribute, value, found["tag"])

    return _FORMULA.sub(mark, sheet)


def _choose_sheet(book: Any, name: str, sheet: Any) -> Iterator[Row]:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = {each.name: each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet}
    titles, load = list(sheets), cache(book.get_sheet_by_name)
    if sheet is None:
        visible = [title for title in titles if sheets[title].visible == SheetVisibleEnum.Visible]
        tops = {title: top for title in visible if (top := list(islice(_rows(load(title)), 200)))}
        # A sheet of notes has no numbers.
        filled = [title for title, top in tops.items() if any(any(map(is_number, r.cells)) for r in top)]
        if len(filled := filled or list(tops)) > 1:
            raise InputError(f'{name} has the sheets {listing(filled, 30)}. Pass sheet="..." to choose one.')
        return _rows(load(filled[0])) if filled else iter([])
    if isinstance(sheet, str) and (title := match_name(sheet, titles)):
        return _rows(load(title))
    if type(sheet) is int and 0 <= sheet < len(titles):
        return _rows(load(titles[sheet]))
    raise InputError(f"{name} has no sheet {quote(sheet)}. The choices are: {listing(titles, 30)}.")


def _rows(sheet: Any) -> Iterator[Row]:
    for number, values in enumerate(sheet.to_python(skip_empty_area=False), 1):
        cells = [_cell(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells)


def _cell(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if type(value) in (int, float):
        return StoredNumber(repr(value).removesuffix(".0"))
    return unicodedata.normalize("NFC", str(value)).strip()
