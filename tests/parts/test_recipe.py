"""Follow the manual's recipes for a new kind of weights and a new family, from outside the package."""

import itertools
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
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
    assert "weights: LogisticNormal(sd=3)" in str(fit.summary(full=True))
    fit.save(tmp_path / "fit.nc")
    longer = dj.load(tmp_path / "fit.nc").extend(10, progress=False)
    assert (longer.model, longer.n_draws) == (fit.model, 1010)


def log_evidence(counts, shape, rate):
    """For K = 1..4, by adding up over every labelling with the weights and the rates summed out."""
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
    return np.array(log_terms) - gammaln(counts + 1).sum()


def test_the_family_of_counts_has_its_exact_posterior_and_predictions(tmp_path):
    counts, prior = np.array([0, 1, 1, 3, 6, 7]), from_the_page("GammaRates", tmp_path)(["visits"], 2, 0.5)
    model = dj.Model(locations=dj.IndependentNormal(n_components=dj.Uniform(1, 4)), family=prior)
    fit = run({"visits": counts}, model, n_chains=32, n_warmup=100, n_draws=1000, thin=16, capacity=4)
    log_evidences = log_evidence(counts, 2, 0.5)
    assert_count_law(fit.n_components, softmax(log_evidences), 0.01)

    new = np.arange(40)
    more = [logsumexp(log_evidence(np.append(counts, own), 2, 0.5)) for own in new]
    chances = np.exp(more - logsumexp(log_evidences))
    np.testing.assert_allclose(np.exp(fit.log_predictive_density(new)), chances, atol=0.004)
    np.testing.assert_allclose(fit.density(new).mean, chances, atol=0.004)
    assert fit.predict() == pytest.approx(chances @ new, abs=0.05)
    levels = chances.cumsum()[:8] - chances[:8] / 2
    np.testing.assert_array_equal(fit.predict_quantiles(None, levels), new[:8])
    drawn = fit.predict_draws(0, n_draws=20_000)
    np.testing.assert_allclose((drawn[:, None] == new).mean(axis=0), chances, atol=0.012)
    fit.save(tmp_path / "fit.nc")
    assert dj.load(tmp_path / "fit.nc").extend(10, progress=False).model.family == prior


@pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
def test_counts_beside_other_columns_have_groups_and_fills_in_the_users_order(tmp_path):
    generator, truth = np.random.default_rng(0), np.arange(120) % 2
    frame = pd.DataFrame(
        {"visits": 1.0 * generator.poisson(2 + 398 * truth), "age": generator.normal(9 * truth)}
    )
    frame["kind"], frame.loc[:1, "visits"] = np.where(truth, "a", "b"), np.nan
    model = dj.Model(family=from_the_page("GammaRates", tmp_path)(["visits"], 1, 0.01))
    data = dj.Data(frame, categorical="kind", missing="marginalize")
    fit = run(data, model, n_chains=4, n_warmup=200, n_draws=100, capacity=6)
    groups, means = fit.groups(), frame.groupby(truth)[["visits", "age"]].mean()
    np.testing.assert_array_equal(groups.labels, truth)
    np.testing.assert_allclose(groups.table[["mean visits", "mean age"]], means, atol=1)
    # An empty component's rate comes from the vague prior, and widens its group in a few draws.
    np.testing.assert_allclose(
        np.median(groups.draws.sds[..., 0], axis=0), np.sqrt(means["visits"]), rtol=0.1
    )
    np.testing.assert_allclose(groups.quantiles(probabilities=0.5)[0, :, 0], means["visits"], atol=1.5)
    assert groups.ranking["information"].min() > 0.7
    np.testing.assert_allclose(fit.predict(), means.mean(), rtol=0.05)
    np.testing.assert_allclose(fit.impute()["visits"][:2], means["visits"], rtol=0.1)
    lower, upper = (own["visits"][1] for own in fit.impute_interval())
    np.testing.assert_allclose([lower, upper], stats.poisson.ppf([0.05, 0.95], means["visits"][1]), atol=3)
    assert (fit.impute_draws(0)["visits"] % 1 == 0).all()
    assert fit.predictive_check()["p"]["visits", "mean"] == pytest.approx(0.5, abs=0.3)
    joint = fit.density([[2, 0], [400, 9], [2, 9]]).mean
    assert joint[:2].min() > 1000 * joint[2]
    assert "mean visits" in str(fit.summary(full=True)) and fit.plot().axes


def test_a_saved_prior_that_is_not_imported_is_named():
    from dppjax.model.model import model_from_record

    with pytest.raises(dj.InputError, match="unknown prior 'Mine'"):
        model_from_record({"kind": "Mine"})
