"""Control over what XLA fuses. It changes speed alone, and only this folder may use it."""

from collections.abc import Callable
from typing import TypeVar

import jax

from dppjax.numerics.code_paths import for_gpu

T = TypeVar("T")


def stored(values: T) -> T:
    """Compute these arrays once, and not again inside every loop that reads them.

    The extra axis keeps XLA from writing a reader's result over them, which it does not vectorise.
    """
    if for_gpu():
        return values
    wide = jax.tree.map(lambda leaf: jax.lax.expand_dims(leaf, (0,)), values)
    return jax.tree.map(lambda leaf: jax.lax.squeeze(leaf, (0,)), jax.lax.optimization_barrier(wide))


def apart(values: T) -> T:
    """On a GPU, end a kernel here. XLA is slow to weigh large kernels, and compiles equal ones once.

    It is slowest where a sum or a maximum meets its own terms again, which it would hand to Triton.
    """
    return jax.lax.optimization_barrier(values) if for_gpu() else values


def in_one_loop(function: Callable[[jax.Array], jax.Array], values: jax.Array) -> jax.Array:
    """Apply an elementwise function to the flat array, since a short last axis may not be vectorised."""
    if for_gpu():
        return function(values)
    return stored(function(stored(values.ravel()))[None]).reshape(values.shape)
