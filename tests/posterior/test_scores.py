"""Scores against direct sums, arviz-stats and a conjugate model; the ArviZ export; comparisons."""

import pickle

import arviz_stats
import numpy as np
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from dppjax import Data, DppjaxWarning, Fit, InputError, compare
from dppjax.posterior.scores import SCORE_BUDGET, smoothed_loo
from tests.synthetic import KINDS, joint, make_run, memberships, parameters, small_run, with_data, with_draws

# The synthetic draws are no posterior, so their importance ratios may well have heavy tails.
pytestmark = pytest.mark.filterwarnings("ignore:LPML may be too high", "ignore:Estimated shape parameter")


def log_likelihood(run):
    return np.log(joint(run, run.view.response, run.view.x).sum(axis=2))


def one_normal(y, means):
    """Draws of N(mean, 1), cut into pieces that all have that law."""
    run = make_run(data=Data(y), n_chains=4, n_draws=len(means) // 4)
    locations = np.broadcast_to(means.reshape(4, -1, 1, 1), run.draws.parameters["locations"].shape)
    return with_draws(run, locations=locations, covariances=np.ones_like(run.draws.parameters["covariances"]))


@pytest.mark.parametrize("kind", KINDS)
def test_lppd_waic_and_squared_errors(kind):
    run = small_run(kind)
    fit, terms = Fit(run), log_likelihood(run)
    lppd = np.log(np.exp(terms).mean(axis=0))
    assert_allclose(fit.lppd().pointwise, lppd)
    assert fit.lppd().standard_error == pytest.approx(run.view.n * stats.sem(lppd))
    assert fit.waic() == pytest.approx((lppd - terms.var(axis=0, ddof=1)).sum())

    weights, means, _ = parameters(run, run.view.x)
    for residuals, shares in [("predictive", weights), ("component", memberships(run))]:
        fitted = (shares[..., None] * means).sum(axis=2).mean(axis=0)
        assert_allclose(fit.squared_error(residuals), ((run.view.response - fitted) ** 2).sum(axis=0))


@pytest.mark.parametrize("n_draws", [30, 225, 226, 4000])
def test_smoothing_equals_arviz(n_draws):
    terms = -np.random.default_rng(0).exponential(size=(40, n_draws)) * np.linspace(0.6, 1.5, 40)[:, None]
    estimate, pareto_k = smoothed_loo(terms.copy())
    log_weights, expected_k = array_stats.psislw(terms)
    assert_allclose(pareto_k, expected_k, atol=1e-9)
    assert_allclose(estimate, special.logsumexp(log_weights + terms, axis=1), atol=1e-9)


def test_ratios_that_cannot_be_smoothed_keep_the_harmonic_mean():
    terms = np.zeros((3, 100))
    terms[1, :3], terms[2, 0] = -5, -2000
    estimate, pareto_k = smoothed_loo(terms.copy())
    assert_allclose(estimate, np.log(100) - special.logsumexp(-terms, axis=1), atol=1e-12)
    assert_array_equal(pareto_k, [-np.inf, np.inf, np.inf])


def test_lpml_equals_exact_leave_one_out_in_a_conjugate_model():
    rng = np.random.default_rng(0)
    y = rng.normal(size=12).round(1)
    y[3] = y[7]  # equal rows are computed once
    # Under a flat prior, μ | y ~ N(ȳ, 1/n), and y_i | the rest ~ N(their mean, 1 + 1/(n - 1)).
    fit = Fit(one_normal(y, rng.normal(y.mean(), 12**-0.5, 20_000)))
    exact = stats.norm.logpdf(y, (y.sum() - y) / 11, np.sqrt(1 + 1 / 11))
    assert_allclose(fit.lpml().pointwise, exact, atol=0.03)
    assert fit.lpml().pareto_k.max() < 0.5
    assert fit.lppd() > fit.lpml() + 0.3


def test_lpml_names_the_row_that_it_cannot_leave_out():
    rng = np.random.default_rng(0)
    y = rng.normal(size=12)
    y[5] = 30
    fit = Fit(one_normal(y, rng.normal(0, 0.3, 2000)))
    with pytest.warns(DppjaxWarning, match=r"1 row \(row 5\)"):
        fit.lpml()
    assert "(row 5)" in repr(fit.summary(full=True))
    assert "a (1 row), b (1 row)" in repr(compare({"a": fit, "b": fit}))


def test_a_few_wide_rows_are_scored_with_as_many_draws_as_fit_in_memory():
    narrow = make_run(n_chains=4, n_draws=1000)
    shape, d = narrow.draws.log_weights.shape, 50
    wide = with_draws(
        with_data(narrow, Data(np.random.default_rng(0).normal(size=(24, d)))),
        locations=np.broadcast_to(0.0, (*shape, d)),
        covariances=np.broadcast_to(np.eye(d), (*shape, d, d)),
    )
    assert len(SCORE_BUDGET.choose(narrow, None)) == len(SCORE_BUDGET.choose(wide, 4000)) == 4000
    assert 8 * len(SCORE_BUDGET.choose(wide, None)) * wide.draws.n_components.mean() * d**2 < 150e6


def test_a_score_survives_pickling():
    score = Fit(small_run("plain")).lpml()
    again = pickle.loads(pickle.dumps(score))
    assert (again, again.standard_error) == (score, score.standard_error)


@pytest.mark.parametrize("kind", ["both", "bivariate", "process"])
def test_arviz_accepts_the_export(kind):
    run = make_run(kind, n=10, n_chains=4, n_draws=100)
    fit, tree = Fit(run), Fit(run).to_arviz()
    assert_allclose(tree["log_likelihood"]["y"].values.reshape(400, 10), log_likelihood(run))
    assert_array_equal(tree["observed_data"]["y"], run.view.data.y)
    table = arviz_stats.summary(tree, round_to="none")
    assert table.loc["n_clusters", "ess_bulk"] == pytest.approx(fit.diagnostics()["n_clusters"].ess)
    assert np.isfinite(table[["mean", "r_hat"]].to_numpy(float)).all()
    assert_allclose(arviz_stats.loo(tree, reff=1, pointwise=True).elpd_i, fit.lpml().pointwise, atol=0.01)
    assert arviz_stats.loo(tree).n_samples == 400


def test_export_thins_every_group_alike():
    run = make_run(n_chains=8, n_draws=40)
    tree = Fit(run).to_arviz(max_draws=64)
    kept = np.ix_(tree["posterior"]["chain"], tree["posterior"]["draw"])
    assert tree["posterior"]["rho"].shape == (4, 16)
    assert_array_equal(tree["posterior"]["rho"], run.draws.hyperparameters["rho"][kept])
    assert_allclose(tree["log_likelihood"]["y"], log_likelihood(run).reshape(8, 40, -1)[kept])
    assert "log_likelihood" not in Fit(run).to_arviz(log_likelihood=False)


def test_compare_ranks_fits_by_paired_terms():
    good = make_run(n_chains=4, n_draws=400)
    poor = with_draws(
        good, locations=good.draws.parameters["locations"] + 3, n_clusters=np.indices((4, 400))[0] + 1
    )
    comparison = compare({"poor": Fit(poor), "good": Fit(good)})
    table, differences = comparison.table, Fit(poor).lpml().pointwise - Fit(good).lpml().pointwise
    assert list(table.index) == ["good", "poor"]
    assert_allclose(table["difference"], [0, differences.sum()])
    assert_allclose(table["difference_se"], [0, 24 * stats.sem(differences)])
    assert_allclose(table["clusters"], [good.draws.n_clusters.mean(), 2.5])
    assert "NOT CONVERGED: poor." in repr(comparison)
    # Among 24 rows a tiny cluster is a singleton, whose chance is Σ_i p_i Π_{j≠i} (1 - p_j).
    shares = memberships(good)
    singletons = sum(shares[:, i] * np.delete(1 - shares, i, axis=1).prod(axis=1) for i in range(24))
    assert table.loc["good", "tiny_clusters"] == pytest.approx(singletons.sum(axis=1).mean(), abs=0.04)
    assert list(compare(Fit(poor), Fit(good)).table.index) == ["fit 1", "fit 0"]
    assert list(compare([Fit(good), Fit(poor)]).table.index) == ["fit 0", "fit 1"]


def test_compare_refuses_what_it_cannot_compare():
    run = small_run("plain")
    for others, message in [
        ([], "at least two"),
        (["fit.nc"], "type str"),
        ([Fit(with_data(run, Data(run.view.data.y[:-1])))], "shapes"),
        ([Fit(with_data(run, Data(run.view.data.y[::-1])))], "differ in 24 of 24"),
    ]:
        with pytest.raises(InputError, match=message):
            compare(Fit(run), *others)
