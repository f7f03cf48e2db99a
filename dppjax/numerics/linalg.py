"""Algebra on stacks of tiny matrices, in array operations that vectorise over the stack.

A LAPACK call for each matrix costs more than its arithmetic. Size 1 needs no loop, so the univariate
model pays nothing for being a special case of the multivariate one.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dppjax.numerics.code_paths import for_gpu, in_lanes, loop, sums_fuse
from dppjax.numerics.hints import apart, stored
from dppjax.numerics.sums import short_sum

_TINY = 6  # up to this size, a loop costs more to enter than to run
_VECTOR = 8
MOST_WRITTEN = 16  # columns. With more, a call of the matrix product repays its fixed cost.


def transpose(matrix: Float[Array, "*stack a b"]) -> Float[Array, "*stack b a"]:
    return jnp.swapaxes(matrix, -1, -2)


def _matmul(left: Float[Array, "*stack b"], right: Float[Array, "*#stack b c"]) -> Array:
    """LLVM runs out of memory on XLA's code for some small products of depth 16 or 17, so pad those."""
    if (inner := left.shape[-1]) in (16, 17) and right.shape[-1] % 16:
        left = stored(jnp.pad(left, [(0, 0)] * (left.ndim - 1) + [(0, 18 - inner)]))
        right = stored(jnp.pad(right, [(0, 0)] * (right.ndim - 2) + [(0, 18 - inner), (0, 0)]))
    return jnp.matmul(left, right, precision="highest")


def product(
    left: Float[Array, "*#stack a b"], right: Float[Array, "*#stack b c"]
) -> Float[Array, "*stack a c"]:
    """The matrix product; short sums are written out, so that they fuse with their neighbours."""
    rank, inner = max(left.ndim, right.ndim), left.shape[-1]
    left, right = (jax.lax.broadcast_to_rank(matrix, rank) for matrix in (left, right))
    if for_gpu() and inner > _TINY:  # a sum fuses with what feeds it, and a library's product does not
        return (left[..., None] * right[..., None, :, :]).sum(-2)
    if not 1 <= inner <= _TINY:
        return _matmul(left, right)
    terms = [left[..., :, j : j + 1] * right[..., j : j + 1, :] for j in range(inner)]
    return sum(terms[1:], terms[0])


def combine(
    coefficients: Float[Array, "*stack column"], columns: Float[Array, "column n"]
) -> Float[Array, "*stack n"]:
    """A linear combination of the data's columns, at every row."""
    if len(columns) == 1:
        return stored(coefficients) * columns[0]
    if for_gpu() or len(columns) <= _TINY:
        return stored(product(stored(coefficients)[..., None, :], columns)[..., 0, :])
    return stored(_matmul(coefficients, columns))


@jax.custom_vjp
def combine_fixed(
    coefficients: Float[Array, "*stack column"], columns: Float[Array, "column n"]
) -> Float[Array, "*stack n"]:
    """The same, with a quick gradient in the coefficients alone."""
    return combine(coefficients, columns)


combine_fixed.defvjp(
    lambda coefficients, columns: (combine(coefficients, columns), columns),
    lambda columns, by_row: (over_columns(by_row, columns), None),
)


@jax.jit
def triangular_squares(
    lower: Float[Array, "*stack a a"], rows: list[Float[Array, "*stack n"]]
) -> Float[Array, "*stack n"]:
    """‖lower · v‖², for the v that these rows make in each place. Written out, it is one pass."""
    entries = jnp.split(lower.reshape(*lower.shape[:-2], -1), len(rows) ** 2, -1)
    lines = (map(jax.lax.mul, entries[i * len(rows) :], rows[: i + 1]) for i in range(len(rows)))
    return reduce(jax.lax.add, (jax.lax.square(reduce(jax.lax.add, line)) for line in lines))


def over_columns(values: Float[Array, "*stack n"], columns: Float[Array, "column n"]) -> Array:
    """Σ value · column over the rows."""
    if for_gpu():
        return (values[..., None, :] * columns).sum(-1)
    if not sums_fuse() or not 0 < len(columns) <= MOST_WRITTEN + 1:
        return stored(values) @ columns.T
    # In one loop, since a sum by itself waits for each of its additions.
    terms = [values * column for column in columns]
    zeros, last = [np.zeros((), terms[0].dtype)] * len(terms), [terms[0].ndim - 1]
    return stored(jnp.stack(jax.lax.reduce(terms, zeros, partial(jax.tree.map, jax.lax.add), last), -1))


def row_products(
    weights: Float[Array, "*#stack n"], left: Float[Array, "*#stack n"], right: Float[Array, "column n"]
) -> Float[Array, "*stack column"]:
    """Σ weight · left · right over the rows."""
    return over_columns(stored(weights) * left, right)


def apply(matrix: Float[Array, "*#stack a b"], vector: Float[Array, "*#stack b"]) -> Float[Array, "*stack a"]:
    return short_sum(matrix * vector[..., None, :])


def norm(values: Float[Array, "..."]) -> Float[Array, ""]:
    return jnp.sqrt(apart((values**2).sum()))


def diagonal(matrix: Float[Array, "*stack a a"]) -> Float[Array, "*stack a"]:
    size = matrix.shape[-1]
    return jax.lax.slice_in_dim(jnp.reshape(matrix, (*matrix.shape[:-2], size**2)), 0, None, size + 1, -1)


def identity_like(matrix: Float[Array, "*stack a a"]) -> Float[Array, "*stack a a"]:
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)


def whitener(matrix: Float[Array, "*stack a a"], is_diagonal: bool = False) -> Float[Array, "*stack a a"]:
    """L⁻¹, where matrix = LLᵀ with L lower triangular. Not finite unless it is positive definite."""
    size = matrix.shape[-1]
    if size <= 1:
        return jax.lax.rsqrt(matrix)
    if is_diagonal:
        return jnp.where(np.eye(size, dtype=bool), stored(jax.lax.rsqrt(diagonal(matrix)))[..., None], 0)
    return _with_stack_last(_whiteners, matrix)


def invert_triangular(lower: Float[Array, "*stack a a"]) -> Float[Array, "*stack a a"]:
    return 1 / lower if lower.shape[-1] <= 1 else _with_stack_last(_inverses, lower)


def _with_stack_last(function: Callable[[Array], Array], matrix: Float[Array, "*stack a a"]) -> Array:
    flat = jnp.reshape(matrix, (-1, *matrix.shape[-2:]))
    return stored(function(stored(flat).transpose(1, 2, 0)).transpose(2, 0, 1)).reshape(matrix.shape)


@in_lanes
def _whiteners(matrices: Float[Array, "a a stack"]) -> Float[Array, "a a stack"]:
    """After step j the table's first j + 1 columns hold L⁻¹ so far, and the rest what is to factorise."""
    size, _, count = matrices.shape
    if size > _TINY and count % _VECTOR and not for_gpu():  # a remainder would be scalar
        spare = jnp.broadcast_to(matrices[..., :1], (size, size, -count % _VECTOR))
        matrices = jnp.concatenate([matrices, spare], -1)

    def places() -> Iterator[Array]:
        return (jax.lax.broadcasted_iota(np.int32, (size, size, 1), axis) for axis in (0, 1))

    def eliminate(j: Array, table: Array) -> Array:
        rows, columns = places()
        column, row = line(table, j, 1), line(table, j, 0)
        scale = jax.lax.rsqrt(line(column, j, 0))
        row, column = jnp.where(columns[:1] == j, 1, row) * scale, column * scale
        if size > _TINY:
            row, column, table = stored((row, column, table))
        below = jnp.where(columns == j, 0, table) - column * row
        return jnp.where(rows > j, below, jnp.where(rows == j, row, table))

    # In pairs, each step writes over what the other has read, where one alone would need a copy.
    table = loop(size, eliminate, matrices, unroll=1 + (size > _TINY))
    return jnp.where(jax.lax.ge(*places()), table[..., :count], 0)


@in_lanes
def _inverses(lower: Float[Array, "a a stack"]) -> Float[Array, "a a stack"]:
    """By forward substitution."""
    rows = jnp.arange(len(lower))[:, None, None]

    def eliminate(j: Array, inverse: Array) -> Array:
        column = line(lower, j, 1)
        row = line(inverse, j, 0) / line(column, j, 0)
        return jnp.where(rows == j, row, inverse - column * row)

    return loop(len(lower), eliminate, identity_like(lower.T).T)


def line(matrix: Array, index: Array | int, axis: int) -> Array:
    """A row or a column, with its axis kept."""
    if isinstance(index, int):
        return jax.lax.slice_in_dim(matrix, index, index + 1, axis=axis)
    return jax.lax.dynamic_slice_in_dim(matrix, index, 1, axis, allow_negative_indices=False)


def log_det_triangular(matrix: Float[Array, "*stack a a"]) -> Float[Array, "*stack"]:
    return short_sum(jnp.log(diagonal(matrix)))
