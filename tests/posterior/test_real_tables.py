"""Answers with blanks, categories and counts, against plain formulas and against the repeated rows."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

import dppjax
from dppjax import Data, Fit
from tests.synthetic import make_run, parameters, small_run, with_data

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:dppjax", "ignore::dppjax.DppjaxWarning")
BASE = small_run("bivariate").view.data
FRAME = pd.DataFrame({"height": BASE.y[:, 0], "sex": ["f", "m", "m", None] * 6, "mass": BASE.y[:, 1]})
FRAME.loc[[1, 7, 8], "height"] = FRAME.loc[[2, 7, 8], "mass"] = np.nan  # row 7 has nothing left
X = pd.DataFrame(BASE.x, columns=BASE.x_names)


@pytest.fixture(scope="module")
def fit():
    return Fit(make_run("bivariate", data=Data(FRAME, X, missing="marginalize", categorical="sex")))


def terms_of(fit, row):
    """By draw and slot: the joint density of a row's seen cells, and the mean and sd of its height."""
    weights, means, covariances = parameters(fit._run, X.to_numpy()[[row]])
    (height, sex, mass), terms, means = FRAME.loc[row], weights[:, 0], means[:, 0]
    if isinstance(sex, str):
        terms = (
            terms
            * fit._run.draws.parameters["category_shares"].reshape(*terms.shape, 2)[..., int(sex == "m")]
        )
    mean, variance = means[..., 0], covariances[..., 0, 0]
    if not np.isnan(mass):
        terms = terms * stats.norm.pdf(mass, means[..., 1], covariances[..., 1, 1] ** 0.5)
        slope = covariances[..., 0, 1] / covariances[..., 1, 1]
        mean, variance = mean + slope * (mass - means[..., 1]), variance - slope * covariances[..., 0, 1]
    return (
        terms * (1 if np.isnan(height) else stats.norm.pdf(height, mean, variance**0.5)),
        mean,
        variance**0.5,
    )


def test_scores_use_the_seen_cells(fit):
    expected = [np.log(terms_of(fit, row)[0].sum(1).mean()) for row in FRAME.index.drop(7)]
    assert_allclose(fit.lppd().pointwise, expected, rtol=1e-5)
    assert_allclose(fit.log_predictive_density(FRAME.drop(7), X.drop(7)), expected, rtol=1e-5)


@pytest.mark.parametrize("row", [1, 8])
@pytest.mark.parametrize("is_new", [False, True])
def test_a_blank_gets_its_posterior(fit, row, is_new):
    terms, mean, sd = terms_of(fit, row)
    weights = terms / terms.sum() if is_new else terms / terms.sum(1, keepdims=True) / len(terms)
    rows = FRAME.join(X).loc[[row]].drop(columns="height") if is_new else None
    assert fit.impute(rows).height[row] == pytest.approx((weights * mean).sum(), rel=1e-5)

    def cdf(values):
        return (weights * stats.norm.cdf(np.reshape(values, (-1, 1, 1)), mean, sd)).sum((1, 2))

    assert_allclose(cdf([end.height[row] for end in fit.impute_interval(rows, level=0.8)]), [0.1, 0.9], 1e-4)
    draws = fit.impute_draws(0, rows, n_draws=600).height.xs(row, level=1)
    assert stats.kstest(draws, cdf).pvalue > 1e-4


def test_filling_in_keeps_the_table(fit):
    filled = fit.impute()
    assert_frame_equal(filled.astype(object).where(FRAME.notna()), FRAME.astype(object))
    assert filled.isna().any(axis=1).tolist() == (FRAME.index == 7).tolist()
    terms, shares = terms_of(fit, 3)[0], fit._run.draws.parameters["category_shares"][..., 1]
    male = ((terms / terms.sum(1, keepdims=True)) * shares.reshape(terms.shape)).sum(1).mean()
    assert filled.sex[3] == "fm"[round(male)]
    drawn = fit.impute_draws(0, n_draws=400).sex.xs(3, level=1)
    assert abs((drawn == "m").mean() - male) < 4 * 0.025


def test_every_report_takes_such_a_fit(fit, tmp_path):
    assert "with 9 blank cells" in str(fit.summary())
    assert {"share sex[f]", "share sex[m]"} < set(fit.groups().table) & set(fit.clusters())
    assert (fit.groups().labels < 0).tolist() == (fit.partition() < 0).tolist() == (FRAME.index == 7).tolist()
    assert fit.to_arviz()["log_likelihood"]["y"].shape[-1] == 23
    bars = fit.plot_categories().patches
    assert_allclose(
        [bar.get_height() for bar in bars], fit.groups().table[["share sex[f]", "share sex[m]"]].stack()
    )
    fit.plot(), fit.plot_pairs(), plt.close("all")
    fit.save(tmp_path / "fit.nc")
    for again in (dppjax.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert_frame_equal(again.impute(), fit.impute())
        assert dppjax.compare(fit, again).table["difference"].tolist() == [0, 0]


def test_counts_give_the_answers_of_the_repeated_rows():
    base, counts = small_run("both"), np.arange(24) % 4
    y, x, copies = base.view.data.y, base.view.data.x, np.repeat(np.arange(24), counts)
    counted, repeated = (
        Fit(with_data(base, data)) for data in (Data(y, x, counts=counts), Data(y[copies], x[copies]))
    )
    for score in (Fit.lppd, Fit.lpml, Fit.waic):
        assert score(counted) == pytest.approx(score(repeated))
        assert score(counted).standard_error == pytest.approx(score(repeated).standard_error)
    assert counted.squared_error() == pytest.approx(repeated.squared_error())
    assert_allclose(counted.density([10, 14]).mean, repeated.density([10, 14]).mean)
    assert_array_equal(counted.partition()[copies], repeated.partition())
    assert_allclose(counted.clusters(), repeated.clusters())
    assert len(counted.groups().labels) == len(counted.lppd().pointwise) == len(counted.coclustering()) == 24
    assert_allclose(*(one.to_arviz()["log_likelihood"]["y"] for one in (counted, repeated)))


@pytest.mark.slow
def test_intervals_cover_cells_that_were_hidden_at_random():
    rng, truth = np.random.default_rng(0), np.arange(900) % 3
    y = 3 * rng.normal(size=(3, 4))[truth] + rng.normal(size=(900, 4)) @ (np.eye(4) + 0.4)
    hidden = rng.random(y.shape) < 0.2
    data = Data(np.where(hidden, np.nan, y), missing="marginalize")
    fit = dppjax.run_chains(0, data, n_chains=4, n_warmup=300, n_draws=200, progress=False)
    lower, upper = (end.to_numpy() for end in fit.impute_interval())
    covered = ((lower < y) & (y < upper))[hidden & data.kept[:, None]]
    print(f"coverage {covered.mean():.3f} of {len(covered)} cells")
    assert abs(covered.mean() - 0.9) < 4 * np.sqrt(0.09 / len(covered))
