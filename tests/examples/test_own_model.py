"""NUTS on a model with a DPP prior, against importance sampling that uses neither JAX nor `log_density`."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from examples import own_model as example

N_PROPOSALS, N_BATCHES = 200_000, 40


def weighted_mean(log_weights, values):
    weights = special.softmax(log_weights)
    mean = weights @ values
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2)


@pytest.mark.slow
def test_nuts_draws_from_the_posterior(monkeypatch, capsys):
    generator, width = np.random.default_rng(0), np.ptp(example.BAND)
    lines = np.sort(generator.uniform(*example.BAND, (N_PROPOSALS, example.N_LINES)))
    rho = generator.lognormal(example.LOG_RHO_MEAN, example.LOG_RHO_SD, N_PROPOSALS)
    matrices, normalisers = 0, 0
    for k in range(51):  # φ(k) = exp(-π (k / 2ρ)²) / 2, and each k but 0 occurs with both signs
        phi, copies = np.exp(-np.pi * (k / (2 * rho)) ** 2) / 2, 1 + (k > 0)
        waves = np.cos(2 * np.pi * k * (lines[:, None] - lines[:, :, None]) / width)
        matrices += (copies * phi / (1 - phi))[:, None, None] * waves
        normalisers -= copies * np.log1p(-phi)
    log_prior = np.linalg.slogdet(matrices)[1] - np.log(np.expm1(normalisers))
    densities = stats.norm.pdf(example.PHOTONS[:, None, None], lines, example.BLUR)
    log_likelihood, values = np.log(densities.sum(2)).sum(0), np.column_stack([lines, rho])
    expected, its_error = weighted_mean(log_likelihood + log_prior, values)

    draws = example.sample(jax.random.key(0), n_draws=20_000)
    batches = np.column_stack([draws["lines"], draws["rho"]]).reshape(N_BATCHES, -1, 4).mean(1)
    error = np.hypot(its_error, batches.std(0, ddof=1) / np.sqrt(N_BATCHES))
    assert (abs(batches.mean(0) - expected) < 4 * error).all()
    assert (abs(weighted_mean(log_likelihood, values)[0] - expected) > 8 * error).any(), "the DPP must matter"
    assert draws["diverged"].mean() < 0.001

    monkeypatch.setattr(example, "sample", lambda key: draws)
    example.main()
    assert f"rho: {draws['rho'].mean():.2f}" in capsys.readouterr().out
