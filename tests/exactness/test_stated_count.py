"""`Model(n_components=k)`, against weighted draws of the prior that have k components."""

from dataclasses import replace

import numpy as np
import pytest

import dppjax as dj
from dppjax.diagnostics.agreement import rand_index
from tests.exactness.fitting import run
from tests.exactness.prior import draw_mixtures

Y, NO_X = np.array([-2.1, -1.8, 0.1, 0.4, 2.2, 2.6]), np.zeros((6, 0))
PARTS = {"variance": dj.InverseGamma(3, 1.5), "weights": dj.Dirichlet(), "slopes": None}
MODELS = {
    "repulsive": dj.Model(locations=dj.PowerExponential(), window=(-4, 4), **PARTS),
    "independent": dj.Model(locations=dj.IndependentNormal(0, 2, dj.Poisson(2)), **PARTS),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_posterior_is_the_models_own_given_that_number(name):
    prior = draw_mixtures(np.random.default_rng(0), MODELS[name], NO_X, 1, 12, 200_000)
    log_densities = prior.log_density(Y[:, None], NO_X)[prior.active.sum(1) == 3]
    weights, values = np.exp(log_densities.sum(1)), log_densities.sum(1)
    weights /= weights.sum()
    expected = weights @ values

    fit = run(Y, replace(MODELS[name], n_components=3), n_chains=64, n_warmup=200, n_draws=1000)
    assert (fit.n_components == 3).all()
    found = fit.log_likelihood.mean(axis=1)
    error = np.hypot(found.std(ddof=1) / 8, np.sqrt(weights**2 @ (values - expected) ** 2))
    assert abs(found.mean() - expected) < 4 * error < 0.1


@pytest.mark.parametrize("k", [2, 8])
def test_the_groups_are_the_components_whether_or_not_the_data_have_so_many(k):
    truth = np.arange(120) % 8
    y = np.random.default_rng(0).normal(12 * truth)
    fit = run(y, dj.Model(n_components=k))
    assert (fit.n_components == k).all() and fit.groups().labels.max() == k - 1
    assert k < 8 or (rand_index(fit.groups().labels, truth) == 1 and fit.diagnostics().converged)


def test_a_warm_up_that_is_cut_short_still_ends_at_that_number():
    y = np.random.default_rng(0).normal(12 * (np.arange(120) % 8))
    fit = run(y, dj.Model(n_components=2), n_warmup=10**5, max_seconds=1e-3)
    assert (fit.n_components == 2).all()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"n_components": 0}, "n_components"),
        ({"n_components": 3, "weights": dj.DirichletProcess()}, "infinitely many"),
        ({"n_components": 9, "locations": dj.IndependentNormal(n_components=dj.Uniform(1, 5))}, "rules out"),
    ],
)
def test_an_impossible_number_is_refused(parts, message):
    with pytest.raises(dj.InputError, match=message):
        dj.Model(**parts)
