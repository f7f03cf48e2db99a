"""Workbooks and Parquet files."""

import datetime
import io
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
    frame = read_sheet([["body_x000D_\nmass"], [1.5], ["#N/A"], [2]], strict | {"#N/A": "#SPILL!"})
    assert_frame_equal(frame, pd.DataFrame({"body mass": [1.5, np.nan, 2]}))


@pytest.mark.parametrize("saved", ["<v />", "", "<v>0</v>"])
def test_a_formula_needs_its_saved_value(read_sheet, saved):
    rows = [["y"], [1.5], ["=A2*2"], [4]]
    with pytest.raises(InputError, match=r"in cell A3.*recalculate it and save"):
        read_sheet(rows, {"<v />": saved, "<v></v>": saved})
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
