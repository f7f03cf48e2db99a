"""Subjects with several rows have one label, curves, scores and forecasts."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dppjax as dj
from dppjax.api import _problem
from dppjax.posterior.mixture import Mixture
from tests.exactness.fitting import run

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
FORMULA, SLOPES, NOISE = "y ~ t + (1 + t | id)", np.array([-1.0, 1.5]), 0.3


def visits(n=60, seed=0):
    """Two kinds of curve that start alike, in rows that are shuffled."""
    generator = np.random.default_rng(seed)
    owner = np.repeat(np.arange(n), generator.integers(3, 8, n))
    t, effects = generator.uniform(0, 5, len(owner)), generator.normal(size=(2, n)) * [[1], [0.15]]
    y = (
        100
        + effects[0, owner]
        + (SLOPES[owner % 2] + effects[1, owner]) * t
        + generator.normal(0, NOISE, len(t))
    )
    frame = pd.DataFrame({"id": [f"s{own:03}" for own in owner], "t": t, "y": y, "truth": owner % 2})
    return frame.sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def fit():
    return run(
        dj.Data.from_formula(FORMULA, visits()), None, n_chains=4, n_warmup=150, n_draws=100, capacity=6
    )


def test_each_subject_has_one_label_and_sizes_count_subjects(fit):
    frame, groups = visits(), fit.groups()
    np.testing.assert_array_equal(groups.labels, frame["truth"])
    np.testing.assert_array_equal(fit.partition("vi"), frame["truth"])
    np.testing.assert_array_equal(groups.draws.labels[0], frame["truth"])
    assert groups.subjects["group"].to_dict() == frame.groupby("id")["truth"].first().to_dict()
    assert groups.subjects["rows"].sum() == len(frame) and groups.table["size"].tolist() == [30, 30]
    np.testing.assert_allclose(groups.table["slope t"], SLOPES, atol=0.1)
    curves = groups.means({"t": [0, 4]})
    assert ((curves.lower - 0.2 < 100 + np.outer([0, 4], SLOPES)) & (curves.upper - curves.lower < 1.2)).all()
    np.testing.assert_allclose(curves.mean, 100 + np.outer([0, 4], SLOPES), atol=0.5)
    assert fit.coclustering(np.flatnonzero(frame["id"] == "s000")).min() == 1
    assert "of 60 subjects" in str(fit.summary())


def test_a_subjects_density_is_the_joint_normal_one_of_its_rows(fit):
    new, view = visits(3, seed=1).iloc[2:], fit._run.view
    new = pd.concat([new, pd.DataFrame({"id": ["z"], "t": [2.0], "y": [101.0]})])  # fewer rows than effects
    mixture, expected = Mixture.from_run(fit._run, np.arange(400)), []
    for _, own in new.groupby("id"):
        terms, values = (
            view.subjects.fixed.at(own[["t"]].to_numpy()),
            mixture.laws[0].parameters["curves"][:, 0].mT,
        )
        covariances = terms @ values[..., [[3, 4], [4, 5]]] @ terms.T + values[..., 2, None, None] * np.eye(
            len(own)
        )
        gaps = (own["y"].to_numpy() - values[..., :2] @ terms.T)[..., None]
        squares = (gaps * np.linalg.solve(covariances, gaps)).sum((-2, -1))
        log_densities = -(squares + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2
        expected.append(special.logsumexp(mixture.log_weights + log_densities) - np.log(400))
    np.testing.assert_allclose(fit.log_predictive_density(new, max_draws=400), expected, atol=1e-6)
    assert fit.lpml().pointwise.shape == (60,)
    by_draw = fit.to_arviz().log_likelihood["y"].sum("row")
    np.testing.assert_allclose(by_draw, fit.log_likelihood, atol=0.02)  # the sampler's own, in float32


def test_a_new_subject_gets_a_group_and_a_forecast_from_its_first_rows(fit):
    first = {"t": [0, 1, 2], "y": [102, 103.5, 105]}
    assert fit.groups().probabilities(first)[0, 1] > 0.99
    assert 0.3 < fit.groups().probabilities({"t": [0], "y": [100]})[0, 1] < 0.7
    ahead = fit.forecast(first, {"t": [3, 5]})
    np.testing.assert_allclose(ahead["y"], [106.5, 109.5], atol=0.3)
    new = visits(300, seed=2).sort_values("t")
    is_last = ~new.duplicated("id", keep="last")
    ahead = fit.forecast(new[~is_last], new[is_last])
    assert new["y"][is_last].between(ahead["y lower"], ahead["y upper"]).mean() == pytest.approx(
        0.9, abs=0.06
    )


def test_the_answers_for_single_rows_are_those_of_a_new_subject(fit):
    drawn, at = fit.predict_draws(0, {"t": [4]}, 20_000)[:, 0], {"t": [4]}
    assert fit.predict(at)[0] == pytest.approx(drawn.mean(), abs=0.15)
    np.testing.assert_allclose(
        (drawn[:, None] < fit.predict_quantiles(at, [0.2, 0.8])).mean(0), [0.2, 0.8], atol=0.015
    )
    assert fit.density(106, at).mean == pytest.approx(np.mean(abs(drawn - 106) < 0.5), rel=0.08)
    assert fit.predict().shape == (fit.data.n,) and 0.05 < fit.predictive_check()["p"]["y", "mean"] < 0.95
    assert fit.plot().axes and len(fit.plot_curves().collections[0].get_segments()) == 60
    assert fit.plot_coclustering() and fit.plot_clusters() and fit.plot_quantiles() and fit.plot_conditional()
    assert dj.compare(fit, fit).table["agreement"].min() == 1


def test_it_is_saved_and_extended(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = dj.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.groups().subjects, fit.groups().subjects)
    np.testing.assert_array_equal(*(own.extend(3, progress=False).log_likelihood for own in (fit, loaded)))


def test_the_order_of_the_rows_and_the_spelling_play_no_part():
    frame = visits(12)
    each = [dj.Data.from_formula(FORMULA, own) for own in (frame, frame.sort_values("t"))]
    each += [dj.Data(frame["y"], frame[["t", "id"]], subject="id", random="t")]
    first, *others = (_problem(data, None, "float64") for data in each)
    for other in others:
        assert other.view.subjects.layout == first.view.subjects.layout
        np.testing.assert_allclose(abs(other.view.seen), abs(first.view.seen), atol=1e-6)
    splines = _problem(dj.Data.from_formula("y ~ bs(t, df=4) + (1 + t | id)", frame), None, "float32")
    assert splines.view.subjects.layout[1:3] == (5, 2)
    for simple in (
        dj.Data.from_formula("y ~ t + (0 | id)", frame),
        dj.Data.from_formula("y ~ .", frame, subject="id"),
    ):
        assert _problem(simple, None, "float32").view.subjects.random is None


def test_only_covariates_that_are_constant_in_a_subject_drive_the_weights():
    data = dj.Data.from_formula("y ~ t + truth + (1 | id)", visits(12))
    assert _problem(data, None, "float32").model.weights.columns == (1,)
    with pytest.raises(dj.InputError, match="'t' varies within a subject"):
        dj.run_chains(0, data, model=dj.Model(weights=dj.Softmax(columns="t")))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"ceiling": 103}, "random effects with counts or limits"),
        ("truth ~ t + (1 | id)", {}, "categorical responses"),
        ("y ~ t + (0 + t | id)", {}, "random intercept"),
        ("y ~ t + (1 | id) + (1 | truth)", {}, "subjects once"),
        (FORMULA, {"errors": 0.1}, "cannot have errors"),
        ("y ~ t", {"subject": [None] * len(visits(12))}, "subject is missing"),
    ],
)
def test_what_would_not_be_exact_is_refused(formula, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.run_chains(0, dj.Data.from_formula(formula, visits(12), **options))


@pytest.mark.slow
def test_counts_ceilings_and_blanks_work_together_without_random_effects():
    generator, frame = np.random.default_rng(0), visits()
    frame["y"] = generator.normal(SLOPES[frame["truth"]] * frame["t"], 1)
    frame["calls"] = 1.0 * generator.poisson(np.exp(1 + 0.3 * SLOPES[frame["truth"]] * frame["t"]))
    frame.iloc[:20, -1] = np.nan
    data = dj.Data.from_formula(
        "y + count(calls) ~ t + (0 | id)", frame, ceiling={"y": 4}, missing="marginalize"
    )
    fit = dj.run_chains(0, data, progress=False)
    groups, filled, is_censored = fit.groups(), fit.impute(), frame["y"] > 4
    np.testing.assert_array_equal(groups.labels, frame["truth"])
    np.testing.assert_allclose(
        groups.table[["slope y on t", "slope calls on t"]], np.outer(SLOPES, [1, 0.3]), atol=0.2
    )
    means = 1.5 * frame["t"][is_censored]
    np.testing.assert_allclose(
        filled["y"][is_censored], stats.truncnorm.mean(4 - means, np.inf, means), atol=0.6
    )
    assert not (filled["calls"] % 1).any()
    np.testing.assert_allclose(
        fit.to_arviz().log_likelihood["y"].sum("row").mean(), fit.log_likelihood.mean(), atol=0.05
    )


@pytest.mark.slow
def test_subjects_that_differ_by_degree_are_one_group():
    frame = visits(400).query("truth == 1")
    assert not dj.run_chains(0, dj.Data.from_formula(FORMULA, frame), progress=False).groups().labels.any()
