"""How the engine asks JAX to compute and compile. Nothing here outlasts the call that uses it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np

# These change speed alone.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # that library is slow on short axes
    # The first pass would drop the barriers of `fusion.stored`. The second would spread each small loop over
    # the cores, which already have a block of chains each.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_use_fusion_emitters": False,  # halves the time to compile
    "xla_backend_optimization_level": 1,  # saves another quarter, and the loops run as fast
    "xla_cpu_prefer_vector_width": 512,
}


@cache
def compiler_options(platform: str) -> dict[str, Any]:
    """Those that the installed XLA knows."""
    if platform != "cpu":
        return {}
    probe = jax.jit(lambda value: value).lower(np.float32(0))
    known = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            probe.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


@contextmanager
def numerics(dtype: Any) -> Iterator[None]:
    """JAX's settings for the engine, in this thread alone, whatever the caller's are."""
    with (
        jax.enable_x64(np.dtype(dtype) == np.float64),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
