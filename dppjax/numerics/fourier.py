"""log det C where C(t) = w₀ + 2 Σ_k w_k cos(2π k·t), with k running over half of the spectral grid."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from dppjax.numerics.determinant import (
    chains_last,
    log_det_from_pairs,
    over_pairs,
    pair_indices,
    squared_sine,
)
from dppjax.numerics.hints import stored

# Written out, the recurrence runs twice as fast as a loop, but it takes time to compile.
MAX_UNROLLED = 64
# Every fourth frequency has a recurrence of its own, which is a quarter as long to write out and to wait for.
STRANDS = 4


@chains_last
def log_det_on_line(
    weights: Float[Array, "shell chain"],
    points: Float[Array, "capacity 1 chain"],
    mask: Bool[Array, "capacity chain"],
) -> Float[Array, " chain"]:
    """At d = 1."""
    padded = stored(jnp.pad(weights, ((0, -len(weights) % STRANDS), (0, 0))))
    covariances = over_pairs(partial(_cosine_series, padded), points, mask)
    variance = 2 * weights.sum(axis=0) - weights[0]
    # Near t = 0 and t = 1/2 the recurrence magnifies rounding errors in frequency k by k².
    roundings = 4 + 4 * jnp.sum(np.arange(len(weights))[:, None] ** 2.0 * weights, axis=0) / variance
    return log_det_from_pairs(covariances, variance, roundings, mask)


def _cosine_series(
    weights: Float[Array, "shell chain"], lags: Float[Array, "pair 1 chain"]
) -> Float[Array, "pair chain"]:
    """By Clenshaw's recurrence on cos (k + m)θ = 2 cos mθ cos kθ - cos (k - m)θ, with m = STRANDS."""
    cosines = [jnp.ones_like(lags[:, 0]), 1 - 2 * stored(squared_sine(lags[:, 0]))]
    for _ in range(STRANDS - 1):
        cosines.append(2 * cosines[1] * cosines[-1] - cosines[-2])
    multiplier, shape = 2 * cosines[STRANDS][None], (STRANDS, *cosines[0].shape)

    def step(sums: tuple[Array, Array], group: Array) -> tuple[tuple[Array, Array], None]:
        new, old = sums
        return (group - old + multiplier * new, new), None

    groups = weights.reshape(-1, STRANDS, 1, weights.shape[1])
    sums = (jnp.zeros(shape),) * 2
    if len(weights) <= MAX_UNROLLED:
        for index in reversed(range(len(groups))):
            sums, _ = step(sums, groups[index])
    else:
        sums, _ = lax.scan(step, sums, groups, reverse=True)
    # Choices fuse with the recurrence, and a stack would not be vectorised.
    strand = lax.broadcasted_iota(np.int32, shape, 0)
    cosines = [jnp.broadcast_to(cosine, shape) for cosine in cosines]
    rising, falling = lax.select_n(strand, *cosines[:-1]), lax.select_n(strand, *cosines[:0:-1])
    return 2 * sum(stored(sums[0] * rising - sums[1] * falling)) - weights[:1]


@chains_last
def log_det_on_grid(
    weights: Float[Array, "frequency chain"],
    frequencies: Float[Array, "frequency d chain"],
    points: Float[Array, "capacity d chain"],
    mask: Bool[Array, "capacity chain"],
) -> Float[Array, " chain"]:
    """In any dimension, as the Gram matrix of the points' Fourier features. Frequency 0 comes first."""
    turns = jnp.einsum("idc,fdc->cif", points, frequencies)
    turns -= jnp.rint(turns)
    weights = weights.at[1:].multiply(2)
    features = jnp.stack([1 - 2 * squared_sine(turns), jnp.sin(2 * math.pi * turns)])
    gram = jnp.einsum("scif,scjf->ijc", features * weights.T[None, :, None], features)
    variance = weights.sum(axis=0)
    # A phase is rounded in proportion to its frequency, and the errors of a long sum add like a random walk.
    reach = jnp.sum(weights * jnp.abs(frequencies).sum(axis=1), axis=0) / variance
    roundings = 4 + 4 * reach + math.sqrt(len(weights))
    return log_det_from_pairs(gram[pair_indices(len(mask))], variance, roundings, mask)
