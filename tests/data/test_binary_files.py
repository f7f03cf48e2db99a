"""Workbooks and Parquet files."""

import datetime
import io
import re
import struct
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt
from pandas.testing import assert_frame_equal

from dppjax import Data, InputError, read_table
from dppjax.cli import tables

pytestmark = pytest.mark.filterwarnings("error::dppjax.DataWarning")
FRAME = pd.DataFrame({"town": ["Köln", "Bern", "Graz"], "mass": [1.234, np.nan, -2], "count": [3, 10, 7]})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.fixture
def read_sheet(path):
    def read(rows, edits=()):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(content := io.BytesIO())
        with zipfile.ZipFile(content) as source, zipfile.ZipFile(path, "w") as target:
            for name in source.namelist():
                text = source.read(name).decode()
                for old, new in dict(edits).items():
                    text = text.replace(old, new)
                target.writestr(name, text)
        return read_table(path)

    return read


def test_sheets_are_chosen(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the survey"])
    first, day = book.create_sheet("2023"), datetime.date(2023, 5, 1)
    for row in (["Towns"], [], ["mass ", "price", "day"], [1.234, "2,5", day], [2, "3"]):
        first.append(row)
    book.save(path)
    frame = read_table(path)
    assert frame[["mass", "price"]].to_numpy().tolist() == [[1.234, 2.5], [2, 3]]
    assert frame.day[0] == "2023-05-01"

    book.create_sheet("2024").append([7])
    book.save(path)
    with pytest.raises(InputError, match=r"'2023', '2024'. Pass sheet="):
        read_table(path)
    assert read_table(path, sheet="2024").to_numpy().tolist() == [[7]]


def test_xls_and_ods(path):
    FRAME.to_excel(ods := path.with_suffix(".ods"), index=False)
    assert_frame_equal(read_table(ods), FRAME)
    sheet = (book := xlwt.Workbook()).add_sheet("towns")
    for (i, j), value in np.ndenumerate(np.vstack([FRAME.columns, FRAME.astype(object)])):
        sheet.write(i, j, None if value != value else value)
    book.save(path)
    assert_frame_equal(read_table(path), FRAME)


def test_the_strict_format_escapes_and_errors(read_sheet):
    strict = {
        "http://schemas.openxmlformats.org/spreadsheetml/2006": "http://purl.oclc.org/ooxml/spreadsheetml",
        "http://schemas.openxmlformats.org/officeDocument/2006": "http://purl.oclc.org/ooxml/officeDocument",
    }
    frame = read_sheet([["body_x000D_\nmass", "n"], [1.5, 1], ["#N/A", 2], [2, 3]], strict)
    assert_frame_equal(frame, pd.DataFrame({"body mass": [1.5, np.nan, 2], "n": [1, 2, 3]}))


def test_a_formula_gives_its_saved_value_or_a_blank(read_sheet):
    rows = [["y", "z"], [1.5, 1], ["=A2*2", 2], [4, 3]]
    np.testing.assert_array_equal(read_sheet(rows).y, [1.5, np.nan, 4])
    assert read_sheet(rows, {"<v />": "<v>3</v>", "<v></v>": "<v>3</v>"}).y.tolist() == [1.5, 3, 4]


@pytest.mark.parametrize("times", [[datetime.time(9), datetime.time(9, 30)], [datetime.timedelta(1.5)] * 2])
def test_times_are_refused_as_dates_are(read_sheet, times):
    frame = read_sheet([["y", "at"], *zip([1.5, 2], times, strict=True)])
    with pytest.raises(InputError, match="dates or times"):
        Data(frame.y, frame[["at"]])


def test_a_stray_far_cell_is_refused_before_it_fills_the_memory(read_sheet):
    with pytest.raises(InputError, match="column XFD and row 1048576"):
        read_sheet([["y"], [1], [2]], {'r="A3"': 'r="XFD1048576"', 'row r="3"': 'row r="1048576"'})


def test_parquet_keeps_a_named_index(path):
    FRAME.set_index("town").to_parquet(path)
    assert_frame_equal(read_table(path), FRAME)


def test_parquet_compares_missing_values_in_each_columns_type(path):
    columns = {
        "single": pa.array([-999.9, 0, 1], pa.float32()),
        "decimal": [Decimal("-999.90"), Decimal(0), Decimal(1)],
        "text": ["-999.9", "0", "1"],
        "whole": [None, 0, 1],
        "flag": [None, None, False],
    }
    pq.write_table(pa.table(columns), path)
    absent = read_table(path, na_values=[-999.9, 0]).isna()
    assert absent.to_dict("list") == {name: [True, True, False] for name in columns}


def test_long_ids_keep_their_digits_beside_a_null(path):
    pq.write_table(pa.table({"id": [2**53 + 1, None], "small": [3, None]}), path)
    assert tables.to_csv(read_table(path)) == f"id,small\r\n{2**53 + 1},3\r\n,\r\n"


def write_xls(path, cells, edit=lambda content: content):
    sheet = (book := xlwt.Workbook()).add_sheet("table")
    for i, value in enumerate(cells):
        sheet.write(i, 1, i or "row")
        if value == "#DIV/0!":
            sheet.row(i).set_cell_error(0, value)
        else:
            sheet.write(i, 0, xlwt.Formula(value[1:]) if str(value).startswith("=") else value)
    book.save(content := io.BytesIO())
    path.write_bytes(edit(content.getvalue()))


XLS_EMPTY = b"\x03\0\0\0\0\0\xff\xff"


@pytest.mark.parametrize(
    ("formula", "saved", "expected"),
    [
        ("=A2*2", struct.pack("<d", 3), [1.5, 3, 4]),
        ("=A2*0", bytes(8), [1.5, 0, 4]),
        ("=A2/0", b"\x02\0\x07\0\0\0\xff\xff", [1.5, np.nan, 4]),
        ('=IF(A2>0;"";1)', XLS_EMPTY, [1.5, np.nan, 4]),
    ],
)
def test_an_xls_formula_gives_its_saved_value(path, formula, saved, expected):
    write_xls(path, ["y", 1.5, formula, 4], lambda content: content.replace(XLS_EMPTY, saved))
    np.testing.assert_array_equal(read_table(path).y, expected)


def test_an_xls_error_is_a_missing_value_even_in_the_last_row(path):
    write_xls(path, ["y", 1.5, "#DIV/0!", 4, "#DIV/0!"])
    np.testing.assert_array_equal(read_table(path).y, [1.5, np.nan, 4, np.nan])


@pytest.mark.parametrize("share", [0.1, 0.3, 0.5, 0.7, 0.9])
def test_a_truncated_xls_is_called_damaged(path, share):
    write_xls(path, ["y", *range(2000)], lambda content: content[: int(share * len(content))])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


def read_ods(path, cell):
    pd.DataFrame({"y": [1.5, 77, 4], "n": [1, 2, 3]}).to_excel(
        content := io.BytesIO(), engine="odf", index=False
    )
    with zipfile.ZipFile(content) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            old = r'<table:table-cell [^>]*value="77.0".*?</table:table-cell>'
            target.writestr(name, re.sub(old, cell, source.read(name).decode()))
    return read_table(path).y


@pytest.mark.parametrize(
    ("saved", "shown", "value"),
    [
        ('"float" office:value="3"', "3", 3),
        ('"string" office:string-value=""', "#DIV/0!", np.nan),
    ],
)
def test_an_ods_formula_gives_its_saved_value_or_error(path, saved, shown, value):
    cell = f'table:formula="of:=[.A2]*2" office:value-type={saved}><text:p>{shown}</text:p>'
    found = read_ods(path, f"<table:table-cell {cell}</table:table-cell>")
    np.testing.assert_array_equal(found, [1.5, value, 4])


def test_a_negative_duration_keeps_its_size(read_sheet):
    frame = read_sheet([["y", "took"], [1.5, datetime.timedelta(77)]], {"<v>77</v>": "<v>-0.0625</v>"})
    assert frame.took.tolist() == ["-01:30:00"]


@pytest.mark.parametrize("days", ["1e9", "1e12", "-1e12", "1e300"])
def test_a_huge_duration_is_text_or_a_clear_error(read_sheet, days):
    try:
        frame = read_sheet([["y", "took"], [1.5, datetime.timedelta(77)]], {"<v>77</v>": f"<v>{days}</v>"})
    except InputError as error:
        assert "too large" in str(error)
    else:
        assert frame.y.tolist() == [1.5] and frame.took.notna().all()


@pytest.mark.parametrize("column", [pa.array([1, 2], pa.time64("ns")), pa.array([2_932_897, 0], pa.date32())])
def test_parquet_times_that_python_lacks_are_named_as_the_cause(path, column):
    pq.write_table(pa.table({"y": [1.5, 2], "at": column}), path)
    with pytest.raises(InputError, match=r"pandas cannot hold.*(nanoseconds|year)"):
        read_table(path)
