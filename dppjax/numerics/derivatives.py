"""Derivatives in float64, for a caller who may work in float32 and whose values come from elsewhere.

JAX batches and transposes a computation after it was traced, when 64 bits may be off again. So each
derivative is taken whole, in float64, and JAX sees only its product with the tangents.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from dppjax.numerics.platform import jax_settings


def in_float64(function: Callable[..., Array]) -> Callable[..., Array]:
    """The result has the type of the first argument. It can be mapped, but not differentiated."""

    @jax.custom_batching.custom_vmap
    def narrow(*arrays: Array) -> Array:
        with jax_settings(np.float64):
            wide = (own if own.dtype == bool else lax.convert_element_type(own, np.float64) for own in arrays)
            return lax.convert_element_type(function(*wide), arrays[0].dtype)

    @narrow.def_vmap
    def mapped(size: int, is_mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
        axes = tuple(0 if own else None for own in is_mapped)
        return in_float64(jax.vmap(function, axes, axis_size=size))(*arrays), True

    return narrow


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives_of(
    function: Callable[..., Array], value: Float[Array, "*shape"], arguments: tuple[Array, ...]
) -> Float[Array, "*shape"]:
    """`value`, which stands for `function(*arguments)`, with that function's derivatives of every order.

    They are 0 where the value is not finite.
    """
    return value


@partial(with_derivatives_of.defjvp, symbolic_zeros=True)
def _tangent(function: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    (value, arguments), (_, changes) = primals, tangents
    moved = tuple(index for index, change in enumerate(changes) if not isinstance(change, SymbolicZero))
    if not moved:
        return value, jnp.zeros_like(value)

    def jacobian(*arguments: Array) -> Float[Array, "*shape moved"]:
        blocks = jax.jacrev(function, moved)(*arguments)
        return jnp.concatenate([block.reshape(*value.shape, -1) for block in blocks], axis=-1)

    slopes = with_derivatives_of(jacobian, in_float64(jacobian)(*lax.stop_gradient(arguments)), arguments)
    slopes = jnp.where(jnp.isfinite(value)[..., None], slopes, 0)
    change = jnp.concatenate([changes[index].ravel() for index in moved])
    tangent = jnp.matmul(slopes, change, precision="highest")
    return with_derivatives_of(function, value, arguments), tangent
