"""Put the chains on the last axis, which XLA vectorises, for arrays that are too small to fill a vector."""

from collections.abc import Callable
from functools import cache, wraps

import jax
import jax.numpy as jnp
from jax import Array, lax

from dppjax.numerics.code_paths import for_gpu, tracing_for


def in_lanes(function: Callable[..., Array]) -> Callable[..., Array]:
    """For a function that treats each place along the last axis apart. The axes of `vmap` join that axis.

    The result cannot be differentiated.
    """

    @cache
    def in_form(platform: str) -> Callable[..., Array]:
        # jit traces once for all call sites, and hides the constants, which custom_vmap cannot have mapped.
        @jax.custom_batching.custom_vmap
        @jax.jit
        def many(*arrays: Array) -> Array:
            with tracing_for(platform):
                return function(*arrays)

        @many.def_vmap
        def more(size: int, mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
            def merge(array: Array, is_mapped: bool) -> Array:
                array = array if is_mapped else lax.broadcast(array, (size,))
                return lax.collapse(jnp.moveaxis(array, 0, -2), array.ndim - 2)

            found = many(*map(merge, arrays, mapped))
            return jnp.moveaxis(found.reshape(*found.shape[:-1], size, -1), -2, 0), True

        return many

    return wraps(function)(lambda *arrays: in_form("gpu" if for_gpu() else "cpu")(*arrays))
