"""log det C from the variogram γ(t) = C(0) - C(t).

Close points and steep spectra make every entry of C nearly C(0), and rounding C then loses what the
determinant depends on. γ can be computed to relative accuracy, so it keeps that information.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

TOLERANCE = 0.05


def wrapped_difference(
    first: Float[Array, "*shape"], second: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """first - second on the circle, in [-1/2, 1/2], to relative accuracy even across the window's ends."""
    first, second = first - jnp.rint(first), second - jnp.rint(second)
    half_turns = jnp.rint(first - second) / 2
    return (first - half_turns) - (second + half_turns)


def sine(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """sin on [-π/2, π/2] by its Taylor series, which XLA vectorises on a CPU, unlike its own sine."""
    n_terms = 7 if angle.dtype == jnp.float32 else 11
    square, series = angle * angle, jnp.zeros_like(angle)
    for term in range(n_terms - 1, 0, -1):
        series = (series + (-1) ** term / math.factorial(2 * term + 1)) * square
    return angle + angle * series


def line_variogram(weights: Float[Array, " shell"], lag: Float[Array, " pair"]) -> Float[Array, " pair"]:
    """γ(t) = 4 Σ_{k≥1} w_k sin²(πkt) at d = 1."""
    step = sine(math.pi * lag)
    curvature = 4 * sine(math.pi / 2 * lag) ** 2
    value, total = step, jnp.zeros_like(lag)
    for k in range(1, len(weights)):
        total += weights[k] * value * value
        step -= curvature * value
        value += step
    return 4 * total


def log_det_from_variogram(
    variogram: Callable[[Float[Array, "pair d"]], Float[Array, " pair"]],
    variance: Float[Array, ""],
    points: Float[Array, "capacity d"],
    mask: Bool[Array, " capacity"],
) -> Float[Array, ""]:
    capacity = len(mask)
    if capacity == 1:
        return jnp.where(mask[0], jnp.log(variance), 0)
    rows, columns = np.triu_indices(capacity, 1)
    packed = variogram(wrapped_difference(points[rows], points[columns]))
    index = np.zeros((capacity, capacity), np.int32)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    eye = np.eye(capacity, dtype=bool)
    gamma = jnp.where(eye, 0, packed[index])
    first = jnp.argmax(mask)
    to_first = gamma[first]
    rest = mask & (jnp.arange(capacity) != first)
    left, right = to_first[:, None], to_first[None, :]
    schur = jnp.where(rest[:, None] & rest[None, :], left + right - gamma - left * right / variance, eye)
    noise = jnp.diag(jnp.where(rest, 16 * jnp.finfo(points.dtype).eps * to_first, 0))
    factors = lax.linalg.cholesky(jnp.stack([schur - noise, schur + noise]), symmetrize_input=False)
    low, high = 2 * jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
    value = jnp.where(high - low < 2 * TOLERANCE, (low + high) / 2 + jnp.log(variance), -jnp.inf)
    return jnp.where(mask.any(), value, 0)
