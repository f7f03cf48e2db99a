"""A mixture and some rows in the linear form that the GPU's programs in `accelerated.py` take."""

import numpy as np
from jaxtyping import Float

from dppjax.numerics.shares import indicators
from dppjax.posterior import accelerated
from dppjax.posterior.mixture_parameters import MixtureParameters


def as_terms(
    mixture: MixtureParameters, y: Float[np.ndarray, "row cell"], x: Float[np.ndarray, "#row covariate"]
) -> tuple[accelerated.Terms, Float[np.ndarray, "row feature"]]:
    """A row's features are 1, y, x, the terms of any local weights, and the indicators of its categories."""
    codes = mixture.observed(y).codes
    levels = indicators(codes, mixture.category_sizes if codes.shape[1] else ())
    u = np.hstack([x - mixture.centre, *([mixture.weight_terms(x)] if mixture.terms else [])])
    u = np.broadcast_to(u, (len(y), u.shape[1]))
    features = np.hstack([np.ones((len(y), 1)), y[:, : mixture.d] - mixture.origin, u, levels])
    (coefficients, log_peak), width, first = mixture.whitening, features.shape[1], 1 + mixture.d
    scores, log_factors = np.zeros((2, mixture.n_slots, width, mixture.n_draws))
    scores[:, 0], log_factors[:, 0] = np.maximum(mixture.log_weights, accelerated.UNUSED), log_peak
    last = first + u.shape[1]
    scores[:, last - mixture.weight_slopes.shape[1] : last] = mixture.weight_slopes
    log_factors[:, last:] = mixture.log_shares[:, : levels.shape[1]]
    residuals = np.pad(coefficients, [(0, 0), (0, 0), (0, width - coefficients.shape[2]), (0, 0)])
    return accelerated.Terms(scores, log_factors, residuals), features
