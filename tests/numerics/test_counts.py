"""The negative binomial's probabilities keep their digits for counts of any size."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from dppjax.numerics.counts import LEAST_DISPERSION, log_constant, log_kernel


@pytest.mark.parametrize("mean", [1e-3, 0.7, 20, 1e4, 1e7])
@pytest.mark.parametrize("dispersion", [LEAST_DISPERSION, 1e-5, 0.1, 20])
def test_they_are_scipys(mean, dispersion):
    is_poisson = dispersion == LEAST_DISPERSION
    law = stats.poisson(mean) if is_poisson else stats.nbinom(1 / dispersion, 1 / (1 + mean * dispersion))
    y = np.float64(np.float32([*law.ppf([1e-4, 0.3, 0.9, 1 - 1e-6]), 0, 1]))
    expected = law.logpmf(y)
    np.testing.assert_allclose(log_kernel(y, mean, dispersion, np) + log_constant(y), expected, 1e-6, 1e-6)
    narrow = log_kernel(*map(jnp.float32, (y, mean, dispersion)), jnp)
    np.testing.assert_allclose(narrow + log_constant(y), expected, 1e-4, 1e-4 + 1e-6 * np.sqrt(mean))
