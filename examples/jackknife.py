"""Monte Carlo errors of functions of a mean."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float


def jackknife_error(statistic: Callable[[np.ndarray], Any], means: Float[np.ndarray, "unit ..."]) -> Any:
    """The standard error of `statistic(means.mean(0))`, for independent units such as chains."""
    n = len(means)
    left_out = np.array([statistic(np.delete(means, i, axis=0).mean(axis=0)) for i in range(n)])
    return np.sqrt((n - 1) * left_out.var(axis=0))
