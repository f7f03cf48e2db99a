"""Columns that would make groups which the data do not have."""

import numpy as np
import pandas as pd
import pytest

from dppjax import Data, DataWarning, InputError, Model, machine
from tests.synthetic import filled_in

pytestmark = pytest.mark.filterwarnings("error::dppjax.DataWarning")
GROUP = np.arange(200) // 100


def table(seed=0):
    return pd.DataFrame(
        np.random.default_rng(seed).normal(size=(200, 2)) + 5 * GROUP[:, None], columns=[*"ab"]
    )


def check(frame, **options):
    filled_in(Model(), Data(frame, **options))


@pytest.mark.parametrize("n_rows", [1, 2, 4, 5, 6, 9, 10, 60, 190])
@pytest.mark.parametrize(("code", "scale"), [(-999, 1), (-999, 100), (9999, 1), (-99, 10)])
def test_a_code_is_quoted_at_any_share(n_rows, code, scale):
    frame = scale * table()
    frame.loc[np.random.default_rng(1).permutation(200)[:n_rows], "a"] = code
    with pytest.warns(DataWarning, match=rf"\ba\b.*{code}\b"):
        check(frame)


@pytest.mark.parametrize(
    ("column", "quoted"),
    [
        (np.r_[[-999] * 4, [-998] * 3, [777] * 2, table().a[9:]], "-999 or -998 or 777"),
        (np.r_[[99] * 6, 1 + np.arange(194) % 5], "99 in 3%"),
        (np.r_[[0] * 6, table().a[6:]], "0 in 3%"),
    ],
)
def test_other_codes_are_quoted(column, quoted):
    with pytest.warns(DataWarning, match=f"a is exactly {quoted}"):
        check(table().assign(a=column))


def test_a_code_in_a_covariate_is_quoted():
    with pytest.warns(DataWarning, match="b is exactly -999"):
        check(table().a, x=table()[["b"]].mask(np.arange(200)[:, None] < 6, -999))


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("subject", 1001 + 1000 * GROUP + np.arange(200) % 100),
        ("subject", 10 * (np.arange(200) // 4)),
        ("subject", np.random.default_rng(0).choice(600, 200, replace=False)),
        ("patient_id", np.random.default_rng(0).choice(10**7, 200, replace=False)),
    ],
)
def test_an_identifier_is_named(name, column):
    with pytest.warns(DataWarning, match=f"{name} looks like an identifier"):
        check(table().assign(**{name: column}))


@pytest.mark.parametrize("order", [["town", "region"], ["region", "town"]])
def test_a_category_that_follows_from_another_names_both(order):
    town = np.random.default_rng(1).integers(8, size=200)
    frame = table().assign(town=town, region=np.where(np.arange(200) < 2, 1 - town // 4, town // 4))
    frame.loc[5:9, "town"] = np.nan
    with pytest.warns(DataWarning, match="'region' follows from 'town'"):
        check(frame[["a", "b", *order]], categorical=order, missing="marginalize")


def test_a_category_that_is_cut_from_a_number_names_both():
    with pytest.warns(DataWarning, match="'band' follows from 'a'"):
        check(table().assign(band=table().a > 5), categorical="band")


def test_ordinary_columns_get_no_warning():
    for seed in range(40):
        rng, frame = np.random.default_rng(seed), table(seed)
        numbers = {
            "rounded": frame.a.round(1) + rng.integers(2, size=200),
            "whole": rng.normal(1000, 10 ** rng.uniform(0.5, 4), 200).round(),
            "rating": rng.integers(1, 10, size=200),
            "visits": rng.poisson(3, 200),
        }
        levels = {
            "truth": GROUP,
            "clue": GROUP ^ (rng.random(200) < 0.15),
            "site": rng.integers(90, size=200),
        }
        check(frame.assign(**numbers, **levels), categorical=list(levels))


@pytest.mark.parametrize(("memory", "expected"), [(16e9, pytest.raises), (1e15, pytest.warns)])
def test_a_huge_count_on_a_row_with_a_blank_is_named(monkeypatch, memory, expected):
    monkeypatch.setattr(machine, "memory", lambda: (memory, memory))
    monkeypatch.setattr(machine, "n_cores", lambda: 2)
    frame = table()
    frame.loc[3] = np.nan, frame.b[3]
    monkeypatch.setattr("dppjax.model.defaults.warn_of_columns", lambda *_: None)  # it is a spike too
    with expected(InputError if expected is pytest.raises else DataWarning, match="Row 3 .* 9,000,000"):
        check(frame, counts=np.where(np.arange(200) == 3, 9_000_000, 1), missing="marginalize")


@pytest.mark.parametrize(
    ("scale", "code"), [((1, 6), 9), ((1, 6), 8), ((1, 8), 9), ((0, 11), 98), ((1, 5), -1)]
)
@pytest.mark.parametrize("ordinal", [None, [0, 1]])
def test_a_code_for_no_answer_among_ratings_is_quoted(scale, code, ordinal):
    ratings = np.random.default_rng(0).integers(*scale, (300, 2))
    check(ratings, ordinal=ordinal)
    ratings[:15, 0] = code
    with pytest.warns(DataWarning, match=f"exactly {code} in 5%"):
        check(ratings, ordinal=ordinal)


def test_the_tail_of_a_count_is_no_code():
    for seed in range(100):
        check(np.random.default_rng(seed).poisson(2 + seed % 3, 300))


def test_the_indicators_of_one_answer_are_named():
    answers = pd.DataFrame(np.random.default_rng(0).choice([*"xyz"], (300, 2)), columns=[*"ab"])
    dummies = pd.get_dummies(answers).iloc[:, [0, 3, 1, 4, 2, 5]]
    with pytest.raises(InputError, match="Exactly one of 'a_x', 'a_y', 'a_z'"):
        check(dummies, categorical=list(dummies))
    with pytest.warns(DataWarning, match="'[ab]_y', '[ab]_z' are never true together"):
        check(fewer := pd.get_dummies(answers, drop_first=True), categorical=list(fewer))
    check(np.random.default_rng(0).random((300, 20)) < 0.03, categorical=range(20))


def test_a_measurement_that_is_passed_as_counts_is_remarked():
    with pytest.warns(DataWarning, match="counts is 0 in 81% of the rows.*how many times"):
        Data(table(), counts=2 * (np.arange(200) >= 162))


@pytest.mark.parametrize("decimals", [1, 8])
@pytest.mark.parametrize("times", [3, np.where(np.arange(100) < 30, 4, 1)])
def test_copies_of_rows_are_remarked(times, decimals):
    rows = np.random.default_rng(0).normal(size=(100, 3)).round(decimals)
    with pytest.warns(DataWarning, match="Rows repeat: the .* are copies of 100"):
        check(np.repeat(rows, times, axis=0))


@pytest.mark.parametrize("d", [1, 2, 4, 6])
@pytest.mark.parametrize("step", [0.03, 0.3, 1])
def test_rows_that_rounding_repeats_are_no_copies(d, step):
    check(step * np.round(np.random.default_rng(0).normal(size=(1000, d)) / step))


def test_a_total_beside_its_parts_gets_a_floor_of_noise():
    frame = table().assign(total=lambda own: own.a + own.b, other=table(1).a)
    resolution = filled_in(Model(), Data(frame)).resolution
    np.testing.assert_allclose(resolution / np.sqrt(12) / frame.std(), [0.1, 0.1, 0.1, 0], atol=0.002)
