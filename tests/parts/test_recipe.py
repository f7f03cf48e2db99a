"""Follow the manual's recipes for a new kind of weights and a new family, from outside the package."""

import itertools
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.special import gammaln, logsumexp, softmax

import dppjax as dj
from tests.exactness.fitting import assert_count_law, run
from tests.exactness.prior import draw_mixtures

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"
Y, TOLERANCE = np.array([-2.1, -1.8, -1.5, 0.4, 2.6]), 0.015


def from_the_page(name, folder):
    (code,) = (own for own in re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL) if name in own)
    (folder / "mine.py").write_text(code)
    return runpy.run_path(folder / "mine.py")[name]


def model_with(weights):
    locations = dj.IndependentNormal(0, 2, dj.Uniform(1, 4))
    return dj.Model(locations=locations, variance=dj.InverseGamma(3, 1.5), weights=weights)


def exact_law(sd):
    """P(K | y) by weighting draws from the prior, with no Markov chain."""
    generator, no_x = np.random.default_rng(0), np.zeros((len(Y), 0))
    mixtures = draw_mixtures(generator, model_with(dj.Dirichlet()), no_x, 1, 4, 400_000)
    mixtures = mixtures._replace(logits=generator.normal(0, sd, mixtures.logits.shape))
    weights = np.exp(mixtures.log_density(Y[:, None], no_x).sum(1))
    weights /= weights.sum()
    indicators = mixtures.active.sum(1)[:, None] == np.arange(1, 5)
    assert np.sqrt(weights**2 @ (indicators - weights @ indicators) ** 2).max() < TOLERANCE / 3
    return weights @ indicators


def test_the_recipe_gives_an_exact_sampler_whose_fits_are_saved_and_extended(tmp_path):
    model = model_with(from_the_page("LogisticNormal", tmp_path)(sd=3))
    fit = run(Y, model, n_chains=32, n_warmup=100, n_draws=1000, thin=8, capacity=4)

    expected = exact_law(3)
    assert_count_law(fit.n_components, expected, TOLERANCE)
    assert np.abs(expected - exact_law(0.1)).max() > 2 * TOLERANCE  # nearly equal weights would fail
    assert "weights: LogisticNormal(sd=3)" in str(fit.summary())
    fit.save(tmp_path / "fit.nc")
    longer = dj.load(tmp_path / "fit.nc").extend(10, progress=False)
    assert (longer.model, longer.n_draws) == (fit.model, 1010)


def law_given_counts(counts, shape, rate):
    """P(K = 1..4 | counts), by adding up over every labelling with the weights and the rates summed out."""
    log_terms = []
    for k in range(1, 5):
        labels = (
            np.array(list(itertools.product(range(k), repeat=len(counts))))[:, None] == np.arange(k)[:, None]
        )
        sizes, shapes = labels.sum(-1), shape + labels @ counts
        of_rates = gammaln(shapes) - shapes * np.log(rate + sizes) - gammaln(shape) + shape * np.log(rate)
        log_terms.append(
            logsumexp((gammaln(1 + sizes) + of_rates).sum(1)) + gammaln(k) - gammaln(k + len(counts))
        )
    return softmax(log_terms)


def test_the_family_of_counts_has_its_exact_posterior_and_answers(tmp_path):
    counts, prior = np.array([0, 1, 1, 3, 6, 7]), from_the_page("GammaRates", tmp_path)(shape=2, rate=0.5)
    model = dj.Model(locations=dj.IndependentNormal(n_components=dj.Uniform(1, 4)), categories=prior)
    fit = run(
        dj.Data({"visits": counts}, categorical="visits"),
        model,
        n_chains=32,
        n_warmup=100,
        n_draws=1000,
        thin=8,
        capacity=4,
    )
    assert_count_law(fit.n_components, law_given_counts(counts, 2, 0.5), 0.01)
    np.testing.assert_allclose(fit.to_arviz().log_likelihood.y.sum("row"), fit.log_likelihood, rtol=1e-4)
    fit.save(tmp_path / "fit.nc")
    assert dj.load(tmp_path / "fit.nc").extend(10, progress=False).model.categories == prior


def test_a_saved_prior_that_is_not_imported_is_named():
    from dppjax.model.model import model_from_record

    with pytest.raises(dj.InputError, match="unknown prior 'Mine'"):
        model_from_record({"kind": "Mine"})
