"""log det C from the correlations of the pairs of points, with a bound on its rounding error.

Two choices shape this code.

- It works in float64 whatever the caller's precision. Close points and steep spectra make C nearly singular,
  and float32 would have to refuse patterns that a posterior visits.
- The chains lie along the last axis. The matrices are too small to vectorise one at a time, and too small to
  repay a call to LAPACK.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from dppjax.numerics.code_paths import for_gpu, in_lanes, loop
from dppjax.numerics.hints import apart, stored
from dppjax.numerics.linalg import diagonal, line

TOLERANCE = 0.05
STEPS = 3  # of the elimination, in one of a GPU's kernels. Their code grows as the cube of this.
N_TILES = 4  # of pairs, so that the first covers half of the slots


def chains_last(function: Callable[..., Array]) -> Callable[..., Array]:
    """Turn a float64 function of arrays with a last axis of chains into a function of one chain.

    The result has the type of the first argument.
    """

    def widen(array: Array) -> Array:
        return array if array.dtype == bool else lax.convert_element_type(array, np.float64)

    @in_lanes
    def many_chains(*arrays: Array) -> Array:
        with jax.enable_x64(True):
            return lax.convert_element_type(function(*map(widen, arrays)), arrays[0].dtype)

    @wraps(function)
    def one_chain(*arrays: Array) -> Array:
        return stored(many_chains(*(array[..., None] for array in arrays))[0])

    return one_chain


def _take(array: Array, rows: Int[Any, " row"]) -> Array:
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _row(array: Array, index: Int[Array, ""]) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def pair_indices(size: int) -> tuple[Int[np.ndarray, " pair"], ...]:
    """Those of the lowest slots first. In 32 bits, since a program with larger constants cannot be stored."""
    return tuple(index.astype(np.int32) for index in np.tril_indices(size, -1))


def _slots_in_use(mask: Bool[Array, "capacity chain"]) -> Int[Array, ""]:
    """Up to the last that any chain uses."""
    return jnp.where(mask, np.arange(1, 1 + len(mask), dtype=np.int32)[:, None], 0).max()


def over_pairs(
    function: Callable[[Float[Array, "pair d chain"]], Float[Array, "pair chain"]],
    points: Float[Array, "capacity d chain"],
    mask: Bool[Array, "capacity chain"],
) -> Float[Array, "pair chain"]:
    """A function of each pair's lag on the torus, in [-1/2, 1/2]. A pair that is not in use may get 0."""

    def at(first: Any, second: Any) -> Array:
        lags = _take(points, first) - _take(points, second)
        return function(lags - jnp.rint(lags))

    pairs = pair_indices(len(mask))
    if for_gpu() or len(pairs[0]) < N_TILES:
        return at(*pairs)
    width = -(-len(pairs[0]) // N_TILES)
    tiles = [jnp.asarray(np.resize(index, (N_TILES, width))) for index in pairs]

    def fill(tile: Array, values: Array) -> Array:
        found = stored(at(*stored([_row(index, tile) for index in tiles])))
        return lax.dynamic_update_index_in_dim(values, found, tile, 0, allow_negative_indices=False)

    points, count = stored(points), _slots_in_use(mask)
    n_tiles = lax.div(count * (count - 1) + 2 * width - 1, np.int32(2 * width))
    values = lax.fori_loop(np.int32(0), n_tiles, fill, jnp.zeros((N_TILES, width, mask.shape[1])))
    return lax.collapse(values, 0, 2)[: len(pairs[0])]


def squared_sine(lags: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """sin²(πt) on [-1/2, 1/2] by the sine's Taylor series, which XLA vectorises, unlike its own sine."""
    angle = math.pi * lags
    square, series = angle * angle, jnp.zeros_like(angle)
    for term in range(10, 0, -1):
        series = (series + (-1) ** term / math.factorial(2 * term + 1)) * square
    return (angle + angle * series) ** 2


def log_det_from_pairs(
    covariances: Float[Array, "pair chain"],
    variance: Float[Array, " chain"],
    roundings: Float[Array, " chain"],
    mask: Bool[Array, "capacity chain"],
) -> Float[Array, " chain"]:
    """log det C, or -inf where rounding could have moved it by `TOLERANCE`.

    `roundings` bounds the error of each covariance, in units of ε C(0). An error of η in each entry of the
    correlation matrix R moves the log determinant by at most η Σ|R⁻¹| ≤ η K tr R⁻¹, to first order.
    """
    first, second = pair_indices(len(mask))
    both = _take(mask, first) & _take(mask, second)
    log_det, inverse_trace = (_eliminate_in_blocks if for_gpu() else _eliminate)(
        stored(jnp.where(both, covariances * stored(1 / variance)[None], 0)), mask
    )
    count = mask.sum(axis=0, dtype=variance.dtype)
    error = np.finfo(float).eps * (roundings + count) * count * inverse_trace
    # A pivot that is not positive leaves NaN, which fails the comparison.
    return jnp.where(error < TOLERANCE, log_det + count * jnp.log(variance), -jnp.inf)


def _eliminate(
    correlations: Float[Array, "pair chain"], mask: Bool[Array, "capacity chain"]
) -> tuple[Float[Array, " chain"], Float[Array, " chain"]]:
    """log det R and tr R⁻¹ by Gauss–Jordan elimination on one triangle, stored with its diagonal first.

    With p = R_kk and u = R_k - e_k, step k is R ← R - u uᵀ / p. The pivots p are those of the Cholesky
    factorisation, and the steps together turn R into 2I - R⁻¹.
    """
    size = len(mask) + len(mask) % 2  # steps come in pairs, so an odd capacity gets an idle slot
    slots = np.arange(size, dtype=np.int32)
    first, second = np.concatenate([[slots, slots], pair_indices(size)], axis=1)
    position = np.empty((size, size), np.int32)
    position[first, second] = position[second, first] = np.arange(len(first))

    def step(k: Array, triangle: Array, scaled: Array) -> tuple[Array, Array, Array]:
        # The update lags a step behind, so that XLA stores u / √p and does not redo it for every entry.
        triangle = stored(triangle - _take(scaled, first) * _take(scaled, second))
        pivot = _row(triangle, k)
        column = _take(triangle, _row(jnp.asarray(position), k)) - jnp.where(slots == k, 1.0, 0.0)[:, None]
        return triangle, stored(column * lax.rsqrt(pivot)[None]), pivot

    def two_steps(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Each writes over what the other has read, where one alone would need a copy.
        triangle, scaled, pivot = step(2 * turn, *carry[:2])
        triangle, scaled, next_pivot = step(2 * turn + 1, triangle, scaled)
        return triangle, scaled, carry[2] + jnp.log(pivot * next_pivot)

    triangle = jnp.pad(correlations, ((size, 0), (0, 0)), constant_values=1)
    triangle = jnp.pad(triangle, ((0, len(first) - len(triangle)), (0, 0)))
    start = triangle, jnp.zeros_like(triangle[:size]), jnp.zeros_like(triangle[0])
    triangle, scaled, log_det = lax.fori_loop(np.int32(0), (_slots_in_use(mask) + 1) // 2, two_steps, start)
    return log_det, jnp.sum(2 - triangle[:size] + scaled**2, axis=0)


def _eliminate_in_blocks(
    correlations: Float[Array, "pair chain"], mask: Bool[Array, "capacity chain"]
) -> tuple[Float[Array, " chain"], Float[Array, " chain"]]:
    """The same steps on the whole square and every slot, a few to a kernel.

    A last row keeps the pivots, so that a kernel has one result.
    """
    size = -(-len(mask) // STEPS) * STEPS
    first, second = pair_indices(len(mask))
    position = np.eye(size + 1, size, dtype=np.int32)
    position[first, second] = position[second, first] = 2 + np.arange(len(first))
    ends = jnp.broadcast_to(jnp.arange(2.0)[:, None], (2, mask.shape[1]))
    table = apart(_take(jnp.concatenate([ends, correlations]), position))
    rows = lax.broadcasted_iota(np.int32, (size + 1, 1, 1), 0)
    columns = lax.broadcasted_iota(np.int32, (1, size, 1), 1)

    def block(turn: Array | int, table: Array) -> Array:
        slots = [STEPS * turn + step for step in range(STEPS)]
        down = [line(table, k, 1) - (rows == k) for k in slots]
        across = [line(table, k, 0) - (columns == k) for k in slots]
        corner = [[line(line(table, k, 0), j, 1) for j in slots[: i + 1]] for i, k in enumerate(slots)]
        square = pivots = table
        for k in range(STEPS):
            inverse = 1 / corner[k][k]
            square -= down[k] * across[k] * inverse
            pivots = jnp.where(columns == slots[k], corner[k][k], pivots)
            for i in range(k + 1, STEPS):
                factor = corner[i][k] * inverse
                down[i], across[i] = down[i] - factor * down[k], across[i] - factor * across[k]
                for j in range(k + 1, i + 1):
                    corner[i][j] -= factor * corner[j][k]
        return apart(jnp.where(rows < size, square, pivots))

    table = loop(size // STEPS, block, table)
    return jnp.log(table[-1]).sum(0), (2 - diagonal(jnp.moveaxis(table[:-1], -1, 0))).sum(1)
