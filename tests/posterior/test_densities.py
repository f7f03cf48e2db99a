"""Densities, bands and predictions against formulas written out with SciPy."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from dppjax import Data, Fit, InputError
from tests.synthetic import (
    KINDS,
    in_warmup,
    joint,
    make_run,
    parameters,
    relabelled,
    small_run,
    with_data,
    with_draws,
)

WITH_COVARIATES = ("softmax", "slopes", "both", "bivariate")
NEW_X = np.array([[4.0, 5.5], [7.0, 3.0], [4.0, 5.5]])


def points(run):
    grid = np.linspace(6, 20, 9)
    return grid if run.view.d == 1 else np.column_stack([grid, grid + 0.5])


def new_rows(run):
    """What to pass as x, and the rows that it stands for."""
    return (NEW_X, NEW_X) if run.view.data.x_names else (None, np.empty((1, 0)))


def predictive_cdf(run, row, values, column):
    weights, means, covariances = parameters(run, row[None])
    scales = np.sqrt(covariances[..., column, column])
    terms = stats.norm.cdf(np.reshape(values, (-1, 1, 1)), means[:, 0, :, column], scales)
    return (weights[:, 0] * terms).sum(axis=2).mean(axis=1)


def assert_band(mean, lower, upper, values, level):
    assert_allclose(mean, values.mean(axis=0), rtol=1e-8)
    expected = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
    assert_allclose([lower, upper], expected, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_density_averages_over_the_fitted_rows(kind):
    run = small_run(kind)
    values = np.mean([joint(run, points(run), row[None]).sum(axis=2) for row in run.view.x], axis=0)
    density = Fit(run).density(points(run), level=0.8)
    assert_band(density.mean, density.lower, density.upper, values, 0.8)


@pytest.mark.parametrize("kind", WITH_COVARIATES)
def test_conditional_density(kind):
    run = small_run(kind)
    density = Fit(run).density(points(run), NEW_X)
    for i, row in enumerate(NEW_X):
        values = joint(run, points(run), row[None]).sum(axis=2)
        assert_band(density.mean[i], density.lower[i], density.upper[i], values, 0.9)
    assert_allclose(Fit(run).density(points(run), {"age": [7.0], "dose": [3.0]}).mean, density.mean[1])


def test_marginal_is_the_integral_of_the_joint():
    fit, axis = Fit(small_run("bivariate")), np.linspace(2, 24, 111)
    both = fit.density(np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)).mean
    assert_allclose(fit.density(axis, columns="mass").mean, np.trapezoid(both, axis, axis=0), atol=1e-6)
    assert fit.density([[12, 10]], columns=[1, 0]).mean == pytest.approx(both[40, 50])


@pytest.mark.parametrize("kind", KINDS)
def test_default_grid_holds_the_mass(kind):
    density = Fit(small_run(kind)).density(columns=0)
    assert np.trapezoid(density.mean, density.grid) == pytest.approx(1, abs=2e-3)


def test_default_grid_resolves_the_bulk_beside_an_outlier():
    run = make_run(data=Data(np.append(small_run("plain").view.data.y, 1e6)))
    density = Fit(run).density()
    assert density.grid[-1] > 1e6
    assert np.trapezoid(density.mean, density.grid) == pytest.approx(1, abs=0.01)


def test_thinning_many_rows_barely_moves_the_average_density():
    run = make_run("both", n=3000, n_chains=2, n_draws=4)
    exact = [joint(run, y, run.view.x).sum(axis=2).mean() for y in (10.0, 13.0, 16.0)]
    assert_allclose(Fit(run).density([10, 13, 16]).mean, exact, rtol=0.01)


def test_band_is_the_credible_interval_of_a_known_posterior():
    # With μ ~ N(0, 1), the density at 0 is φ(μ), whose quantiles follow from those of |μ|.
    run = make_run(n_chains=4, n_draws=1000)
    draws, means = run.draws, stats.norm.ppf((np.arange(4000) + 0.5) / 4000).reshape(4, 1000, 1, 1)
    run = with_draws(
        run,
        locations=np.broadcast_to(means, draws.parameters["locations"].shape),
        covariances=np.ones_like(draws.parameters["covariances"]),
    )
    density = Fit(run).density(0.0)
    assert density.mean == pytest.approx(stats.norm.pdf(0, scale=np.sqrt(2)), rel=1e-3)
    assert_allclose(
        [density.lower, density.upper], stats.norm.pdf(stats.halfnorm.ppf([0.95, 0.05])), rtol=5e-3
    )


@pytest.mark.parametrize("kind", KINDS)
def test_log_predictive_density(kind):
    run = small_run(kind)
    x, rows = new_rows(run)
    expected = np.log(joint(run, points(run)[:3], rows).sum(axis=2).mean(axis=0))
    assert_allclose(Fit(run).log_predictive_density(points(run)[:3], x), expected, rtol=1e-8)


def test_log_density_does_not_underflow_in_the_tail():
    run = make_run(n_chains=1, n_draws=1)
    _, means, covariances = parameters(run, np.empty((1, 0)))
    terms = run.draws.log_weights + stats.norm.logpdf(1e4, means.ravel(), np.sqrt(covariances.ravel()))
    assert Fit(run).log_predictive_density([1e4]) == pytest.approx(terms.max())


@pytest.mark.parametrize("kind", KINDS)
def test_predicted_mean(kind):
    run = small_run(kind)
    x, rows = new_rows(run)
    weights, means, _ = parameters(run, rows)
    expected = (weights[..., None] * means).sum(axis=2).mean(axis=0).squeeze()
    assert_allclose(Fit(run).predict(x), expected, rtol=1e-8, strict=True)


@pytest.mark.parametrize("kind", KINDS)
def test_quantiles_invert_the_predictive_cdf(kind):
    run, levels = small_run(kind), np.array([1e-6, 0.05, 1 / 3, 0.5, 0.999])
    x, rows = new_rows(run)
    quantiles = Fit(run).predict_quantiles(x, levels).reshape(len(rows), len(levels), run.view.d)
    for i, column in np.ndindex(len(rows), run.view.d):
        assert_allclose(predictive_cdf(run, rows[i], quantiles[i, :, column], column), levels, rtol=1e-5)


def test_quantiles_cross_a_wide_gap():
    run, levels = make_run(gap=1e4), np.linspace(0.02, 0.98, 25)
    quantiles = Fit(run).predict_quantiles(probabilities=levels)
    assert_allclose(predictive_cdf(run, np.empty(0), quantiles, 0), levels, rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_predictive_draws_follow_the_predictive_law(kind):
    run = small_run(kind)
    x, rows = new_rows(run)
    draws = Fit(run).predict_draws(jax.random.key(0), x, 2000).reshape(2000, len(rows), run.view.d)
    for i, column in np.ndindex(min(len(rows), 2), run.view.d):
        uniforms = predictive_cdf(run, rows[i], draws[:, i, column], column)
        assert stats.kstest(uniforms, "uniform").pvalue > 1e-4


def test_predictive_draws_have_the_covariance_and_follow_the_key():
    run, covariance = make_run("bivariate", gap=0), np.array([[1.0, -1.6], [-1.6, 4.0]])
    fit = Fit(
        with_draws(
            run,
            locations=np.zeros_like(run.draws.parameters["locations"]),
            covariances=np.broadcast_to(covariance, run.draws.parameters["covariances"].shape),
        )
    )
    first, same, other = (fit.predict_draws(jax.random.key(seed)) for seed in (0, 0, 1))
    assert first.shape == (1000, 24, 2)
    assert_allclose(np.cov(first.reshape(-1, 2).T), covariance, rtol=0.05)
    assert_array_equal(first, same)
    assert (first != other).all()


def answers(fit):
    return [
        fit.density(points(fit._run)).upper,
        fit.predict(),
        fit.predict_quantiles(),
        fit.predict_draws(jax.random.key(0), n_draws=5),
        fit.waic(),
        fit.squared_error("component"),
        fit.coclustering(),
        fit.partition(),
        fit.partition("vi"),
        fit.certainty(),
        fit.clusters(),
    ]


@pytest.mark.parametrize("kind", KINDS)
def test_answers_ignore_the_labels_of_slots(kind):
    run = small_run(kind)
    assert (relabelled(run).draws.parameters["locations"] != run.draws.parameters["locations"]).any()
    for first, second in zip(answers(Fit(run)), answers(Fit(relabelled(run))), strict=True):
        assert_allclose(first, second, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e9)])
def test_answers_follow_the_units(scale, shift):
    run = small_run("plain")
    moved = with_draws(
        with_data(run, Data(scale * run.view.data.y + shift)),
        locations=scale * run.draws.parameters["locations"].astype(float) + shift,
        covariances=scale**2 * run.draws.parameters["covariances"].astype(float),
    )
    fit, other = Fit(run), Fit(moved)
    assert_allclose(other.density().mean * scale, fit.density().mean, rtol=1e-4)
    assert_allclose((other.predict_quantiles() - shift) / scale, fit.predict_quantiles(), rtol=1e-5)
    assert other.waic() + run.view.n * np.log(scale) == pytest.approx(fit.waic())
    assert_array_equal(other.partition(), fit.partition())


def test_many_draws_and_rows_are_covered_once_by_the_blocks():
    run = make_run("both", n=150, n_chains=2, n_draws=600)
    expected = np.log(joint(run, run.view.data.y, run.view.x).sum(axis=2).mean(axis=0))
    assert_allclose(Fit(run).log_predictive_density(run.view.data.y, run.view.x), expected, rtol=1e-8)


def test_max_draws_spreads_over_the_chains():
    run = small_run("plain")
    middles = replace(run, draws=run.draws.map(lambda a: a[:, 10:11]))
    assert Fit(run).predict(max_draws=3) == pytest.approx(Fit(middles).predict())


def test_named_components_rebuild_the_mixture():
    run = small_run("both")
    parts, row = Fit(run).components, NEW_X[1]
    weights, means, covariances = parameters(run, row[None])
    active = parts.active.reshape(60, -1)
    odds = np.exp(parts.weight_intercepts + parts.weight_slopes @ row).reshape(60, -1)
    assert_allclose(np.nan_to_num(odds / np.nansum(odds, axis=1)[:, None]), weights[:, 0], rtol=1e-6)
    assert_allclose((parts.intercepts + parts.slopes @ row)[parts.active], means[:, 0, :, 0][active])
    assert_array_equal(parts.variances[parts.active], covariances[..., 0, 0][active])
    assert np.isnan(parts.locations[~parts.active]).all()
    assert Fit(small_run("plain")).components.slopes is None


@pytest.mark.parametrize(
    ("kind", "call", "message"),
    [
        ("plain", lambda fit: fit.density(level=90), "between 0 and 1"),
        ("plain", lambda fit: fit.density([1, np.nan]), "missing or infinite"),
        ("plain", lambda fit: fit.density(["a"]), "not an array of numbers"),
        ("plain", lambda fit: fit.density(x=[1]), "without covariates"),
        ("plain", lambda fit: fit.predict(max_draws=0), "max_draws"),
        ("plain", lambda fit: fit.predict_quantiles(probabilities=[5, 95]), "between 0 and 1"),
        ("plain", lambda fit: fit.predict_draws(0.5), "key"),
        ("plain", lambda fit: fit.predict_draws(jax.random.key(0), n_draws=10**9), "GB"),
        ("plain", lambda fit: fit.extend(0), "n_draws"),
        ("both", lambda fit: fit.log_predictive_density([1.0]), "age, dose"),
        ("both", lambda fit: fit.log_predictive_density([1.0, 2.0], NEW_X), "2 rows but x has 3"),
        ("bivariate", lambda fit: fit.density([1, 2, 3]), "last axis"),
        ("bivariate", lambda fit: fit.density(columns="width"), "height"),
        ("bivariate", lambda fit: fit.density(columns=[0, "height"]), "each once"),
    ],
)
def test_bad_arguments(kind, call, message):
    with pytest.raises(InputError, match=message):
        call(Fit(small_run(kind)))


@pytest.mark.parametrize(
    "method",
    [name for name in vars(Fit) if name.startswith(("plot", "posterior_"))]
    + ["density", "predict", "partition", "coclustering", "lpml", "diagnostics", "summary", "to_arviz"],
)
def test_a_fit_without_draws_says_to_resume(method):
    with pytest.raises(InputError, match="resume"):
        getattr(Fit(in_warmup(small_run("bivariate"))), method)()
