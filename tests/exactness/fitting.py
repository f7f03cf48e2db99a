"""What the tests of whole runs share."""

import warnings

import jax
import numpy as np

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
