import builtins
import json

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dppjax import Data, IndependentNormal, InputError, Model, Slopes, Uniform, run_chains
from dppjax.data import View
from tests.synthetic import filled_in

generator = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "gross": generator.lognormal(size=24),
        "year": generator.uniform(1950, 2010, 24),
        "run time": generator.uniform(80, 180, 24),
        "country": ["US", "UK", "other"] * 8,
        "rank": [1, 2, 3, 4] * 6,
    }
)
SIDES = [
    "year + C(country)",
    "year * country",
    "C(rank) + `run time`",
    "scale(year) + I(year**2)",
    "poly(year, 2) + np.sqrt(rank)",
    "bs(year, df=4)",
    "C(country, contr.treatment('US'))",
    "C(country, contr.sum) + center(year):rank",
]


@pytest.mark.parametrize("side", SIDES)
def test_coding_matches_formulaic_and_survives_saving(side):
    data = Data.from_formula(f"log(gross) ~ {side}", FRAME)
    expected = formulaic.model_matrix(side, FRAME).iloc[:, 1:]
    assert data.x_names == tuple(expected.columns)
    assert_allclose(data.x, expected.to_numpy(float), atol=1e-12)
    assert_allclose(data.y, np.log(FRAME.gross))

    meta, arrays = data.to_record()
    loaded = Data.from_record(json.loads(json.dumps(meta)), arrays)
    # Two rows have other means, knots and categories than the whole, so the fitted ones must be used.
    assert_allclose(loaded.encode(FRAME.iloc[[4, 1]]), data.x[[4, 1]], atol=1e-12)


def test_several_responses_and_the_dot():
    data = Data.from_formula("log(gross) + Year ~ . - country", FRAME)
    assert (data.y_names, data.x_names) == (("log(gross)", "year"), ("run time", "rank"))
    assert Data.from_formula("gross ~ 1", FRAME).x.shape == (24, 0)


def test_only_used_columns_count_as_missing():
    frame = FRAME.assign(year=FRAME.year.mask(FRAME.index == 5), rank=np.nan)
    assert np.flatnonzero(~Data.from_formula("gross ~ year", frame, missing="drop").kept).tolist() == [5]


def test_an_unseen_category_is_named():
    data = Data.from_formula("gross ~ C(country)", FRAME)
    with pytest.raises(InputError, match=r"unseen category 'Peru'.*'UK', 'US', 'other'"):
        data.encode({"country": ["US", "Peru"]})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("gross", "one '~'"),
        ("gross ~ yaer", "Did you mean 'year'"),
        ("log(rank - 1) ~ year", "NaN or infinite in 6 rows"),
        ("country ~ year", "must be numbers"),
        ("gross ~ (year", "cannot be read"),
        ("gross ~ poly(year, 1000000000)", "limit"),
        ("gross ~ I(9**9**9**9 * year)", "NaN or infinite"),
        ("gross ~ (year + rank + country)**999", "1 to 10"),
    ],
)
def test_bad_formulas_are_explained(formula, message):
    with pytest.raises(InputError, match=message):
        Data.from_formula(formula, FRAME)


@pytest.mark.parametrize(
    "code",
    [
        "I(open('marker', 'w'))",
        "{__import__('pathlib').Path('marker').touch()}",
        "np.save('marker', year)",
        "I(year.tofile('marker'))",
        "I([open('marker', 'w') for _ in [1]])",
        "C(year, (lambda: open('marker', 'w'))())",
        "I(f\"{open('marker', 'w')}\")",
        "scale(year, _state=open('marker', 'w'))",
        "`open('marker', 'w')`",
    ],
)
def test_a_saved_formula_cannot_run_code(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    meta, arrays = Data.from_formula("gross ~ year", FRAME).to_record()
    with pytest.raises(InputError, match=r"not allowed|no column"):
        Data.from_record({**meta, "formula": f"gross ~ {code}"}, arrays)
    assert not list(tmp_path.iterdir())


def test_names_and_categories_never_reach_eval(monkeypatch):
    name = "print('name')"
    frame = {"y": [1, 2, 3], name: ["{print(1)}", "b", "b"]}
    Data.from_formula("y ~ .", frame)  # imports may call eval
    monkeypatch.setattr(builtins, "eval", lambda *_, **__: pytest.fail("eval was called"))
    data = Data.from_formula(f"log(y) ~ C(`{name}`)", frame)
    assert data.x.ravel().tolist() == [1, 0, 0]


def test_a_formula_that_was_swapped_in_a_file_is_noticed():
    meta, arrays = Data.from_formula("gross ~ year", FRAME).to_record()
    with pytest.raises(InputError, match="no longer gives"):
        Data.from_record({**meta, "formula": "gross ~ log(year)"}, arrays)


atoms = st.sampled_from(
    ["year", "country", "rank", "`run time`", "0", "1", "2", ".", "'US'", "[1]", "None", ""]
)
operators = st.sampled_from(["+", "-", "*", ":", "/", "**", ",", "==", "|", "~", " "])
functions = st.sampled_from(["", "I", "C", "log", "poly", "bs", "scale", "where", "Q", "contr.sum"])
terms = st.recursive(
    atoms,
    lambda inner: (
        st.builds("{}{}{}".format, inner, operators, inner) | st.builds("{}({})".format, functions, inner)
    ),
    max_leaves=4,
)


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(terms)
def test_any_formula_gives_finite_columns_or_an_input_error(side):
    try:
        data = Data.from_formula(f"gross ~ {side}", FRAME)
    except InputError:
        return
    assert data.x.shape == (24, len(data.x_names))
    assert np.isfinite(data.x).all()


DOCUMENTED = [
    "year:rank", "year * rank", "(year + rank + `run time`)**2", "C(country, contr.sum)", "I(year > 1980)",
    "C(country, contr.treatment('US'))", "log(year) + sqrt(rank) + I(rank**2)", "center(year) + scale(rank)",
    "poly(year, 2)", "bs(year, df=4)", "cr(year, df=4)", "cs(year, df=4)", "cc(year, df=4)", ".",
    "clip(year, 1960, 2000)",
]  # fmt: skip


@pytest.mark.parametrize("side", DOCUMENTED)
def test_a_documented_term_gives_a_usable_design(side):
    data = Data.from_formula(f"log(gross) ~ {side}", FRAME)
    assert np.linalg.matrix_rank(np.corrcoef(data.x.T).reshape(len(data.x_names), -1)) == len(data.x_names)
    assert filled_in(Model(), data).slopes.covariates(View.of(data)) == tuple(range(len(data.x_names)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dppjax.DppjaxWarning")
def test_every_documented_term_is_fitted():
    datasets = [Data.from_formula(f"log(gross) ~ {side}", FRAME) for side in DOCUMENTED]
    model = Model(slopes=Slopes(), locations=IndependentNormal(n_components=Uniform(1, 2)))
    for data in datasets:
        fit = run_chains(
            0, data, model=model, n_chains=2, n_warmup=20, n_draws=20, capacity=2, progress=False
        )
        assert_allclose(fit.predict(FRAME), fit.predict(), atol=1e-9)
        assert abs(fit.predict().mean() - data.y.mean()) < data.y.std()


def test_a_spline_that_the_first_release_saved_keeps_its_columns():
    meta, arrays = Data.from_formula("gross ~ cr(year, df=4, constraints=None)", FRAME).to_record()
    del meta["centres_splines"]
    old = Data.from_record(meta | {"formula": "gross ~ cr(year, df=4)"}, arrays)
    assert_allclose(Data.from_record(*old.to_record()).encode(FRAME).sum(axis=1), 1)
