"""The way back from the sampler's coordinates to the user's."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Scales(NamedTuple):
    """The affine maps from the sampler's coordinates to the user's."""

    origin: Float[np.ndarray, " d"]
    unit: Float[np.ndarray, " d"]
    centre: Float[np.ndarray, " covariate"]
    logit_map: Float[np.ndarray, "q 1+weight_covariate"]  # to the intercept and the slopes of a log weight
    slope_map: Float[np.ndarray, "mean_covariate p"]
    slope_mean: Float[np.ndarray, "mean_covariate 1"]  # γ₀
    log_jacobian: float  # of the likelihood
    factors: dict[str, np.ndarray]  # of the hyperparameters that have units
    weight_trends: Float[np.ndarray, "term covariate"] | None  # in x, of the terms of local weights
