"""What XLA is told when it compiles dppjax's programs, and all else that decides the code that it makes."""

import os
import platform
import re
import sys
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

# These change no result but by rounding.
_CPU_OPTIONS: dict[str, Any] = {
    # That library is slow on short axes, and on long ones it can read past its buffer and crash.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The first pass would drop the barriers of `hints.stored`. The second would spread each small loop over
    # the cores, which already have a block of chains each. The third would make each long sum scalar.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner,tree_reduction_rewriter",
    # Kernels that share memory run in turn. Handing such small ones to other threads costs more than they do.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_parallel_codegen_split_count": 4,  # the default of 32 spends a second on cutting the module up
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
_SWITCH = b"xla_cpu_disable_loop_unrolling"
# In XLA's protocol buffers: executable_build_options.debug_options.xla_backend_extra_options.key
_FIELDS = (3, 3, 500, 1)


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


def compile_rolled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """For a CPU, with LLVM's loops left rolled. Writing out each short loop is slow to compile.

    XLA keeps this switch in a map that JAX's `compiler_options` cannot reach, so it is added on the way from
    one lowered program to the client. That way is private: if it has changed, the program compiles as usual.
    """
    try:
        arguments = lowered._lowering.compile_args
        client = arguments["backend"]
    except (AttributeError, KeyError):
        return lowered.compile(options)
    try:
        arguments["backend"] = _Client(client)
        compiled: Any = lowered.compile(options)
        compiled._executable._unloaded_executable.backend = client
        return compiled
    except (AttributeError, TypeError):
        arguments["backend"] = client
        return lowered.compile(options)


class _Client:
    def __init__(self, client: Any) -> None:
        self._client = client

    def __getattr__(self, name: str) -> Any:
        return getattr(self._client, name)

    def compile_and_load(self, *arguments: Any, compile_options: Any, **others: Any) -> Any:
        message = _SWITCH
        for field in reversed(_FIELDS):
            message = _varint(field << 3 | 2) + _varint(len(message)) + message
        # Two messages end to end are read as their union.
        options = compile_options.ParseFromString(compile_options.SerializeAsString() + message)
        return self._client.compile_and_load(*arguments, compile_options=options, **others)


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + _varint(number // 128)
