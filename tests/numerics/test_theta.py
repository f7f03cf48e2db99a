import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dppjax.numerics import theta
from dppjax.numerics.code_paths import tracing_for


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs extended precision")
@pytest.mark.parametrize("path", ["cpu", "gpu"])
def test_both_series_stay_within_the_rounding_that_the_determinant_allows_for(path):
    decay = np.append(np.geomspace(1e-3, 50, 30), theta.NARROW * np.array([0.999, 1, 1.001]))
    lags = np.concatenate([np.linspace(-0.5, 0.5, 201), np.geomspace(1e-9, 0.1, 99)])
    frequencies = np.arange(-250, 251, dtype=np.longdouble)
    weights = np.exp(-np.outer(frequencies**2, decay))
    expected = (
        np.cos(8 * np.arctan(np.longdouble(1)) * np.outer(lags, frequencies)) @ weights / weights.sum(0)
    )
    with jax.enable_x64(True), tracing_for(path):
        at, decays = jnp.broadcast_to(lags[:, None, None], (len(lags), 1, len(decay))), decay[None]
        coefficients = theta._coefficients(jnp.maximum(decays, theta.NARROW))
        found = jax.jit(lambda *given: theta._covariances(*given))(decays, coefficients, decays**0, at)
    assert np.abs(np.asarray(found) - expected).max() < theta.ROUNDINGS * np.finfo(float).eps
