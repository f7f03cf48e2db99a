"""How to compute, compile and share out work on each platform. No setting outlasts its call."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np

ROW_MULTIPLE = 32  # whole vectors for the CPU
# A CPU is fastest when a block's arrays stay near its cache, and gains nothing from more chains than this.
CPU_BLOCK_BYTES, CPU_BLOCK_CHAINS = 8 * 2**20, 64
# These change speed alone.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # that library is slow on short axes
    # The first pass would drop the barriers of `hints.stored`. The second would spread each small loop over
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
def jax_settings(dtype: Any) -> Iterator[None]:
    """JAX's settings for the engine, in this thread alone, whatever the caller's are."""
    with (
        jax.enable_x64(np.dtype(dtype) == np.float64),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def local_workers() -> list[Any]:
    """One entry for each thread: an accelerator each, or the CPU devices in turn until every core has one."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return devices
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return [devices[i % len(devices)] for i in range(max(cores, len(devices)))]


def chains_per_block(device: Any, chain_bytes: int) -> int:
    """The most chains that one call should hold."""
    if device.platform == "cpu":
        return min(max(CPU_BLOCK_BYTES // chain_bytes, 1), CPU_BLOCK_CHAINS)
    memory = (device.memory_stats() or {}).get("bytes_limit", 4 * 2**30)
    return max(memory // 4 // chain_bytes, 1)
