"""Limits, ratings and errors, as users give them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dppjax as dj
from dppjax.data import View
from tests.synthetic import filled_in, make_run

nan, inf = np.nan, np.inf
FRAME = pd.DataFrame({"lead": [0.2, 0.5, 3, 8], "zinc": [1, 4, 9, 12.0]}, index=[*"abcd"])
WORDS = pd.Categorical(["low", "high", None, "low"], ["low", "middling", "high"], ordered=True)


def intervals(data, new=None):
    observed = (
        View.of(data).observed
        if new is None
        else type(View.of(data).observed).of(data._see(new, True), data.d, 0)
    )
    return np.stack([observed.y + observed.below, observed.y + observed.above], -1)


@pytest.mark.parametrize(
    "floor",
    [
        0.5,
        {"lead": 0.5},
        [0.5, nan],
        pd.Series({"lead": 0.5}),
        FRAME.assign(lead=0.5, zinc=nan),
        np.tile([0.5, -inf], (4, 1)),
        {"Lead": [0.5, 0.5, nan, 0.1], "zinc": None},
    ],
)
def test_a_cell_at_or_past_its_limit_is_censored_there(floor):
    data = dj.Data(FRAME, floor=floor, ceiling={"zinc": 9})
    for own in data, pickle.loads(pickle.dumps(data)):
        np.testing.assert_array_equal(intervals(own)[:, 0], [[-inf, 0.5], [-inf, 0.5], [3, 3], [8, 8]])
        np.testing.assert_array_equal(intervals(own)[:, 1], [[1, 1], [4, 4], [9, inf], [9, inf]])
        np.testing.assert_array_equal(intervals(own, {"zinc": [20]})[0, 1], [9, inf])


@pytest.mark.parametrize("text", ["a;b\n<0,5;1\n2,25;2\nNA;3\n>= 7;4\n", "a,b\n≤0.5,1\n2.25,2\n,3\n>7,4\n"])
def test_a_file_may_write_its_limits(text, tmp_path):
    (tmp_path / "lab.csv").write_text(text, "utf-8")
    data = dj.Data(dj.read_table(tmp_path / "lab.csv"), missing="drop")
    np.testing.assert_array_equal(intervals(data)[:, 0], [[-inf, 0.5], [2.25, 2.25], [7, inf]])


def test_a_formula_carries_a_limit_to_its_own_scale_and_side():
    frame = FRAME.assign(lead=[0, 0.5, 3, 8], zinc=["<2", "4", "8", "16"])
    data = dj.Data.from_formula("log(lead) + I(1 / zinc) ~ 1", frame, floor={"lead": 0.5})
    for own in data, pickle.loads(pickle.dumps(data)):
        np.testing.assert_allclose(intervals(own)[0], [[-inf, np.log(0.5)], [0.5, inf]])
        np.testing.assert_allclose(
            intervals(own, {"lead": [0.1], "zinc": [4]})[0], [[-inf, np.log(0.5)], [0.25, 0.25]]
        )
        np.testing.assert_allclose(intervals(own, [[-5, 0.25]])[0], [[-inf, np.log(0.5)], [0.25, 0.25]])


def test_auto_finds_the_piles_and_the_warning_names_it():
    values = np.random.default_rng(0).normal(size=(300, 3))
    frame = pd.DataFrame(
        {"a": values[:, 0].clip(-1), "b": values[:, 1].clip(max=1), "c": values[:, 2].round(1)}
    )
    with pytest.warns(dj.DataWarning) as caught:
        filled_in(dj.Model(), dj.Data(frame))
    assert """pass floor={'a': -1}, or floor="auto\"""" in str(caught[0].message)
    assert "ceiling={'b': 1}" in str(caught[1].message)
    data = dj.Data(frame, floor="auto", ceiling="auto")
    np.testing.assert_array_equal(View.of(data).observed.is_interval, frame == [-1, 1, nan])
    assert filled_in(dj.Model(), data).resolution == pytest.approx((0, 0, 0.1))  # and it does not warn


def test_a_rating_has_its_share_of_a_normal_law():
    frame = {"uneven": [0, 1, 3.5, 3.5], "word": WORDS}
    data = dj.Data(frame, ordinal=["uneven", 1], missing="marginalize", counts=[1, 2, 0, 1])
    quartile = 1.75 * stats.norm.ppf(3 / 4) / stats.norm.ppf(7 / 8)
    unused = stats.norm.ppf(2.5 / 4.5) / stats.norm.ppf(3.5 / 4.5)  # it counts half a row
    for own in data, pickle.loads(pickle.dumps(data)):
        np.testing.assert_allclose(
            intervals(own)[:3, 0] - 1.75, [[-inf, -quartile], [-quartile, quartile], [quartile, inf]]
        )
        np.testing.assert_allclose(
            intervals(own, {"word": ["middling", "high"]})[:, 1] - 2, [[-unused, unused], [unused, inf]]
        )


def test_ratings_come_back_as_they_were_given():
    data = dj.Data(
        pd.DataFrame({"height": [10, 13, 16, 11.0], "word": WORDS}),
        {"age": [1, 2, 3, 4], "dose": [1, 0, 0, 1]},
        ordinal="word",
        missing="marginalize",
    )
    filled = dj.Fit(make_run("bivariate", data=data)).impute()["word"]
    assert filled.dtype == WORDS.dtype and filled.tolist() == ["low", "high", "high", "low"]


@pytest.mark.parametrize(
    "errors",
    [
        np.tile([0.5, 0], (4, 1)),
        {"lead": 0.5},
        pd.DataFrame({"sig_lead": 0.5, "sig_zinc": 0}, FRAME.index),
        pd.DataFrame({"zinc": 0, "lead": 0.5}, FRAME.index),
        np.tile(np.diag([0.25, 0]), (4, 1, 1)),
    ],
)
def test_errors_become_each_kept_rows_covariance(errors):
    data = dj.Data(FRAME.mask(FRAME == 3), errors=errors, missing="drop")
    for own in data, pickle.loads(pickle.dumps(data)):
        np.testing.assert_array_equal(View.of(own).observed.errors, np.tile(np.diag([0.25, 0]), (3, 1, 1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"floor": 2, "ceiling": {"zinc": 1}}, "floor is not below ceiling for y column 'zinc'"),
        ({"floor": "least"}, 'Pass numbers, or "auto"'),
        ({"floor": {"tin": 1}}, "tin"),
        ({"floor": [1, 2, 3]}, r"shape \(3,\)"),
        ({"floor": {"lead": [1, 2]}}, "one for each of the 4 rows"),
        ({"floor": FRAME[::-1]}, "different orders"),
        ({"floor": {"lead": 1}, "ordinal": "lead"}, "numeric and not ordinal"),
        ({"ordinal": "lead", "categorical": "lead"}, "both ordinal and categorical"),
        ({"ordinal": 7}, "ordinal has 7"),
        ({"errors": {"zinc": [1, -1, 1, 1]}}, "negative in 1 row .row 'b'"),
        ({"errors": {"zinc": [1, nan, 1, 1]}}, "missing or infinite in 1 row .row 'b'"),
        ({"errors": np.tile([[1, 2], [2, 1]], (4, 1, 1))}, "not a covariance matrix"),
        ({"errors": np.tile([[1, 0.5], [0, 1]], (4, 1, 1))}, "not symmetric"),
        ({"errors": np.ones((4, 3, 3))}, r"pass \(4, 2, 2\)"),
        ({"errors": 1, "floor": 1}, "errors cannot be combined with ratings or with cells beyond a limit"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.Data(FRAME, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dj.Data(["low", "high"], ordinal=0), "its text has no order"),
        (lambda: dj.Data([1, 1], ordinal=0), "ratings take 2 to 100"),
        (lambda: dj.Data(["<1,500", "2"]), "has the text '<1,500'"),
        (lambda: dj.Data(["<1", "2", "trace"]), "has the text 'trace'"),
        (lambda: dj.Data.from_formula("log(lead) ~ 1", FRAME, ordinal="lead"), "write it as it is"),
        (
            lambda: dj.Data.from_formula("I(a - b) ~ 1", {"a": ["<1", "2"], "b": ["<1", "2"]}),
            "nothing is known",
        ),
        (lambda: dj.Data(FRAME)._see(dj.Data(FRAME["lead"])), "from the same columns"),
        (lambda: dj.StudentT(0.5), "pass 1 or more"),
        (lambda: dj.Model(family="t"), r"StudentT\(df=4\)"),
        (
            lambda: filled_in(dj.Model(family=dj.StudentT()), dj.Data(FRAME, errors=1)),
            "cannot be combined with errors",
        ),
        (
            lambda: filled_in(dj.Model(locations=dj.PowerExponential()), dj.Data(FRAME, categorical=[0, 1])),
            "a DPP",
        ),
    ],
)
def test_other_refusals_name_the_cause(make, message):
    with pytest.raises(dj.InputError, match=message):
        make()


@pytest.mark.parametrize("options", [{"ordinal": 0}, {"errors": 0.5}])
def test_a_code_for_a_missing_value_is_still_noticed(options):
    with pytest.warns(dj.DataWarning, match="exactly 99"):
        filled_in(dj.Model(), dj.Data([*range(1, 6)] * 4 + [1, 99, 99], **options))


@pytest.mark.parametrize("word", ["ND", "n.d.", "<LOD", "< loq", "BDL", "Not detected"])
def test_a_word_for_a_low_value_is_censored_at_the_stated_floor(word):
    frame, expected = (
        pd.DataFrame({"lead": [word, "<0.2", 3.5, 8]}),
        [[-inf, 0.5], [-inf, 0.2], [3.5, 3.5], [8, 8]],
    )
    data = dj.Data(frame, floor=0.5)
    np.testing.assert_array_equal(intervals(data)[:, 0], expected)
    np.testing.assert_array_equal(intervals(data, frame)[:, 0], expected)
    np.testing.assert_array_equal(intervals(pickle.loads(pickle.dumps(data))), intervals(data))
    np.testing.assert_allclose(dj.Data.from_formula("log(lead) ~ 1", frame, floor=0.5).y[0], np.log(0.5))
    with pytest.raises(dj.InputError, match=r"in row 0, which does not say.*floor=\{'lead'"):
        dj.Data(frame)


def test_such_words_serve_a_ceiling_and_an_automatic_floor():
    data = dj.Data({"lead": ["ND", "0,7", "3,5", ">ULOQ"]}, floor="auto", ceiling=10)
    np.testing.assert_array_equal(intervals(data)[[0, 3], 0], [[-inf, 0.7], [10, inf]])


@pytest.mark.parametrize("form", [dict, pd.DataFrame, lambda own: pd.DataFrame(own).to_numpy()])
def test_true_marks_a_cell_that_holds_its_own_limit(form):
    marks = {"lead": [True, True, False, False], "zinc": [False] * 4}
    found = intervals(dj.Data(FRAME.reset_index(drop=True), floor=form(marks)))
    np.testing.assert_array_equal(found[:, 0], [[-inf, 0.2], [-inf, 0.5], [3, 3], [8, 8]])
    assert np.isfinite(found[:, 1]).all()


def test_other_truth_values_are_not_taken_for_numbers():
    for options in ({"floor": True}, {"errors": FRAME > 1}):
        with pytest.raises(dj.InputError, match="True or False"):
            dj.Data(FRAME, **options)
    with pytest.warns(dj.DataWarning, match="If 1 marks a censored cell"):
        dj.Data(FRAME.zinc, floor=[1, 0, 0, 1])


def test_a_cell_with_a_huge_error_sets_no_default():
    y = 100 + np.random.default_rng(0).normal(size=(300, 2))
    is_lost = (np.arange(300) < 30)[:, None] & [True, False]
    noisy = dj.Data(np.where(is_lost, 0, y), errors=np.where(is_lost, 1e6, 0.1))
    blank = dj.Data(np.where(is_lost, nan, y), errors=0.1, missing="marginalize")
    assert filled_in(dj.Model(), noisy) == filled_in(dj.Model(), blank)
