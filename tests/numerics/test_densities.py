import jax
import numpy as np
from scipy.special import gammaln

from dppjax.numerics.densities import lgamma


def test_log_gamma_is_within_a_few_roundings_of_its_terms():
    values = np.concatenate([np.geomspace(1e-20, 1e12, 20_000), np.arange(1, 100) / 2]).astype(np.float32)
    wide = values.astype(float)
    terms = (wide + 0.5) * np.log(wide + 4) + wide + 4 + np.abs(np.log(wide))
    errors = np.abs(np.asarray(jax.jit(lgamma)(values), float) - gammaln(wide))
    assert (errors < 2 * np.finfo(np.float32).eps * terms).all()
