"""Which devices there are, and how much work suits each. No setting outlasts its call."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from dppjax.machine import n_cores

T = TypeVar("T")
# A CPU is fastest when a block's arrays stay near its cache, and gains nothing from more chains than this.
CPU_BLOCK_BYTES, CPU_BLOCK_CHAINS = 32 * 2**20, 64
SHORT_TILE_ROWS, CPU_TILE_ROWS, LEAST_GPU_TILE_ROWS = 128, 512, 2**12
WAVES = 4  # times that a tile fills the accelerators, so that launching its kernels is the lesser cost
TERMS_PER_CORE = 8192  # four for each thread that a core of an NVIDIA card holds
CARDS = Path("/dev")
_MEMORY_SETTINGS = "PREALLOCATE", "MEM_FRACTION", "ALLOCATOR"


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


def code_path_of(device: Any) -> str:
    """The platform whose code path a device runs."""
    return device.platform


def local_devices() -> list[Any]:
    """This host's, or the one that the caller's `jax.default_device` names."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen) if chosen else jax.local_devices()
    return [chosen]


def on_this_device(function: Callable[..., T]) -> Callable[..., T]:
    """For another thread, which would not inherit the caller's `jax.default_device`."""
    chosen = jax.config.values["jax_default_device"]

    def placed(*arguments: Any) -> T:
        with jax.default_device(chosen):
            return function(*arguments)

    return placed


def local_workers() -> list[Any]:
    """One entry for each thread: an accelerator each, or the CPU devices in turn until every core has one."""
    devices = local_devices()
    if devices[0].platform != "cpu":
        return devices
    return [devices[i % len(devices)] for i in range(max(n_cores(), len(devices)))]


def tile_rows(n_chains: int) -> int:
    """On a CPU a tile's arrays should stay in the cache. Elsewhere all chains' should fill the cores."""
    if code_path_of(local_devices()[0]) == "cpu":
        return CPU_TILE_ROWS
    return 1 << max(WAVES * parallel_terms() // n_chains, LEAST_GPU_TILE_ROWS).bit_length() - 1


def short_tile_rows() -> int:
    """Of a table of ordinary length. A GPU takes none, since it would wait for the host at each."""
    return SHORT_TILE_ROWS if code_path_of(local_devices()[0]) == "cpu" else 0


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


def claims_the_card() -> bool:
    """Whether this process takes three quarters of a card's memory at once, as JAX does unless it is told."""
    settings = {name: os.environ.get(f"XLA_PYTHON_CLIENT_{name}", "").lower() for name in _MEMORY_SETTINGS}
    is_told = settings["PREALLOCATE"] in ("false", "0") or settings["MEM_FRACTION"] or settings["ALLOCATOR"]
    return local_devices()[0].platform == "gpu" and not is_told


def chains_per_block(device: Any, chain_bytes: int, sparing: bool) -> int:
    """The most chains that one call should hold; if `sparing`, just enough to run at nearly full speed."""
    if device.platform == "cpu":
        return min(max(CPU_BLOCK_BYTES // chain_bytes, 1), CPU_BLOCK_CHAINS // (4 if sparing else 1))
    memory = (device.memory_stats() or {}).get("bytes_limit", 4 * 2**30)
    return max(memory // 4 // chain_bytes, 1)
