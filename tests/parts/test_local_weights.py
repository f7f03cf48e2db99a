"""Weights that are local in x: their prior, their answers and their posterior, from the definitions."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import dppjax as dj
from dppjax.api import _problem
from tests.exactness.fitting import assert_count_law, assert_mean, run
from tests.exactness.prior import draw_mixtures
from tests.synthetic import make_run, with_draws

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.DppjaxWarning")
GENERATOR = np.random.default_rng(0)
Y = GENERATOR.normal(size=40)
X = np.column_stack([GENERATOR.poisson(3, 40), GENERATOR.lognormal(size=40), GENERATOR.random(40) < 0.3])


def ranks(fitted, x):
    middles = (2 * stats.rankdata(fitted, axis=0) - 1) / len(fitted) - 1
    columns = zip(x.T, np.sort(fitted, 0).T, np.sort(middles, 0).T, strict=True)
    return np.column_stack([np.interp(*own) for own in columns])


def terms(fitted, x, pairs):
    u = ranks(fitted, x)
    return np.column_stack([np.ones(len(x)), u, *(u[:, i] * u[:, j] for i, j in pairs)])


def prior_covariance(full, n_linear, g):
    """Of a log odds at the rows, from the projections on the linear terms and on all."""
    linear, both = (own @ np.linalg.pinv(own, rcond=1e-9) for own in (full[:, :n_linear], full))
    curved = both - linear
    return g * (linear + 0.05 * np.trace(linear) / max(np.trace(curved), 1) * curved)


def design(x, columns=None, **options):
    data = dj.Data(Y[: len(x)], x, **options)
    model = dj.Model(weights=dj.Softmax(7, local=True, columns=columns))
    return _problem(data, model, "float64").target.units.design.T


@pytest.mark.parametrize(
    ("x", "pairs"),
    [
        (X, [(0, 0), (1, 1), (0, 1), (0, 2), (1, 2)]),
        (X[:, 2:], []),
        (X[:4, :2], [(0, 0), (1, 1), (0, 1)]),
        (np.eye(3)[np.arange(40) % 3, 1:], [(0, 1)]),
        (np.column_stack([X[:, 1], np.log(X[:, 1])]), [(0, 0)]),
        (GENERATOR.normal(size=(40, 5)), [(j, j) for j in range(5)]),
        (GENERATOR.normal(size=(40, 11)), []),
    ],
    ids=["mixed", "binary", "few rows", "three levels", "one order", "only squares", "only ranks"],
)
def test_the_log_odds_have_the_stated_prior(x, pairs):
    columns = design(x)
    assert_allclose(columns @ columns.T, prior_covariance(terms(x, x, pairs), 1 + x.shape[1], 7), atol=1e-9)


def test_only_the_order_of_a_covariate_matters():
    assert_allclose(design(X), design(np.column_stack([1e9 + X[:, 0], X[:, 1] ** 5, X[:, 2]])), atol=1e-9)
    assert_allclose(design(X, columns=[1]), design(X[:, 1:2]), atol=1e-9)


def test_counts_stand_for_repeated_rows():
    counts = np.arange(20) % 3
    counted, repeated = design(X[:20], counts=counts), design(X[:20].repeat(counts, 0))
    counted = counted.repeat(counts[counts > 0], 0)
    assert_allclose(counted @ counted.T, repeated @ repeated.T, atol=1e-9)


@pytest.mark.parametrize("options", [{"intercept": False}, {"mean": [0, 1]}, {"local": "yes"}])
def test_options_that_cannot_be_local_are_refused(options):
    with pytest.raises(dj.InputError, match="local"):
        dj.Softmax(**{"local": True} | options)


def local_run():
    """Also each draw's weights at some covariates, with the axes (chain, draw, slot, row)."""
    fitted = make_run("both")
    slopes = np.random.default_rng(1).normal(size=(*fitted.draws.log_weights.shape, 5))
    model = replace(fitted.model, weights=dj.Softmax(10, local=True))

    def weights(x):
        both = terms(fitted.view.data.x, np.vstack([fitted.centre, x]), [(0, 0), (1, 1), (0, 1)])[:, 1:]
        return special.softmax(fitted.draws.log_weights[..., None] + slopes @ (both[1:] - both[0]).T, axis=2)

    return with_draws(replace(fitted, model=model), weight_slopes=slopes), weights


def test_answers_follow_the_weights_between_and_beyond_the_fitted_values(tmp_path):
    (fitted, weights), x, y = local_run(), np.array([[4.3, 5.2], [-50, 5], [90, 90]]), np.array([9.0, 4, 60])
    dj.Fit(fitted).save(tmp_path / "local.nc")
    fit, draws = dj.load(tmp_path / "local.nc"), fitted.draws
    assert_allclose(fit.components.weights_at(x), weights(x), 1e-6)

    means = draws.parameters["locations"] + draws.parameters["slopes"][..., 0] @ (x - fitted.centre).T
    assert_allclose(fit.predict(x), (weights(x) * means).sum(2).mean((0, 1)), 1e-6)
    densities = (
        weights(x) * stats.norm.pdf(y, means, np.sqrt(np.abs(draws.parameters["covariances"][..., 0])))
    ).sum(2)
    assert_allclose(fit.log_predictive_density(y, x), np.log(densities.mean((0, 1))), 1e-5)


def test_the_weights_slopes_are_the_trend_of_the_log_odds():
    fitted, weights = local_run()
    parts, x = dj.Fit(fitted).components, fitted.view.data.x
    log_odds = np.log(weights(x)[0, :, 0] / weights(x)[0, :, 1])
    found = np.dstack([parts.weight_intercepts[0], parts.weight_slopes[0]])
    line = np.linalg.lstsq(np.column_stack([np.ones(len(x)), x]), log_odds.T)[0]
    assert_allclose(found[:, 0] - found[:, 1], line.T, atol=1e-5)


@pytest.mark.slow
def test_the_posterior_is_that_of_weighted_prior_draws():
    """The middle of x has the high responses, which no log-linear pair of weights could give."""
    y, x = np.array([-1.2, -0.9, 1.3, 1.0, 1.2, -1.0]), np.array([[-9.0], [0.2], [0.4], [1.1], [1.5], [4.0]])
    new, capacity, g = np.array([[-20.0], [0.8], [3.0]]), 4, dj.InverseGamma(3, 60)
    model = dj.Model(locations=dj.PowerExponential(2), window=(-2.5, 2.5), variance=dj.InverseGamma(4, 1.2))
    full = terms(x, np.vstack([x, new]), [(0, 0)])
    inverse = np.linalg.pinv(full[:6])
    covariance = inverse @ prior_covariance(full[:6], 2, 1) @ inverse.T

    rng, values, likelihoods = np.random.default_rng(0), [], []
    for _ in range(50):
        parts = draw_mixtures(rng, replace(model, weights=dj.Dirichlet()), x, 1, capacity, 50_000)
        k, size = parts.active.sum(1), len(parts.active)
        beta = rng.multivariate_normal(np.zeros(3), covariance, (size, capacity))
        beta *= np.sqrt(g.scale / rng.gamma(g.shape, size=(size, 1, 1)))
        beta[np.arange(size), rng.integers(k)] = 0
        weights = special.softmax(np.where(parts.active[..., None], beta @ full.T, -np.inf), axis=1)
        densities = stats.norm.pdf(y, parts.location, np.sqrt(parts.covariance[..., 0]))
        likelihoods.append((weights[..., :6] * densities).sum(1).prod(1))
        means = (weights[..., 6:] * parts.location).sum(1)
        values.append(np.hstack([means, k[:, None] == np.arange(1, capacity + 1)]))
    shares, values = np.concatenate(likelihoods) / np.concatenate(likelihoods).sum(), np.concatenate(values)
    expected = shares @ values
    errors = np.sqrt(shares**2 @ (values - expected) ** 2)
    assert errors[3:].max() <= 0.015 / 3
    assert expected[1] - expected[[0, 2]].max() > 4 * errors[:3].sum()

    model = replace(model, weights=dj.Softmax(g, local=True))
    fit = run(dj.Data(y, x), model, n_chains=64, n_warmup=200, n_draws=600, thin=2, capacity=capacity)
    assert_count_law(fit.n_components, expected[3:], 0.015)
    found = np.nansum(fit.components.weights_at(new) * fit.components.locations[..., None], axis=2)
    for row in range(len(new)):
        assert_mean(found[..., row], expected[row], errors[row])


@pytest.mark.slow
def test_a_step_of_the_sampler_reports_what_gives_its_likelihood():
    x, model = X[:, :2], dj.Model(weights=dj.Softmax(local=True), resolution=0)
    y = Y + 6 * (np.abs(x[:, 0] - 3) < 1.5)
    sampler = dj.sampler(dj.Data(y, x), model, capacity=6)
    state = sampler.init(jax.random.key(0))
    for _ in range(30):
        state, info = sampler.step(jax.random.key(1), state)
    info, u = jax.tree.map(np.asarray, info), x - x.mean(0)
    assert info.n_components > 1
    both = terms(x, np.vstack([x.mean(0), x]), [(0, 0), (1, 1), (0, 1)])[:, 1:]
    changes = (both[1:] - both[0]) @ info.local_slopes.T
    densities = stats.norm.pdf(y[:, None], info.locations[:, 0], np.sqrt(info.covariances[:, 0, 0]))
    weights = special.softmax(info.log_weights + changes, axis=1)
    assert np.log((weights * densities).sum(1)).sum() == pytest.approx(info.log_likelihood, abs=0.01)
    assert_allclose(info.weight_slopes, np.linalg.lstsq(u, changes)[0].T, atol=1e-4)
