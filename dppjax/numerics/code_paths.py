"""Whether code is being traced for a GPU. Only this folder asks, and both code paths give the same numbers.

A CPU is fastest with short loops over stored arrays. On a GPU these arrays are so small that time goes to
launching kernels and to waiting for the host, so there the same sums are left for XLA to fuse.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

# Turns. A loop of known length costs a launch or two a turn, but it compiles once and makes no device wait.
MOST_UNROLLED, MOST_ON_A_CPU = 6, 3
_FOR_GPU, _HAS_OPTIONS = ContextVar("for_gpu", default=False), ContextVar("has_options", default=False)


def for_gpu() -> bool:
    return _FOR_GPU.get()


def sums_fuse() -> bool:
    """Whether a sum over rows is best left to XLA. A CPU needs `compiler.py`'s options to vectorise it."""
    return _FOR_GPU.get() or _HAS_OPTIONS.get()


@contextmanager
def tracing_for(platform: str, has_options: bool = False) -> Iterator[None]:
    of_path, of_options = _FOR_GPU.set(platform != "cpu"), _HAS_OPTIONS.set(has_options)
    try:
        yield
    finally:
        _FOR_GPU.reset(of_path)
        _HAS_OPTIONS.reset(of_options)


def loop(times: int, step: Callable[[Any, T], T], carry: T, unroll: int = 1) -> T:
    """`step(turn, carry)`, for small steps."""
    if times > (MOST_UNROLLED if for_gpu() else MOST_ON_A_CPU):
        return jax.lax.fori_loop(np.int32(0), np.int32(times), step, carry, unroll=unroll)
    for turn in range(times):
        carry = step(turn, carry)
    return carry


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
