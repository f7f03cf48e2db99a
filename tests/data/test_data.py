import json
import pickle
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dppjax import Data, DataWarning, InputError, load_galaxy
from dppjax.data import check_design

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)
COVARIATES = {"age": [31, 45, 27], "site": ["b", "a", "c"], "ill": [True, False, True]}


def test_galaxy_has_the_values_of_mass():
    y = load_galaxy()
    assert (len(y), y[0], y[77], y[-1]) == (82, 9.172, 26.69, 34.279)


def test_arrays_need_no_slow_import():
    code = "import sys, dppjax; dppjax.Data([1, 2], [[3], [4]]); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"pandas", "formulaic", "pyarrow", "openpyxl"} & set(loaded.split())


@pytest.mark.parametrize(
    "make",
    [list, tuple, np.array, jnp.array, pd.Series, pl.Series, pd.DataFrame, np.ma.array, np.float16, np.uint8,
     lambda v: pd.Series(v, dtype="Int64"), lambda v: np.array(v)[:, None], lambda v: np.array(v, object)],
)  # fmt: skip
def test_every_container_gives_the_same_response(make):
    y = Data(make([3, 1, 2])).y
    assert y.dtype == np.float64
    assert y.tolist() == [3, 1, 2]


@pytest.mark.parametrize("make", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_every_frame_gives_the_same_covariates(make):
    data = Data([1, 2, 3], make(COVARIATES))
    assert data.x_names == ("age", "site[T.b]", "site[T.c]", "ill[T.True]")
    assert data.x.tolist() == [[31, 1, 0, 1], [45, 0, 0, 0], [27, 0, 1, 1]]
    assert data.columns(["site", 0]) == (1, 2, 0)


def test_data_are_copied_and_frozen():
    y = np.array([1.0, 2.0])
    data = Data(y)
    y[0] = 9
    assert data.y[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        data.y[0] = 9


def test_missing_rows_are_counted_or_dropped_in_place():
    frame = pd.DataFrame({"y": [1, None, 3, 4], "g": ["a", "z", None, "b"]}, index=list("pqrs"))
    with pytest.raises(InputError, match=r"2 rows \(rows 'q', 'r'\) of 4.*missing=\"drop\""):
        Data(frame.y, frame[["g"]])
    data = Data(frame.y, frame[["g"]], missing="drop")
    assert data.x_names == ("g[T.b]",)
    assert data.row_labels.tolist() == ["p", "s"]
    assert data.align([7, 8], -1).tolist() == [7, -1, -1, 8]


@pytest.mark.parametrize(
    ("y", "x", "message"),
    [
        ([], None, "empty"),
        (3.0, None, "single value"),
        ("data.csv", None, "read_table"),
        ([[1, 2], [3]], None, "unequal length"),
        ([1, np.inf], None, r"infinite in 1 row \(row 1\)"),
        ([1, 1e200], None, "limit of 1e"),
        ([1j, 2], None, "complex"),
        ({"gross": [1.5, "$56.7M"]}, None, r"column 'gross'.*'\$56.7M' in row 1"),
        (["1.5", "2"], None, "numbers written as text"),
        (pd.to_datetime(["2020-01-01", "2021-01-01"]), None, "dates"),
        ([1, 2], [1, 2, 3], "2 rows but x has 3"),
        ([1, 2], {"size": ["1.5 mm", "2.5 mm"]}, "looks numeric"),
        (pd.Series([1, 2], [0, 1]), pd.Series([1, 2], [1, 0]), "different orders"),
        (np.zeros((3, 20_001)), None, "20,001 columns.*limit is 20,000.*transpose"),
        (np.broadcast_to(0.0, 10_000_001), None, "10,000,001 rows"),
        (np.arange(101), {"id": [f"name {i}" for i in range(101)]}, "101 categories"),
    ],
)
def test_bad_input_is_named(y, x, message):
    with pytest.raises(InputError, match=message):
        Data(y, x)


def test_categories_that_look_like_slips_are_reported():
    with pytest.warns(DataWarning, match="'MALE' and 'male'"):
        Data([1, 2, 3], {"sex": ["male", "MALE", "female"]})


def test_new_rows_are_read_by_name():
    data = Data([1, 2, 3], COVARIATES)
    assert data.encode({"ill": False, "Site": "c", "other": 0, "age": 50}).tolist() == [[50, 0, 1, 0]]
    with pytest.raises(InputError, match="unseen category 'd'"):
        data.encode({**COVARIATES, "site": ["a", "d", "b"]})


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_collinear_columns_are_named_in_any_units(unit):
    a, b, c = np.random.default_rng(0).normal(size=(3, 20))
    check_design(np.column_stack([a * unit, b, c]), "abc", intercept=True)
    with pytest.raises(InputError, match="'d' is collinear with 'a', 'c'"):
        check_design(np.column_stack([a * unit, b, c, a + c + 1]), "abcd", intercept=True)


cells = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3) | st.dates()
vectors = st.lists(cells, max_size=3) | st.lists(st.floats(), min_size=3, max_size=3)
anything = (
    cells
    | vectors
    | st.lists(vectors, max_size=3)
    | st.dictionaries(st.text(max_size=2), vectors, max_size=2)
)


@seeded
@pytest.mark.filterwarnings("ignore::dppjax.DataWarning")
@given(anything, st.none() | anything, st.sampled_from(["error", "drop"]))
def test_any_input_gives_finite_numbers_or_an_input_error(y, x, missing):
    try:
        data = Data(y, x, missing=missing)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite(data.response).all() and np.isfinite(data.x).all()
        assert len(data.x) == data.n == data.kept.sum() > 0


@seeded
@given(
    st.lists(st.tuples(st.none() | st.floats(-1e9, 1e9), st.sampled_from([None, "a", "é", "$"])), max_size=8)
)
def test_dropping_and_saving_keep_every_complete_row(rows):
    rows = [(0.5, "a"), *rows]
    data = Data([y for y, _ in rows], {"g": [g for _, g in rows]}, missing="drop")
    meta, arrays = data.to_record()
    for copy in (Data.from_record(json.loads(json.dumps(meta)), arrays), pickle.loads(pickle.dumps(data))):
        assert copy.align(copy.y.astype(object), None).tolist() == [y if g else None for y, g in rows]
        assert copy.x_names == data.x_names
        assert_array_equal(copy.x, data.x)


def test_a_list_of_masked_rows_has_missing_values():
    rows = np.ma.masked_equal([[1.0, 2], [-9, 3], [4, 5]], -9)
    for y in (list(rows), [[1, 2], rows[1], (4, 5)], list(rows[:, 0])):
        assert Data(y, missing="drop").kept.tolist() == [True, False, True]


BIRDS = pd.DataFrame(
    {
        "sex": ["f", None, "m", None, "m"],
        "mass": [1.0, np.nan, np.nan, 4, 5],
        "age": [1, 2, 3, 4, np.nan],
        "n": [2, 1, 0, 3, 1],
    }
)


def test_blanks_categories_and_counts_by_argument_and_by_formula():
    options = {"missing": "marginalize"}
    for data in (
        Data(BIRDS[["sex", "mass"]], BIRDS[["age"]], categorical=[0], counts=BIRDS.n, **options),
        Data.from_formula("C(sex) + abs(mass) ~ .", BIRDS, counts="n", **options),
    ):
        for own in (data, Data.from_record(*data.to_record())):
            assert own.kept.tolist() == [True, False, True, True, False]
            assert (own.categories, own.counts.tolist(), own.x_names) == (
                {"sex": ("f", "m")},
                [2, 0, 3],
                ("age",),
            )
            np.testing.assert_array_equal(own.y, [1, np.nan, 4])
            for new in ({"mass": [None, 2], "sex": ["m", None]}, [["m", None], [None, 2]]):
                np.testing.assert_array_equal(own.encode_response(new), [[np.nan, 1], [2, np.nan]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Data(BIRDS[["mass", "age"]]), 'missing="drop".*missing="marginalize"'),
        (lambda: Data(BIRDS), r"categorical=\['sex'\]"),
        (lambda: Data.from_formula("n + sex ~ 1", BIRDS), r"C\(...\) on a formula's left"),
        (lambda: Data(BIRDS, categorical=[4]), "positions from 0"),
        (lambda: Data(BIRDS.assign(mass=np.nan)[["mass", "n"]], missing="marginalize"), "blank in every"),
        (lambda: Data([1, 2], counts=[1, -1]), "negative in 1 row.*how many times"),
        (lambda: Data([1, 2], counts=[1, 0.5]), "fractional in 1 row.*cannot be a weight"),
        (lambda: Data([1, 2], counts=[0, 0]), "leaves no data"),
        (lambda: Data([1, 2], counts=[1]), "one number for each"),
        (lambda: Data([1, 2], counts=[1, 1e9]), "the limit"),
    ],
)
def test_a_real_table_is_refused_with_its_remedy(build, message):
    with pytest.raises(InputError, match=message):
        build()
