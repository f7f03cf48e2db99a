"""log det C from the Fourier features of the points."""

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from dppjax.dpp.variogram import log_det_from_variogram


def log_det_from_features(
    constant_weight: Float[Array, ""],
    weights: Float[Array, " frequency"],
    frequencies: Float[Array, "frequency d"],
    points: Float[Array, "capacity d"],
    mask: Bool[Array, " capacity"],
) -> Float[Array, ""]:
    def variogram(lags: Array) -> Array:
        return 4 * jnp.sin(math.pi * lags @ frequencies.T) ** 2 @ weights

    return log_det_from_variogram(variogram, constant_weight + 2 * weights.sum(), points, mask)
