"""Posteriors of subjects equal those that weighted draws from the prior give."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import dppjax as dj
from tests.exactness.fitting import assert_as_weighted, run
from tests.exactness.subjects import CAPACITY, MODEL, OWNERS, PRIOR, REACH, TIMES, Mixtures

pytestmark = pytest.mark.slow
Y, CALLS, CEILING = (
    np.array([0, 0.4, 1.1, 0.3, -0.9, 2.5, 2, 3]),
    np.array([0, 1, np.nan, 0, 2, 4, 6, 3]),
    2.4,
)
LENGTHS = {"n_chains": 32, "n_warmup": 100, "n_draws": 1000, "thin": 4, "capacity": CAPACITY}


def test_with_random_intercepts_and_slopes():
    mixtures = Mixtures.drawn(np.random.default_rng(0), 400_000)
    fit = run(dj.Data(Y, {"t": TIMES}, subject=OWNERS, random="t"), MODEL, **LENGTHS)
    assert_as_weighted(fit, (mixtures.weights > 0).sum(1), mixtures.log_likelihood(Y))


def test_with_a_ceiling_beside_counts_that_have_a_blank():
    mixtures, rates = Mixtures.drawn(np.random.default_rng(0), 900_000), (0.5, 8)
    means, sds = 1 + REACH * (2 * mixtures.points[..., :1] - 1), np.sqrt(mixtures.variances)[..., None]
    terms = np.where(Y > CEILING, stats.norm.logsf(CEILING, means, sds), stats.norm.logpdf(Y, means, sds))
    means = rates[0] * (rates[1] / rates[0]) ** mixtures.points[..., 1:]
    sizes = 1 / ((PRIOR.residual * np.logaddexp(0, mixtures.logistics[..., 1:2])) ** 2 + 1e-9)
    terms += np.nan_to_num(stats.nbinom.logpmf(CALLS, sizes, sizes / (sizes + means)))
    by_subject = terms @ (OWNERS[:, None] == np.unique(OWNERS))
    log_likelihood = special.logsumexp(by_subject, 1, b=mixtures.weights[..., None]).sum(1)

    table, stated = {"y": Y, "calls": CALLS}, {"kinds": {"calls": "count"}, "ceiling": {"y": CEILING}}
    data = dj.Data(table, subject=OWNERS, missing="marginalize", **stated)
    fit = run(data, replace(MODEL, curves=replace(PRIOR, window=(PRIOR.window, rates))), **LENGTHS)
    assert_as_weighted(fit, (mixtures.weights > 0).sum(1), log_likelihood)
