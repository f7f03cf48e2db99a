"""The negative binomial law, for NumPy and JAX alike.

Its log gamma functions are written by Stirling's series, so that their large terms cancel on paper. The rest
keeps its digits in float32, for counts of any size and in the Poisson limit.
"""

import math
from typing import Any

import numpy as np

LEAST_DISPERSION = 1e-14
MOST_GROWTH = math.log(10)  # of a log mean beyond its window, or the predicted mean would be infinite


def log_kernel(y: Any, mean: Any, dispersion: Any, xp: Any) -> Any:
    """log P(y), less `log_constant(y)`. The variance is mean + dispersion · mean²."""
    size = 1 / dispersion
    total, whole, divisor = y + size, mean + size, xp.maximum(y, 1)
    excess = (y - mean) / whole
    of_count = y * _log_near_one(-excess * (size / divisor), mean / divisor * (total / whole), xp)
    of_size = size * _log_near_one(excess, total / whole, xp)
    return of_count + of_size - xp.log1p(y * dispersion) / 2 + _stirling(total, xp) - _stirling(size, xp)


def log_constant(y: np.ndarray) -> np.ndarray:
    """y log y - y - log y!."""
    held = np.maximum(y, 1)
    return np.where(y > 0, -np.log(2 * np.pi * held) / 2 - _stirling(held, np), 0)


def _log_near_one(less_one: Any, value: Any, xp: Any) -> Any:
    """Of a value that is known both ways."""
    return xp.where(less_one > -0.5, xp.log1p(xp.maximum(less_one, -0.6)), xp.log(xp.maximum(value, 1e-30)))


def _stirling(z: Any, xp: Any) -> Any:
    """log Γ(z) - (z - ½) log z + z - ½ log 2π, from its series at z + 4. The error is under 4e-9."""
    step, inverse = 1 / z, 1 / (z + 4)
    square = inverse * inverse
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    return series + (z + 3.5) * xp.log1p(4 * step) - 4 - xp.log((1 + step) * (1 + 2 * step) * (1 + 3 * step))
