"""Posteriors of counts, angles and amounts equal those that weighted draws from the prior give."""

import numpy as np
import pytest
from scipy import stats

import dppjax as dj
from tests.exactness.fitting import assert_as_weighted, run
from tests.exactness.kinds import ANGLES, CAPACITY, EXPOSURES, PERIOD, RATES, RHO, Mixtures, X

pytestmark = pytest.mark.slow
N_DRAWS = 500_000
COUNTS, HOURS = np.array([0, 3, np.nan, 6, 7]), np.array([23, np.nan, 2, np.nan, 12])
AMOUNTS, VARIANCE, WINDOW = np.array([0.5, 0, 0.8, 0, 4]), dj.InverseGamma(3, 1), (-2, 2)


def of_counts(mixtures, x):
    return np.where(np.isnan(COUNTS), 0, mixtures.counts(x).logpmf(np.nan_to_num(COUNTS)))


def of_hours(mixtures, x):
    turn = 2 * np.pi / PERIOD
    return np.where(np.isnan(HOURS), 0, mixtures.angles(x).logpdf(np.nan_to_num(HOURS) * turn) + np.log(turn))


def of_amounts(mixtures, rng):
    """The amounts lie well within the span of their log scale."""
    shape = (*mixtures.weights.shape, 1)
    medians, zeros = np.exp(WINDOW[0] + np.ptp(WINDOW) * mixtures.points[..., :1]), rng.random(shape)
    sds = np.sqrt(VARIANCE.scale / rng.gamma(VARIANCE.shape, size=shape))
    above = stats.lognorm.logpdf(np.where(AMOUNTS > 0, AMOUNTS, 1), sds, scale=medians) + np.log1p(-zeros)
    return np.where(AMOUNTS > 0, above, np.log(zeros))


@pytest.mark.parametrize("case", ["counts", "counts and angles on a covariate", "amounts and counts"])
def test_the_posterior_is_the_exact_one(case):
    rng, has_x, has_amounts = np.random.default_rng(0), "covariate" in case, "amounts" in case
    mixtures, x = Mixtures.drawn(rng, N_DRAWS * (1 + (case != "counts")), 1 + has_amounts), X * has_x
    table, kinds, parts, terms = {"visits": COUNTS}, {"visits": "count"}, {}, of_counts(mixtures, x)
    if has_x:
        table["hour"], kinds["hour"], terms = HOURS, ("angle", PERIOD), terms + of_hours(mixtures, x)
        parts = {"angles": ANGLES, "slopes": dj.Slopes()}
    if has_amounts:
        table["spend"], kinds["spend"], terms = AMOUNTS, "positive", terms + of_amounts(mixtures, rng)
        parts = {"variance": VARIANCE, "window": WINDOW}
    data = dj.Data(table, X if has_x else None, kinds=kinds, exposure=EXPOSURES, missing="marginalize")
    model = dj.Model(locations=dj.PowerExponential(rho=RHO), rates=RATES, **parts)
    fit = run(data, model, n_chains=32, n_warmup=100, n_draws=1000, thin=6, capacity=CAPACITY)
    assert_as_weighted(fit, (mixtures.weights > 0).sum(1), mixtures.log_likelihood(terms))
