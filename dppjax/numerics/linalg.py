"""Algebra on stacks of tiny matrices, in array operations that vectorise over the stack.

A LAPACK call for each matrix costs more than its arithmetic. Size 1 needs no loop, so the univariate
model pays nothing for being a special case of the multivariate one.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dppjax.numerics.hints import stored


def transpose(matrix: Float[Array, "*stack a b"]) -> Float[Array, "*stack b a"]:
    return jnp.swapaxes(matrix, -1, -2)


def product(
    left: Float[Array, "*#stack a b"], right: Float[Array, "*#stack b c"]
) -> Float[Array, "*stack a c"]:
    """The matrix product; short sums are written out, so that they fuse with their neighbours."""
    rank, inner = max(left.ndim, right.ndim), left.shape[-1]
    left, right = (jax.lax.broadcast_to_rank(matrix, rank) for matrix in (left, right))
    if not 1 <= inner <= 6:
        return jnp.matmul(left, right, precision="highest")
    terms = [left[..., :, j : j + 1] * right[..., j : j + 1, :] for j in range(inner)]
    return sum(terms[1:], terms[0])


def combine(
    coefficients: Float[Array, "*stack column"], columns: Float[Array, "column n"]
) -> Float[Array, "*stack n"]:
    """A linear combination of the data's columns, at every row."""
    return stored(coefficients) * columns[0] if len(columns) == 1 else stored(coefficients @ columns)


def row_products(
    weights: Float[Array, "*#stack n"], left: Float[Array, "*#stack n"], right: Float[Array, "column n"]
) -> Float[Array, "*stack column"]:
    """Σ weight · left · right over the rows."""
    return stored(stored(weights) * left) @ right.T


def apply(matrix: Float[Array, "*#stack a b"], vector: Float[Array, "*#stack b"]) -> Float[Array, "*stack a"]:
    return (matrix * vector[..., None, :]).sum(-1)


def diagonal(matrix: Float[Array, "*stack a a"]) -> Float[Array, "*stack a"]:
    return jnp.where(identity_like(matrix) > 0, matrix, 0).sum(-1)


def identity_like(matrix: Float[Array, "*stack a a"]) -> Float[Array, "*stack a a"]:
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)


def whitener(matrix: Float[Array, "*stack a a"]) -> Float[Array, "*stack a a"]:
    """L⁻¹, where matrix = LLᵀ with L lower triangular. Not finite unless it is positive definite."""
    size = matrix.shape[-1]
    if size <= 1:
        return jax.lax.rsqrt(matrix)
    rows = jax.lax.broadcast_to_rank(jnp.arange(size)[:, None], matrix.ndim)

    def eliminate(j: Array, table: Array) -> Array:
        column = jax.lax.dynamic_slice_in_dim(table, j, 1, axis=-1)
        scale = jax.lax.rsqrt(jax.lax.dynamic_slice_in_dim(column, j, 1, axis=-2))
        row = jax.lax.dynamic_slice_in_dim(table, j, 1, axis=-2) * scale
        return jnp.where(rows > j, table - column * scale * row, jnp.where(rows == j, row, table))

    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, identity_like(matrix)], -1))[
        ..., size:
    ]


def invert_triangular(lower: Float[Array, "*stack a a"]) -> Float[Array, "*stack a a"]:
    """By forward substitution."""
    size = lower.shape[-1]
    if size <= 1:
        return 1 / lower
    rows = jnp.arange(size)[:, None]

    def eliminate(j: Array, inverse: Array) -> Array:
        column = jax.lax.dynamic_slice_in_dim(lower, j, 1, axis=-1)
        pivot = jax.lax.dynamic_slice_in_dim(column, j, 1, axis=-2)
        row = jax.lax.dynamic_slice_in_dim(inverse, j, 1, axis=-2) / pivot
        return jnp.where(rows == j, row, inverse - column * row)

    return jax.lax.fori_loop(0, size, eliminate, identity_like(lower))


def log_det_triangular(matrix: Float[Array, "*stack a a"]) -> Float[Array, "*stack"]:
    return jnp.log(diagonal(matrix)).sum(-1)
