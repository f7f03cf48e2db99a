"""Threads that Ctrl-C need not wait for. Python would join a pool's, and a compilation cannot be stopped."""

import atexit
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

T = TypeVar("T")

_GRACE = 2.0  # seconds, in which a chunk of sweeps ends
_RUNNING: set[Future[Any]] = set()


def in_background(work: Callable[[], T]) -> Future[T]:
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    _RUNNING.add(future)
    future.add_done_callback(_RUNNING.discard)
    threading.Thread(target=run, daemon=True).start()
    return future


def is_busy() -> bool:
    return bool(_RUNNING)


@atexit.register
def _wait_at_exit() -> None:
    """An ordinary exit takes the compiler apart under its threads. That of an uncaught Ctrl-C does not."""
    is_interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    wait(_RUNNING.copy(), _GRACE if is_interrupted else None)
