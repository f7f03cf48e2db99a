"""Exact draws against the law of the count and the second moments."""

import jax
import numpy as np
import pytest
from scipy import stats

from dppjax.dpp import GeneralizedCauchy, PowerExponential, ShiftedGamma, WhittleMatern

N_DRAWS = 600


def draws(prior, count=N_DRAWS, **options):
    keys = np.asarray(jax.random.key_data(jax.random.split(jax.random.key(0), count)))
    return [prior.simulate(key, **options) for key in keys]


@pytest.mark.parametrize(
    ("prior", "d", "nonempty"),
    [
        (PowerExponential(1.2), 1, True),
        (PowerExponential(1.2), 1, False),
        (PowerExponential(ShiftedGamma(2, 1.5), nu=[1, 10]), 1, True),
        (GeneralizedCauchy(0.2, nu=[0.1, 2], n_frequencies=5), 2, True),
        (PowerExponential(1.5, s=0.9), 2, False),
        (PowerExponential(1.5), 10, True),
    ],
)
def test_counts_follow_prior_k(prior, d, nonempty):
    counts = [len(points) for points in draws(prior, d=d, nonempty=nonempty)]
    cumulative = np.cumsum(prior.prior_k(d, nonempty))
    observed = np.cumsum(np.bincount(counts, minlength=len(cumulative))) / N_DRAWS
    # The Dvoretzky–Kiefer–Wolfowitz bound, which a right law passes 9,999 times in 10,000.
    assert np.abs(observed - cumulative).max() < np.sqrt(np.log(2 / 1e-4) / (2 * N_DRAWS))
    assert (min(counts) > 0) == nonempty


def test_pair_distances_follow_the_pair_correlation():
    prior, n_bins = PowerExponential(4, nu=10, s=0.9), 10
    edges = np.linspace(0, 0.5, n_bins + 1)
    pairs = []
    for points in draws(prior, nonempty=False):
        lags = (points - points.T)[np.triu_indices(len(points), 1)]
        pairs.append(np.histogram(np.abs(lags - np.rint(lags)), edges)[0])
    correlation = prior.pair_correlation((np.arange(100 * n_bins) + 0.5) / (200 * n_bins))
    expected = prior.eigenvalues().sum() ** 2 / 2 * correlation.reshape(n_bins, -1).mean(axis=1) / n_bins
    assert np.all(np.abs(np.mean(pairs, axis=0) - expected) < 4.5 * stats.sem(pairs))


@pytest.mark.parametrize("prior", [PowerExponential(4, s=0.9), WhittleMatern(0.1, 3, 0.9, n_frequencies=5)])
def test_pairs_in_the_plane_have_the_right_fourier_coefficients(prior):
    """E Σ_{i≠j} cos(2π h·(t_i - t_j)) = -Σ_k φ(k) φ(k + h), and it would be 0 for independent points."""
    phi, patterns = prior.eigenvalues(2), draws(prior, d=2, nonempty=False)
    for h in [(1, 0), (0, 1), (1, -1)]:
        sums = [abs(np.exp(2j * np.pi * points @ h).sum()) ** 2 - len(points) for points in patterns]
        assert abs(np.mean(sums) + np.sum(phi * np.roll(phi, h, axis=(0, 1)))) < 4.5 * stats.sem(sums)


def test_pair_correlation_on_the_whole_lattice_matches_the_grid():
    distance = np.linspace(0, 0.5, 7)
    on_grid = PowerExponential(3, nu=2 + 1e-9).pair_correlation(distance, d=3)
    assert PowerExponential(3).pair_correlation(distance, d=3) == pytest.approx(on_grid, abs=1e-7)


def test_points_fill_the_window_and_a_key_repeats_them():
    prior, window = PowerExponential(3), [(0, 45), (-2, -1)]
    patterns = draws(prior, 200, d=2, window=window)
    firsts = np.array([points[0] for points in patterns])
    for values, (low, high) in zip(firsts.T, window, strict=True):
        assert stats.kstest(values, stats.uniform(low, high - low).cdf).pvalue > 1e-4
    assert np.array_equal(draws(prior, 200, d=2, window=window)[7], patterns[7])
