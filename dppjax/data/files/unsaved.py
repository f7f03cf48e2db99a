"""The cells of a workbook that calamine would read as blank: errors, and formulas with no saved value."""

import io
import re
import struct
from collections.abc import Iterator

UNSAVED = "formula without a saved value"
_ERROR = "#VALUE!"  # for one whose own spelling is lost or unusual

Cells = dict[tuple[int, int], str]  # by row and column, from 0

_XLSX_FORMULA = re.compile(
    rb"<(?P<tag>(?P<space>\w+:|)c)(?P<attributes>\s[^<>]*|)>\s*<(?P=space)f\b[^<>]*(?:/>|>[^<]*</(?P=space)f>)"
    rb"\s*(?:<(?P=space)v\b[^<>]*(?:/>|>(?P<value>[^<]*)</(?P=space)v>)\s*)?</(?P=tag)>"
)
_ODS_CELL = re.compile(
    rb"""<table:table-cell(?P<attributes>(?:\s+[\w:.-]+=(?:"[^"]*"|'[^']*'))*)\s*"""
    rb"(?:/>|>(?P<body>.*?)</table:table-cell>)",
    re.DOTALL,
)
_ODS_ERROR = re.compile(rb"<text:p>(#[A-Z/0]+[!?]|#N/A|Err:\d+)</text:p>")

# The kinds of BIFF8 record, and of a formula's result.
_SHEET, _END, _BOOLEAN_OR_ERROR, _FORMULA = 0x0085, 0x000A, 0x0205, 0x0006
_IS_ERROR, _IS_EMPTY = (re.compile(kind + rb".{5}\xff\xff", re.DOTALL) for kind in (rb"\x02", rb"\x03"))
_RECALCULATE = 0x0003
# A formula that is shared, or that has "" in it, may really be empty.
_MAY_BE_EMPTY = re.compile(rb"^\x01|\x17\x00[\x00\x01]")
_XLS_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}


def marked_xlsx(sheet: bytes, is_stale: bool) -> bytes:
    """Programs that cannot calculate save no value, or else 0 for each and a request to recalculate."""
    sheet = sheet.replace(b' t="e"', b' t="str"')
    all_zero = is_stale and all(found["value"] == b"0" for found in _XLSX_FORMULA.finditer(sheet))

    def mark(found: re.Match[bytes]) -> bytes:
        if not all_zero and (found["value"] or b't="str"' in found["attributes"]):
            return found[0]
        place = b"".join(re.findall(rb' r="\w+"', found["attributes"]))
        value = b"<%sv>%s</%sv>" % (found["space"], UNSAVED.encode(), found["space"])
        return b'<%s%s t="str">%s</%s>' % (found["tag"], place, value, found["tag"])

    return _XLSX_FORMULA.sub(mark, sheet)


def marked_ods(content: bytes) -> bytes:
    def mark(found: re.Match[bytes]) -> bytes:
        attributes, body = found["attributes"], found["body"] or b""
        if b"table:formula=" not in attributes and b'value-type="error"' not in attributes:
            return found[0]
        if error := _ODS_ERROR.search(body):
            text = error[1] if error[1].startswith(b"#") else _ERROR.encode()
        elif b"<text:p" in body or re.search(
            rb"""office:(\w+-)?value=("[^"]|'[^'])|string-value=""", attributes
        ):
            return found[0]
        else:
            text = UNSAVED.encode()
        repeats = b"".join(re.findall(rb"\stable:number-columns-repeated=\S\d+\S", attributes))
        return b'<table:table-cell%s office:value-type="string" office:string-value="%s"/>' % (repeats, text)

    return _ODS_CELL.sub(mark, content)


def lost_in_xls(content: bytes, sheet: int) -> Cells:
    """Programs that cannot calculate save an empty text for every formula, or 0 and a request to do so."""
    import olefile

    with olefile.OleFileIO(io.BytesIO(content)) as file:
        stream = file.openstream("Workbook" if file.exists("Workbook") else "Book").read()
    starts = [int.from_bytes(body[:4], "little") for kind, body in _records(stream, 0) if kind == _SHEET]
    found, formulas = {}, {}
    for kind, body in _records(stream, starts[sheet]):
        if kind == _BOOLEAN_OR_ERROR and body[7]:
            found[struct.unpack("<HH", body[:4])] = _XLS_ERRORS.get(body[6], _ERROR)
        elif kind == _FORMULA:
            formulas[place := struct.unpack("<HH", body[:4])] = body
            if _IS_ERROR.match(body, 6):
                found[place] = _XLS_ERRORS.get(body[8], _ERROR)
    if all(_IS_EMPTY.match(body, 6) for body in formulas.values()):
        return found | {
            place: UNSAVED for place, body in formulas.items() if not _MAY_BE_EMPTY.search(body[22:])
        }
    if all(not any(body[6:14]) and body[14] & _RECALCULATE for body in formulas.values()):
        return found | dict.fromkeys(formulas, UNSAVED)
    return found


def _records(stream: bytes, start: int) -> Iterator[tuple[int, bytes]]:
    while start + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, start)
        if kind == _END:
            return
        yield kind, stream[start + 4 : start + 4 + size]
        start += 4 + size
