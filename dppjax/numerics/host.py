"""NumPy's side of the arithmetic: stacks of small matrices, and work for every core."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from dppjax.machine import n_cores

S = TypeVar("S")
T = TypeVar("T")

MOST_THREADS = 4  # each holds a block in memory, and more would mostly wait for Python's lock


def in_threads(function: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
    """`map`, in order, with only a few results held at once."""
    n_threads = min(n_cores(), MOST_THREADS)
    pending: deque[Future[T]] = deque()
    with ThreadPoolExecutor(n_threads) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * n_threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def invert_lower(lower: Float[np.ndarray, "*stack d d"]) -> Float[np.ndarray, "*stack d d"]:
    """By forward substitution, which is several times quicker than `np.linalg.inv`."""
    inverse = np.zeros(lower.shape)
    for j in range(lower.shape[-1]):
        inverse[..., j, j] = scale = 1 / lower[..., j, j]
        if j:
            inverse[..., j, :j] = (lower[..., j, None, :j] @ inverse[..., :j, :j])[..., 0, :] * -scale[
                ..., None
            ]
    return inverse
