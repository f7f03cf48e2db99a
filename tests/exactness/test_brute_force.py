"""Posteriors of tiny data sets, against enumeration and against plain Monte Carlo from the prior."""

from collections import Counter
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import dppjax as dj
from tests.exactness.fitting import assert_count_law, assert_mean, run
from tests.exactness.prior import draw_mixtures

pytestmark = pytest.mark.slow

Y = np.array([-2.1, -1.8, 0.1, 0.4, 2.2, 2.6])
X = np.array([[0.2], [1.9], [0.7], [1.1], [2.5], [0.4]])
TOLERANCE = 0.015


def partitions(n):
    """Every partition of n rows, as labels in order of first appearance."""
    found = [()]
    for _ in range(n):
        found = [(*labels, new) for labels in found for new in range(max(labels, default=-1) + 2)]
    return np.array(found)


def nodes(law, size=2000):
    """Equally likely values, over which a mean is an integral."""
    return law.ppf((np.arange(size) + 0.5) / size)


def partition_posterior(model):
    """Given σ², a cluster is normal once its location and slope are summed out. σ² and α are integrated."""
    variances = nodes(stats.invgamma(model.variance.shape, scale=model.variance.scale))[:, None, None]
    slope_mean, slope_variance = (model.slopes.mean, model.slopes.covariance) if model.slopes else (0, 0)
    mass = model.weights.mass
    masses = nodes(stats.gamma(mass.shape, scale=1 / mass.rate)) if isinstance(mass, dj.Gamma) else mass

    @cache
    def evidence(rows):
        x = X[list(rows)]
        residual = Y[list(rows)] - model.locations.mean - slope_mean * x[:, 0]
        covariance = model.locations.sd**2 + variances * (np.eye(len(x)) + slope_variance * x @ x.T)
        squares = residual @ np.linalg.inv(covariance) @ residual
        return np.mean(np.exp(-squares / 2) / np.sqrt(np.linalg.det(2 * np.pi * covariance)))

    def joint(labels):
        sizes = Counter(labels)
        prior = np.mean(masses ** len(sizes) / special.poch(masses, len(Y)))
        clusters = [
            special.gamma(size) * evidence(tuple(np.flatnonzero(labels == k))) for k, size in sizes.items()
        ]
        return prior * np.prod(clusters)

    labels = partitions(len(Y))
    weights = np.array([joint(row) for row in labels])
    return labels, weights / weights.sum()


@pytest.mark.parametrize("mass", [0.7, dj.Gamma(2, 2)], ids=["fixed mass", "gamma mass"])
@pytest.mark.parametrize("slopes", [None, dj.Slopes(0.8, mean=0.3)], ids=["plain", "linear dependent"])
def test_dirichlet_process_against_every_partition(slopes, mass):
    model = dj.Model(
        locations=dj.IndependentNormal(0.5, 2),
        variance=dj.InverseGamma(3, 1.5),
        weights=dj.DirichletProcess(mass),
        slopes=slopes,
        standardize=False,
    )
    labels, probabilities = partition_posterior(model)
    assert len(labels) == 203  # the sixth Bell number
    fit = run(dj.Data(Y, X if slopes else None), model, n_chains=64, n_warmup=100, n_draws=500, thin=4)

    assert_count_law(fit.n_clusters, np.bincount(labels.max(1), probabilities), TOLERANCE)
    together = np.tensordot(probabilities, labels[:, None] == labels[:, :, None], 1)
    found = fit.coclustering(max_draws=32_000)
    print(f"co-clustering off by {np.abs(found - together).max():.4f}")
    np.testing.assert_allclose(found, together, rtol=0, atol=TOLERANCE)


@pytest.mark.parametrize(
    "variance",
    [dj.InverseWishart(7, [[5, 1], [1, 4]]), dj.InverseGamma(1, dj.Gamma(5, [4, 5]), shared=True)],
    ids=["stated", "shared"],
)
def test_two_responses_against_weighted_prior_draws(variance):
    y = np.array([[-1.6, -1.1], [-1.1, -1.5], [1.3, 1.2]])
    no_x, capacity = np.zeros((len(y), 0)), 5  # the prior is cut off at the same K on both sides
    model = dj.Model(
        locations=dj.PowerExponential(2),
        window=[(-3, 3), (-2.5, 3)],
        variance=variance,
        weights=dj.Dirichlet(1.5),
    )
    rng, counts, shapes, likelihoods = np.random.default_rng(0), [], [], []
    for _ in range(20):
        mixtures = draw_mixtures(rng, model, no_x, 2, capacity, 25_000)
        counts.append(mixtures.active.sum(1))
        shapes.append(np.log(mixtures.variance_shape))
        likelihoods.append(np.exp(mixtures.log_density(y, no_x).sum(1)))
    weights = np.concatenate(likelihoods) / np.concatenate(likelihoods).sum()
    indicators = np.concatenate(counts)[:, None] == np.arange(1, capacity + 1)
    expected = weights @ indicators
    errors = np.sqrt(weights**2 @ (indicators - expected) ** 2)
    print(f"error of the reference {errors.max():.4f}")
    assert errors.max() <= TOLERANCE / 3

    fit = run(y, model, n_chains=64, n_warmup=100, n_draws=800, capacity=capacity)
    assert_count_law(fit.n_components, expected, TOLERANCE)
    if "variance_shape" in fit.hyperparameters:
        mean = weights @ (shapes := np.concatenate(shapes))
        error = np.sqrt(weights**2 @ (shapes - mean) ** 2)
        assert_mean(np.log(fit.hyperparameters["variance_shape"]), mean, error)
