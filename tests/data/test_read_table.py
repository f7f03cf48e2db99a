import bz2
import csv
import gzip
import io
import lzma
import types
import unicodedata
import warnings
import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from dppjax import Data, DataWarning, InputError, read_table

# A file that reads without a doubt must read without a warning.
pytestmark = pytest.mark.filterwarnings("error::dppjax.DataWarning")
seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)

CLEAN = "town,mass,count\nOrléans,1250.5,3\nBern,-0.25,10\nKöln,,7\nBern,12.75,2\n"
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = pd.DataFrame(
    {
        "town": ["Orléans", "Bern", "Köln", "Bern"],
        "mass": [1250.5, -0.25, np.nan, 12.75],
        "count": [3, 10, 7, 2],
    }
)


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


VARIATIONS = {
    **{library.__name__: library.compress(CLEAN.encode()) for library in (gzip, bz2, lzma)},
    "zip": zipped({"a/": "", "a/towns.csv": CLEAN, "__MACOSX/a/._towns.csv": "x"}),
    "brackets for minus": CLEAN.replace("-0.25", "(0.25)"),
    "minus behind": SEMICOLONS.replace("-0,25", "0,25-"),
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": "\n".join('"' + line.replace(",", '" , "') + '"' for line in CLEAN.splitlines()),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1250", "1.250"),
    "thousands spaces": SEMICOLONS.replace("1250", "1\xa0250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "typeset numbers": CLEAN.replace("-", "−").replace("10", "１０"),
    "declared delimiter": "sep=;\n" + SEMICOLONS,
    "blank rows": "\n" + CLEAN.replace("\nBern", "\n  \n,,\nBern") + ",,\n\n",
    "empty last column": CLEAN.replace("\n", ",\n"),
    "title": "Survey of towns, 2024\n\n" + CLEAN,
    "title from a spreadsheet": "Survey,,\nExported,2024-05-01,\n" + CLEAN,
    "comments": "# made by hand, in May, 2024\n#\n" + CLEAN,
    "names in a comment": "# " + CLEAN,
    "joined files": CLEAN.replace("Köln", HEADER + "\nKöln"),
    **{
        f"missing as {na}": CLEAN.replace(",,", f",{na},")
        for na in ("NA", "n/a", "-", ".", "None", "#DIV/0!")
    },
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.mark.parametrize("name", VARIATIONS)
def test_a_variation_reads_as_the_clean_file(read, name):
    assert_frame_equal(read(VARIATIONS[name]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{HEADER}\n,kg,n\n{BODY}", "Row 2 .* units"),
        (f"{HEADER}\n,--,--\n{BODY}", "Row 2 .* units"),
        (f"{HEADER}\n,kg,-\n{BODY}", "Row 2 .* units"),
        (CLEAN + "Total,1263,22\n", "Row 6 .* totals"),
        (CLEAN + "Average,421,5.5\n", "Row 6 .* totals"),
        (CLEAN + "\nSource: census,,\n", "Row 7 .* a note"),
    ],
)
def test_a_guess_is_made_aloud(read, content, message):
    with pytest.warns(DataWarning, match=message):
        assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1.5\n-2\n3e2", {"column_1": [1.5, -2, 300]}),
        ("body mass\n1,5\n2,25\n", {"body mass": [1.5, 2.25]}),
        ("mass, g\n1.5\n2\n", {"mass, g": [1.5, 2]}),
        ("1,5\n2\n", {"column_1": [1.5, 2]}),
        ("1.5 2\n3 4\n", {"column_1": [1.5, 3], "column_2": [2, 4]}),
        ("1.5,a\n2.5,a\n", {"column_1": [1.5, 2.5], "column_2": ["a", "a"]}),
        (",y\n0,1.5\n1,2.5\n", {"column_1": [0, 1], "y": [1.5, 2.5]}),
        ('"y" "z"\n"a" 1 2\n"b" 3 4\n', {"column_1": ["a", "b"], "y": [1, 3], "z": [2, 4]}),
        (",0,1\n0,5,6\n1,7,8\n", {"column_1": [0, 1], "0": [5, 7], "1": [6, 8]}),
        (",0\n7,5\n3,2\n", {"column_1": [7, 3], "0": [5, 2]}),
        ("0\n1.5\n2.0\n", {"0": [1.5, 2]}),
        ("0,1\na,5\nb,7\n", {"0": ["a", "b"], "1": [5, 7]}),
        ('"y"\n"1" 1.5\n"2" 4\n', {"column_1": [1, 2], "y": [1.5, 4]}),
        ('"y"\n"4",1\n"9",4\n', {"column_1": [4, 9], "y": [1, 4]}),
        ('"y","z"\n"a",1,2\n"b",3,4\n', {"column_1": ["a", "b"], "y": [1, 3], "z": [2, 4]}),
        ("y,z\n1,1,2\n2,3,4\n3,5,6\n", {"column_1": [1, 2, 3], "y": [1, 3, 5], "z": [2, 4, 6]}),
        ("y\n1,5\n2,25\n3,5\n", {"y": [1.5, 2.25, 3.5]}),
        ("y\n(2,300.25)\n2300.25-\n1,000.5\n", {"y": [-2300.25, -2300.25, 1000.5]}),
        ("y;se\n1;(0.5)\n2;(0.25)\n", {"y": [1, 2], "se": ["(0.5)", "(0.25)"]}),
        ("a;b\n1.250;0,5\n2.500;1\n", {"a": [1250, 2500], "b": [0.5, 1]}),
        ("ok,y\nTRUE,1\nfalse,2\n", {"ok": [True, False], "y": [1, 2]}),
        ("pain,test\nNone,+\nMild,-\n", {"pain": ["None", "Mild"], "test": ["+", "-"]}),
        ("y,size\n1,Low\n2,Average\n", {"y": [1, 2], "size": ["Low", "Average"]}),
        ("size,y\nLow,1\nAverage,5\n", {"size": ["Low", "Average"], "y": [1, 5]}),
        ("id,area\n1_0,10²\n1_1,20\n", {"id": ["1_0", "1_1"], "area": ["10²", "20"]}),
        ('note,y\n"a, ""b""\nc",1\n5" nail,2\n', {"note": ['a, "b"\nc', '5" nail'], "y": [1, 2]}),
    ],
)
def test_layouts(read, content, expected):
    assert read(content).to_dict("list") == expected


@pytest.mark.parametrize(
    ("content", "hint", "options", "first_row"),
    [
        ("town,y\nМосква,1\n".encode("cp1251"), "in line 2", {"encoding": "cp1251"}, ["Москва", 1]),
        ("town,y\nソース表,1\n".encode("cp932"), "encoding=", {"encoding": "cp932"}, ["ソース表", 1]),
        ('a,y\nx,"1,250"\n', "row 2 of column 'y'.*decimal=", {"decimal": "."}, ["x", 1250]),
        ("1,5\n2,25\n", "decimal=.*delimiter=", {"decimal": ","}, [1.5]),
        ("1,5\n2,25\n", "decimal=.*delimiter=", {"delimiter": ","}, [1, 5]),
        ("land,2019,2020\nA,1.5,2\nB,3,4\n", "header=True", {"header": True}, ["A", 1.5, 2]),
        ("0,1\n1.5,2\n3.5,4\n", "header=True", {"header": False}, [0, 1]),
        ("0\n1.5\n2.5\n", "header=True", {"header": True}, [1.5]),
        ("0,1,2\n4,2,1\n3,4,1\n", "header=True", {"header": True}, [4, 2, 1]),
        ("Survey\nmass\n1\n2\n3\n", "skip_rows=1", {"skip_rows": 1}, [1]),
    ],
)  # fmt: skip
def test_an_ambiguity_names_the_option_that_settles_it(read, content, hint, options, first_row):
    with pytest.raises(InputError, match=hint):
        read(content)
    assert read(content, **options).iloc[0].tolist() == first_row


def test_a_lost_field_is_reported(read):
    with pytest.warns(DataWarning, match="fewer than 3 fields, first row 4"):
        read(CLEAN.replace(",,", ","))


def test_na_values_replace_the_usual_spellings(read):
    frame = read("land,y\nNA,-999.0\nZA,2\n", na_values=[-999])
    assert frame.land.tolist() == ["NA", "ZA"]
    assert frame.y.isna().tolist() == [True, False]


def test_an_amount_is_reported_with_its_row_and_column(read):
    frame = read("film,gross\nA,-\nB,$56.7M\nC,12.5\n")
    with pytest.raises(InputError, match=r"column 'gross'.*'\$56.7M' in row 1"):
        Data(frame.gross, missing="drop")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("\n\n", {}, "is empty"),
        (HEADER, {}, "no rows of data"),
        (CLEAN.replace("Köln", "Köln, DE"), {}, "Row 4 .* 4 fields"),
        (CLEAN.replace("Köln", '"Köln'), {}, "quotation mark in row 4"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "Excel"),
        (b"PK\x03\x04cut short", {}, "damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "damaged"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), {}, "'a.csv', 'b.csv', not one table"),
        (b"PAR1\0cut short", {}, "damaged Parquet"),
        (bytes(range(256)), {}, "not valid .* text"),
        ("<!DOCTYPE html>", {}, "HTML"),
        (CLEAN, {"encoding": "klingon"}, "encoding is"),
        (CLEAN, {"encoding": "ascii"}, "not valid ascii"),
        (CLEAN, {"delimiter": ";;"}, "one character"),
        (CLEAN, {"header": 0}, "True or False"),
        (CLEAN, {"sheet": "a"}, "no sheets"),
    ],
)
def test_bad_files_and_options_are_explained(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_a_file_too_large_for_memory_is_refused(read, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(total=900, available=200))
    with pytest.raises(InputError, match="GB of memory"):
        read(CLEAN)


def test_the_unpacked_size_counts(read, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(total=10**6, available=10**5))
    for content in (gzip.compress(text := b"1\n" * 10**5), zipped({"a.csv": text})):
        with pytest.raises(InputError, match="once unpacked, would take"):
            read(content)


def test_a_long_cell_is_read(read):
    limit = csv.field_size_limit()
    assert len(read(f'note,y\n"{"a" * 200_000}",1\nb,2\n').note[0]) == 200_000
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize("word", ["<LOD", "ND", "n.d.", "nil"])
def test_a_value_below_detection_is_not_missing(read, word):
    with pytest.raises(InputError, match=f"has the text '{word}' in row 1"):
        Data(read(f"lead\n1.5\n{word}\n2.5\n3\n"), missing="drop")


def test_words_that_were_read_as_missing_are_quoted(read):
    frame = read("lead,zinc\n1.5,1\nnone,2\n2.5,\n?,4\n5,5\n")
    for build in (Data, lambda frame: Data(frame.lead), lambda frame: Data.from_formula("lead ~ 1", frame)):
        with pytest.raises(InputError, match=r"'lead' \(written as '\?', 'none'\)"):
            build(frame)


numbers = st.floats(allow_nan=False, allow_infinity=False)


@seeded
@given(
    st.lists(st.tuples(numbers, numbers), min_size=1, max_size=6), st.sampled_from([",.", ";,", "\t,", " ."])
)
def test_numbers_are_read_exactly(read, rows, marks):
    delimiter, decimal = marks
    lines = [delimiter.join(f"{value:.17e}".replace(".", decimal) for value in row) for row in rows]
    frame = read("\n".join([f"a{delimiter}b", *lines]))
    assert list(frame.itertuples(index=False, name=None)) == rows


pieces = st.sampled_from([*',;\t |"\n\n\n\r#.-', "# ", "1", "25", "a", "NA", "Total", "é", "\0"])


@seeded
@given(st.binary(max_size=20) | st.lists(pieces, max_size=25).map("".join), st.none() | st.booleans())
def test_any_file_gives_rows_or_an_input_error(read, content, header):
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        assert read(content, header=header).size > 0


def test_decimal_commas_that_count_from_one_are_no_row_names(tmp_path):
    (path := tmp_path / "table.csv").write_text("y;town\n1,5;Bern\n2,25;Graz\n3,5;Linz\n")
    assert read_table(path).y.tolist() == [1.5, 2.25, 3.5]
