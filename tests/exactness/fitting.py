"""What the tests of whole runs share."""

import warnings

import jax
import numpy as np
from scipy import special

import dppjax as dj


def run(data, model, **settings):
    return _quietly(dj.run_chains, data, model, settings)


def run_many(datasets, model, **settings):
    return _quietly(dj.run_replicates, datasets, model, settings)


def _quietly(function, data, model, settings):
    # The tests measure their own errors, and fix capacities only where the tail beyond is negligible.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dj.CapacityWarning)
        warnings.simplefilter("ignore", dj.ConvergenceWarning)
        return function(jax.random.key(0), data, model=model, progress=False, **settings)


def count_law(counts, size):
    """P(count = 1..size) from draws with the axes (chain, draw), and its errors from the chains' spread."""
    by_chain = np.stack([(counts == k).mean(1) for k in range(1, size + 1)], axis=1)
    return by_chain.mean(0), by_chain.std(0, ddof=1) / np.sqrt(len(counts))


def assert_count_law(counts, expected, tolerance, first=1):
    """`expected` starts at `first`. The run must be long enough to make the tolerance three errors wide."""
    law, errors = (part[first - 1 :] for part in count_law(counts, first - 1 + len(expected)))
    print(f"largest difference {np.abs(law - expected).max():.4f}, Monte Carlo error {errors.max():.4f}")
    np.testing.assert_allclose(law, expected, rtol=0, atol=tolerance)
    assert errors.max() <= tolerance / 3


def assert_mean(draws, expected, reference_error):
    """Within four errors, of the chains and the reference together."""
    error = np.hypot(draws.mean(1).std(ddof=1) / np.sqrt(len(draws)), reference_error)
    assert abs(draws.mean() - expected) <= 4 * error


def assert_as_weighted(fit, k, log_likelihood, tolerance=0.01):
    """K and the log likelihood are those of draws from the prior, weighted by their likelihoods."""
    values = np.column_stack([k[:, None] == np.arange(1, fit.capacity + 1), log_likelihood])
    weights = special.softmax(log_likelihood)
    means = weights @ values
    errors = np.sqrt(weights**2 @ (values - means) ** 2)
    assert errors[:-1].max() < tolerance / 2
    assert_count_law(fit.n_components, means[:-1], tolerance)
    assert_mean(fit.log_likelihood, means[-1], errors[-1])
    assert np.abs(means[:-1] - values[:, :-1].mean(0)).max() > 3 * tolerance  # the prior would fail
