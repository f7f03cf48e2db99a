"""Answers that are frames can be put back into the user's own, and new rows are read whole."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_index_equal, assert_series_equal

import dppjax
from dppjax.data.template import Template
from tests.synthetic import fit_of, make_run, with_draws

pytestmark = [
    pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning", "error::dppjax.DataWarning"),
    pytest.mark.usefixtures("no_subsamples"),
]
N = 40
PARTS = [(20, [0, 0], np.eye(2)), (20, [10, 10], np.eye(2))]
GROUP = np.arange(N) % 2
DAYS = pd.date_range("2024-03-20", periods=N, name="day")
INDEXES = {
    "from 1": pd.RangeIndex(1, N + 1),
    "shuffled": pd.Index(np.random.default_rng(0).permutation(N), dtype="uint16", name="id"),
    "text": pd.Index([f"{i:03}" for i in range(N)]),
    "mixed": pd.Index([*range(N - 2), "x", 0.5], dtype=object),
    "days": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "dates": pd.Index([datetime.date(2024, 1, 1) + datetime.timedelta(i) for i in range(N)]),
    "months": pd.period_range("2020-01", periods=N, freq="M"),
    "durations": DAYS - DAYS[0],
    "bins": pd.interval_range(0, N),
    "categories": pd.CategoricalIndex(range(N), range(N, -1, -1), ordered=True),
    "levels": pd.MultiIndex.from_product([["x", "y"], DAYS[: N // 2]], names=["site", "day"]),
}


def table():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 2)) + 10 * GROUP[:, None], columns=[*"ab"])
    frame.iloc[2], frame.iloc[5:12, 1] = np.nan, np.nan
    return frame


def fitted(frame, **options):
    fit = fit_of(PARTS, frame, missing="marginalize", **options)
    others = make_run(n_chains=4, n_draws=10, data=fit.data).draws.parameters
    shares = {name: own[:, :, :2] for name, own in others.items() if name == "category_shares"}
    return dppjax.Fit(with_draws(fit._run, **shares))


def and_reloaded(fit, folder):
    fit.save(folder / "fit.nc")
    return fit, dppjax.load(folder / "fit.nc")


@pytest.mark.parametrize("kind", INDEXES)
def test_fills_land_in_their_own_rows(kind, tmp_path):
    frame = table().set_axis(INDEXES[kind])
    for fit in and_reloaded(fitted(frame), tmp_path):
        for answer in (fit.impute(), *fit.impute_interval(), fit.impute(frame)):
            assert_index_equal(answer.index, frame.index)
        assert_allclose(frame.fillna(fit.impute()).b.iloc[5:12], 10 * GROUP[5:12], atol=1)
        assert list(fit.impute_draws(0, n_draws=2).loc[1].index) == list(frame.index)


def test_an_earlier_formats_fit_has_no_label_for_a_dropped_row():
    fit = fitted(table().set_axis(INDEXES["from 1"]))
    vars(fit.data)["_source"] = replace(fit.data._source, template=Template())
    assert list(fit.impute().index) == [1, 2, None, *range(4, N + 1)]


def test_new_rows_keep_their_digits_after_a_fit_of_float32():
    assert fitted(table().astype("float32")).impute({"a": 0.1}).a[0] == 0.1


@pytest.mark.parametrize(
    "dtype",
    [pd.CategoricalDtype(["low", "unused", "high"], ordered=True), "string", object, "boolean", "Int8"],
    ids=str,
)
@pytest.mark.parametrize("numbers", ["float32", "Float64", "Int64"])
def test_dtypes_are_kept(dtype, numbers, tmp_path):
    frame = table().round().astype(numbers)
    levels = np.array([False, True] if dtype in ("boolean", "Int8") else ["low", "high"])
    frame["kind"] = pd.Series(levels[GROUP]).astype(dtype).mask(np.arange(N) % 7 == 2)
    for fit in and_reloaded(fitted(frame, categorical="kind"), tmp_path):
        for answer in (fit.impute(), fit.impute(frame), fit.impute_draws(0, n_draws=2)):
            assert_series_equal(answer.dtypes, frame.dtypes)
        assert frame.fillna(fit.impute()).isna().sum().tolist() == [1, 1, 1]
        assert fit.predict_draws(0, n_draws=3, frame=True).kind.dtype == frame.kind.dtype
        lower, upper = fit.impute_interval()
        assert_series_equal(lower.dtypes, frame.dtypes[:2])
        assert (lower.b[5:12] < upper.b[5:12]).all()


def test_a_prediction_is_not_rounded_because_the_fitted_column_was_whole():
    fit = fitted(table().dropna().round().astype(int))
    assert fit.impute().b.dtype == int
    assert fit.impute({"a": 10}).b[0] % 1 != 0


def test_records_have_the_keys_of_all_of_them():
    records = [{"a": 10}, {"a": 15, "b": 12.5}]
    assert fitted(table()).impute(records).b.tolist() == [pytest.approx(10, abs=1), 12.5]
    assert dppjax.Data(records, missing="marginalize").y_names == ("a", "b")


def test_records_are_on_the_scale_of_frames():
    data = dppjax.Data.from_formula("log(y) ~ 1", {"y": [1.0, 2.0]})
    assert data.encode_response([{"y": np.e}]).tolist() == [[1]]


@pytest.mark.parametrize("rows", [{"a": 10, "b_mm": 3}, [{"a": 1, "b": 2}, {"a": 10, "b_mm": 3}]])
def test_a_misspelt_column_gets_a_warning(rows):
    fit = fitted(table())
    for answer in (fit.impute, fit.groups().probabilities):
        with pytest.warns(dppjax.DataWarning, match="'b_mm' was not used, and 'b' counts as blank"):
            answer(rows)


def test_other_columns_get_none():
    fit = fitted(table())
    fit.impute({"a": 10, "id": 3, "when": datetime.date.today()})
    fit.impute(table().assign(b_sd=1.0))


def test_a_fit_of_complete_rows_takes_blanks_in_new_ones():
    fit, rows = fit_of(PARTS, table().dropna()), {"a": [0, np.nan], "b": [np.nan, 10]}
    assert_allclose(fit.groups().probabilities(rows), np.eye(2), atol=1e-6)
    assert_allclose(fit.cluster_probabilities(rows), np.eye(2), atol=1e-6)
    assert_allclose(fit.groups().probabilities({"b": [0, 10]}), np.eye(2), atol=1e-6)
    assert np.exp(fit.log_predictive_density(rows)[0]) == pytest.approx(fit.density([0], columns="a").mean[0])
    with pytest.raises(dppjax.InputError, match="in every response of 1 row"):
        fit.log_predictive_density([[np.nan, np.nan]])
