import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from dppjax.numerics.sums import FLOOR, log_sum_exp, rough_log, rough_log_ratio, softmax


@pytest.mark.usefixtures("each_code_path")
@pytest.mark.parametrize("n_terms", [1, 5, 13])
def test_sums_of_exponentials(n_terms):
    values = np.random.default_rng(0).normal(100, 3, (n_terms, 4)).astype(np.float32)
    values[1::3] = FLOOR
    np.testing.assert_allclose(log_sum_exp(jnp.asarray(values)), special.logsumexp(values, 0), rtol=1e-6)
    np.testing.assert_allclose(softmax(jnp.asarray(values[:, 0])), special.softmax(values[:, 0]), atol=1e-6)


def test_rough_log_ratio_is_near_in_each_row_and_nearer_over_rows():
    generator = np.random.default_rng(0)
    reference = generator.normal(-50, 20, (1, 4096))
    # Each try has the same ratio in all rows, where an error of one phase would add up.
    terms = reference + generator.normal(0, 3, (3, 50, 1))
    exact = special.logsumexp(terms, axis=0) - reference
    error = rough_log_ratio(list(jnp.asarray(terms)), jnp.asarray(reference)) - exact
    assert np.abs(error).max() < 0.07
    assert np.abs(error.mean(axis=1)).max() < 0.06**2  # the saw-tooth of 6% cancels to first order


def test_rough_log_ratio_is_finite_beyond_its_range():
    terms = jnp.array([[FLOOR, -200, 200, np.inf]])
    rough = rough_log_ratio([terms, terms, terms], jnp.zeros((1, 4)))
    assert np.isfinite(rough).all()
    assert (rough[0, :2] < -80).all()
    assert (rough[0, 2:] > 80).all()


def test_rough_log_is_within_its_bound():
    values = np.concatenate([np.geomspace(1e-37, 1e37, 10_001), np.linspace(1, 2, 1001)]).astype(np.float32)
    assert np.abs(rough_log(jnp.asarray(values)) - np.log(values.astype(float))).max() < 0.001
