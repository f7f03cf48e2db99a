"""How to compute, compile and share out work on each platform. No setting outlasts its call."""

import os
import platform
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from dppjax.machine import n_cores

# A CPU is fastest when a block's arrays stay near its cache, and gains nothing from more chains than this.
CPU_BLOCK_BYTES, CPU_BLOCK_CHAINS = 8 * 2**20, 64
CPU_TILE_ROWS, GPU_TILE_ROWS = 512, 2**14
TERMS_PER_CORE = 8192  # four for each thread that a core of an NVIDIA card holds
CARDS = Path("/dev")
# These change no result but by rounding.
_CPU_OPTIONS: dict[str, Any] = {
    # That library is slow on short axes, and on long ones it can read past its buffer and crash.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The first pass would drop the barriers of `hints.stored`. The second would spread each small loop over
    # the cores, which already have a block of chains each.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_use_fusion_emitters": False,  # halves the time to compile
    "xla_backend_optimization_level": 1,  # saves another quarter, and the loops run as fast
    "xla_cpu_prefer_vector_width": 512,
}
if jax.__version_info__ < (0, 12, 1):  # this pass then fails on a loop that holds a barrier
    _CPU_OPTIONS["xla_disable_hlo_passes"] += ",small-while-loop-hoisting"
# Tuning would time rival kernels on the card. That is slow, and another winner may round otherwise.
_GPU_OPTIONS: dict[str, Any] = {"xla_gpu_autotune_level": 0}
_NO_EFFECT = re.compile(r"_log|cache|explain|traceback|dump|default_device|platforms")


@cache
def compiler_options(backend: str) -> dict[str, Any]:
    """Those that the installed XLA knows."""
    probe = jax.jit(lambda value: value).lower(np.float32(0))
    known = dict(_CPU_OPTIONS if backend == "cpu" else _GPU_OPTIONS)
    while True:
        try:
            probe.compile(known)
            return known
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in known if name in str(error)]
            if not refused:
                return {}
            del known[refused[0]]


def strip_locations(lowered: jax.stages.Lowered) -> None:
    """Drop the names and source lines of the operations. They are a third of what a stored program loads."""
    from jax.extend.mlir.passmanager import PassManager

    module: Any = lowered.compiler_ir()
    PassManager.parse("builtin.module(strip-debuginfo)", module.context).run(module.operation)


def describe_compiler(device: Any) -> tuple[Any, ...]:
    """All but the source that decides what code this thread would compile for a device."""
    settings = {name: value for name, value in jax.config.values.items() if not _NO_EFFECT.search(name)}
    versions = sys.version, jax.__version__, jaxlib.__version__, device.client.platform_version
    hardware = device.platform, device.device_kind, device.id, getattr(device, "compute_capability", None)
    flags = os.environ.get("XLA_FLAGS", ""), _CPU_OPTIONS, _GPU_OPTIONS, sorted(settings.items())
    return *versions, *hardware, _processor(), *flags


@cache
def _processor() -> str:
    """XLA runs code that was built for another CPU, and dies on the first instruction that this one lacks."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        first = ""
    if not re.search(r"^(flags|Features)\s*:", first, re.MULTILINE):  # with no list, trust this machine alone
        return f"{platform.node()} {platform.machine()} {platform.processor()}"
    return repr(
        re.findall(r"^(?:vendor_id|cpu family|model|flags|Features|CPU \w+)\s*:.*", first, re.MULTILINE)
    )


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


def form_of(device: Any) -> str:
    """The platform whose forms a device runs."""
    return device.platform


def local_devices() -> list[Any]:
    """This host's, or the one that the caller's `jax.default_device` names."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen) if chosen else jax.local_devices()
    return [chosen]


def local_workers() -> list[Any]:
    """One entry for each thread: an accelerator each, or the CPU devices in turn until every core has one."""
    devices = local_devices()
    if devices[0].platform != "cpu":
        return devices
    return [devices[i % len(devices)] for i in range(max(n_cores(), len(devices)))]


def tile_rows() -> int:
    """On a CPU a tile's arrays should stay in the cache. On an accelerator they should fill every core."""
    return CPU_TILE_ROWS if form_of(local_devices()[0]) == "cpu" else GPU_TILE_ROWS


def parallel_terms() -> int:
    """About how many numbers the accelerators handle in the time that it takes to launch a kernel."""
    # Several hosts must agree, so they all count the devices of all.
    devices = jax.devices() if jax.process_count() > 1 else local_devices()
    return TERMS_PER_CORE * sum(getattr(own, "core_count", 32) for own in devices if own.platform != "cpu")


def unused_card() -> bool:
    """Whether JAX runs on the CPU beside an NVIDIA card, though nobody asked it to."""
    asked = jax.config.values["jax_platforms"] or jax.config.values["jax_default_device"]
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return not asked and not is_hidden and jax.default_backend() == "cpu" and any(CARDS.glob("nvidia[0-9]*"))


def chains_per_block(device: Any, chain_bytes: int, sparing: bool) -> int:
    """The most chains that one call should hold; if `sparing`, just enough to run at nearly full speed."""
    if device.platform == "cpu":
        return min(max(CPU_BLOCK_BYTES // chain_bytes, 1), CPU_BLOCK_CHAINS // (4 if sparing else 1))
    memory = (device.memory_stats() or {}).get("bytes_limit", 4 * 2**30)
    return max(memory // 4 // chain_bytes, 1)
