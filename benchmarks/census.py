"""Compile a sweep for an H100, on a machine that needs no GPU, and count what it would do."""

import argparse
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import dppjax
from benchmarks import launches

# NVIDIA's published figures for the H100 SXM, in the fields of XLA's description of a device.
CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 << 20,
    "shared_memory_per_core": 228 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_block": 48 << 10,
    "registers_per_core_limit": 65_536,
    "registers_per_block_limit": 65_536,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "block_dim_limit_x": 2_147_483_647,
    "block_dim_limit_y": 65_535,
    "block_dim_limit_z": 65_535,
    "runtime_version": '"13.0.0"',  # of CUDA, which must be recent to put loops in a graph
    "driver_version": '"13.0.0"',
}
FLOAT64_PER_SECOND = 17e12  # its 34 teraflops count a multiplication and an addition apart
LAUNCH_SECONDS = 3e-6  # assumed; it is not among the published figures


class Case(NamedTuple):
    n: int
    d: int = 1
    p: int = 0
    n_datasets: int = 1
    n_chains: int = 256
    has_step: bool = False  # whether `sampler` is counted too, and the draws' autocorrelation measured

    def data(self) -> "dppjax.Data":
        """Two groups, four standard deviations apart in the first column."""
        y, x = np.split(np.random.default_rng(0).normal(size=(self.n, self.d + self.p)), [self.d], axis=1)
        y[::2, 0] += 4
        return dppjax.Data(y, x if self.p else None)


CASES = {
    "plain": Case(82, has_step=True),
    "several": Case(200, d=4, has_step=True),
    "covariates": Case(200, p=3, has_step=True),
    "10000-rows": Case(10_000),
    "1000000-rows": Case(1_000_000),
    "1000000-rows-of-4": Case(1_000_000, d=4, n_chains=4),
    "study": Case(200, p=3, n_datasets=100, n_chains=2),
}


def census(case: Case, stated_capacity: int | None = None) -> dict[str, Any]:
    import jax

    from dppjax.api import _problem
    from dppjax.diagnostics.traces import N_STARTS
    from dppjax.engine.batch import Batch
    from dppjax.engine.budget import Lengths
    from dppjax.engine.chunk import Span, add_sweep, open_chunk
    from dppjax.engine.loop import settings_for
    from dppjax.numerics.code_paths import tracing_for
    from dppjax.numerics.platform import TERMS_PER_CORE, jax_settings

    data = case.data()
    problem = _problem(data, dppjax.Model(), "float32")
    problems, lengths = [problem] * case.n_datasets, Lengths(case.n_chains, None, None, None, None)
    settings = settings_for(problems, problems, lengths, stated_capacity)
    capacity = settings.capacity
    as_the_card = {
        "code_path_of": lambda _: "gpu",
        "parallel_terms": lambda: TERMS_PER_CORE * CARD["core_count"],
    }
    with patch.multiple("dppjax.numerics.platform", **as_the_card):
        batch = Batch(problems, settings)
    n_tiles = -(-case.n // batch.size.tile) if batch.size.tile else 1
    keys = np.zeros((case.n_datasets, case.n_chains, 2), np.uint32)
    state = batch.first_state(keys[:, :N_STARTS])
    with jax_settings("float32"), tracing_for("gpu"):
        chunk = jax.eval_shape(lambda *given: open_chunk(*given, 128), batch.target, keys, state, Span())
        sweep = _compiled(
            jax.jit(add_sweep, donate_argnums=2), batch.target, keys, chunk, Span(), n_tiles=n_tiles
        )
    figures = {"chunk": sweep | {"capacity": capacity}}
    if case.has_step:
        with patch.multiple("dppjax.numerics.platform", **as_the_card):
            init, step = dppjax.sampler(data, capacity=capacity)
        figures["step"] = _compiled(jax.jit(jax.vmap(step)), keys[0], jax.eval_shape(jax.vmap(init), keys[0]))
        sweeps_per_draw = _autocorrelation_time(data)
        figures["chunk"] |= {
            "sweeps_per_effective_draw": sweeps_per_draw,
            "launches_per_effective_draw": figures["chunk"]["launches"] * sweeps_per_draw / case.n_chains,
        }
    return figures


def _compiled(function: Any, *arguments: Any, n_tiles: int = 1) -> dict[str, float]:
    """Every pass is taken to cover all the tiles, though a split's covers only those of its rows."""
    import jax
    from jax.experimental.topologies import get_topology_desc

    from benchmarks.measure import cost
    from dppjax.numerics.compiler import _GPU_OPTIONS

    description = " ".join(f"{name}: {value}" for name, value in CARD.items())
    target = (
        f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {description} }}"
    )
    (card,) = get_topology_desc("H100", "cuda", topology="1x1x1", target_config=target).devices
    on_card = jax.sharding.SingleDeviceSharding(card)
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=on_card), arguments
    )
    with TemporaryDirectory() as folder, cost() as spent:
        # Graphs are formed last, so these options add no launch.
        options = _GPU_OPTIONS | launches.ONE_GRAPH | {"xla_dump_to": folder}
        program = function.lower(*shapes).compile(options)
        (steps,) = (path.read_text() for path in Path(folder).glob("*after_thunk_passes.txt"))
    found, memory = launches.count(program.as_text(), n_tiles), program.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    seconds = found["bytes"] / CARD["memory_bandwidth"] + found["float64"] / FLOAT64_PER_SECOND
    return found | {
        "waits_as_one_graph": launches.outside_graphs(steps),
        "compile_cpu_seconds": spent["cpu_seconds"],
        "peak_bytes": held + memory.temp_size_in_bytes,
        "estimated_seconds": seconds + found["launches"] * LAUNCH_SECONDS,
    }


def _autocorrelation_time(data: "dppjax.Data") -> float:
    """Of K. It is measured on the CPU, which makes the same moves."""
    from benchmarks.measure import effective_draws

    with warnings.catch_warnings(action="ignore"):
        lengths = {"n_chains": 16, "n_warmup": 300, "n_draws": 1500}
        counts = dppjax.run_chains(0, data, progress=False, **lengths).n_components
    return counts.size / effective_draws(counts)


def _install(folder: Path) -> None:
    """The plugin of the installed jaxlib's version, and the assembler that it calls."""
    folder = folder.resolve() / version("jaxlib")
    if not (folder / "ready").exists():
        plugins = [f"jax-cuda13-{part}=={version('jaxlib')}" for part in ("pjrt", "plugin")]
        pip = [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--quiet",
            "--no-deps",
            "--upgrade",
            "--target",
            folder,
        ]
        subprocess.run([*pip, *plugins, "nvidia-cuda-nvcc<14", "nvidia-nvvm<14"], check=True)
        (folder / "ready").touch()
    sys.path.append(str(folder))
    os.environ["PATH"] += os.pathsep + str(folder / "nvidia" / "cu13" / "bin")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.census", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; the default is all")
    parser.add_argument("--install", type=Path, metavar="FOLDER", help="where to keep JAX's CUDA plugin")
    parser.add_argument("--capacity", type=int, help="the default is that of a default fit")
    parser.add_argument("--out", type=Path, default=Path("results/census.json"), metavar="FILE")
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)!r}; choose from {', '.join(CASES)}")
    if options.install:
        _install(options.install)
    os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    results = {}
    for name in options.cases or CASES:
        results[name] = census(CASES[name], options.capacity)
        for program, figures in results[name].items():
            print(name, program, *(f"{key}={value:.4g}" for key, value in figures.items()), flush=True)
        options.out.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
