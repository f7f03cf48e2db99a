"""Whether code is being traced for a GPU. Only this folder asks, and every form gives the same numbers.

A CPU is fastest with short loops over stored arrays. On a GPU these arrays are so small that time goes to
launching kernels and to waiting for the host, so there the same sums are written out for XLA to fuse.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")

MOST_UNROLLED = 24  # a longer loop would take too long to compile, and a counted one makes no host wait
_FOR_GPU = ContextVar("for_gpu", default=False)


def for_gpu() -> bool:
    return _FOR_GPU.get()


@contextmanager
def tracing_for(platform: str) -> Iterator[None]:
    token = _FOR_GPU.set(platform != "cpu")
    try:
        yield
    finally:
        _FOR_GPU.reset(token)


def on_either(function: Callable[..., T], *arguments: Any) -> T:
    """For a caller's own `jit`, whose platform is known only when it compiles. It keeps just that form."""

    def form(platform: str) -> Callable[..., T]:
        return tracing_for(platform)(function)

    return jax.lax.platform_dependent(*arguments, cpu=form("cpu"), default=form("gpu"))


def loop(times: int, step: Callable[[Any, T], T], carry: T, unroll: int = 1) -> T:
    """`step(turn, carry)`, for small steps."""
    if not for_gpu() or times > MOST_UNROLLED:
        return jax.lax.fori_loop(np.int32(0), np.int32(times), step, carry, unroll=unroll)
    for turn in range(times):
        carry = step(turn, carry)
    return carry


def scan(step: Callable[[T, Any], tuple[T, Any]], carry: T, inputs: Any) -> tuple[T, Any]:
    """For large steps, of which only a few are worth writing out."""
    times = len(jax.tree.leaves(inputs)[0])
    return jax.lax.scan(step, carry, inputs, unroll=for_gpu() and times <= 3)


def entry(array: Array, index: Any) -> Array:
    """`array[index]`. A chain of choices fuses with its neighbours, where a gather makes two kernels."""
    if for_gpu() and isinstance(index, tuple):  # of scalars
        return reduce(entry, index, array)
    if not (
        for_gpu() and isinstance(index, jax.core.Tracer) and len(array) <= 2 * MOST_UNROLLED and array.size
    ):
        return array[index]
    index = jax.lax.expand_dims(index, range(index.ndim, index.ndim + array.ndim - 1))
    found = array[0]
    for place in range(1, len(array)):
        found = jnp.where(index == place, array[place], found)
    return found
