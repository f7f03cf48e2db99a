"""Follow the manual's recipe for a new kind of weights, from outside the package."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import dppjax as dj
from tests.exactness.fitting import assert_count_law, run
from tests.exactness.prior import draw_mixtures

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"
Y, TOLERANCE = np.array([-2.1, -1.8, -1.5, 0.4, 2.6]), 0.015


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
    (tmp_path / "mine.py").write_text(re.search(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[1])
    model = model_with(runpy.run_path(tmp_path / "mine.py")["LogisticNormal"](sd=3))
    fit = run(Y, model, n_chains=32, n_warmup=100, n_draws=1000, thin=8, capacity=4)

    expected = exact_law(3)
    assert_count_law(fit.n_components, expected, TOLERANCE)
    assert np.abs(expected - exact_law(0.1)).max() > 2 * TOLERANCE  # nearly equal weights would fail
    assert "weights: LogisticNormal(sd=3)" in str(fit.summary())
    fit.save(tmp_path / "fit.nc")
    longer = dj.load(tmp_path / "fit.nc").extend(10, progress=False)
    assert (longer.model, longer.n_draws) == (fit.model, 1010)


def test_a_saved_prior_that_is_not_imported_is_named():
    from dppjax.model.model import model_from_record

    with pytest.raises(dj.InputError, match="unknown prior 'Mine'"):
        model_from_record({"kind": "Mine"})
