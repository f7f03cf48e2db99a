"""Whether code is being traced for a GPU. Only this folder asks, and both code paths give the same numbers.

A CPU is fastest with short loops over stored arrays. On a GPU these arrays are so small that time goes to
launching kernels and to waiting for the host, so there the same sums are left for XLA to fuse.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

# Turns. A loop of known length costs a launch or two a turn, but it compiles once and makes no device wait.
MOST_UNROLLED = 6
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


def loop(times: int, step: Callable[[Any, T], T], carry: T, unroll: int = 1) -> T:
    """`step(turn, carry)`, for small steps."""
    if not for_gpu() or times > MOST_UNROLLED:
        return jax.lax.fori_loop(np.int32(0), np.int32(times), step, carry, unroll=unroll)
    for turn in range(times):
        carry = step(turn, carry)
    return carry
