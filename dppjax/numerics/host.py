"""NumPy's side of the arithmetic: stacks of small matrices, and work for every core."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float
from threadpoolctl import ThreadpoolController

from dppjax.machine import collector_paused, n_cores

S = TypeVar("S")
T = TypeVar("T")

MOST_THREADS = 4  # each holds a block in memory, and more would mostly wait for Python's lock


class _Limit:
    """BLAS's is the process's. So the first caller sets it, and the last one lifts it."""

    lock, n_callers, lifted = threading.Lock(), 0, ExitStack()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For many small products. BLAS's own threads would spin for a tenth of a second after each."""
    with _Limit.lock:
        if not _Limit.n_callers:
            _Limit.lifted.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _Limit.n_callers += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.n_callers -= 1
            if not _Limit.n_callers:
                _Limit.lifted.close()


def in_threads(function: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
    """`map`, in order, with only a few results held at once."""
    n_threads, items = min(n_cores(), MOST_THREADS), iter(items)
    with ThreadPoolExecutor(n_threads) as pool:
        while some := list(islice(items, 4 * n_threads)):
            with one_blas_thread():
                found = list(pool.map(function, some))
            yield from found


def in_background(function: Callable[..., T], *arguments: Any) -> Future[T]:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    return future


def load_libraries() -> None:
    """Those that the verdict and the answers will need, for a caller who has time to spare now."""
    with collector_paused():
        for name in ("special", "cluster.hierarchy"):
            import_module(f"scipy.{name}")
    _libraries()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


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
