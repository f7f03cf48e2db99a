"""What the GPU command measures. Each function runs in a process of its own, on the job's side.

The machine may have no network, so nothing here reads a data file or needs ArviZ.
"""

import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np
from scipy import special, stats

import dppjax
from benchmarks import baselines
from benchmarks.gpu import exact
from benchmarks.job import Figures, Job, Unavailable
from benchmarks.launches import ONE_GRAPH
from benchmarks.measure import cost, peak_memory_gb
from dppjax.diagnostics.traces import is_constant, size_of_mean
from dppjax.engine import chunk
from dppjax.machine import n_cores
from dppjax.numerics import compiler, platform

TOKEN = {"n_warmup": 2, "n_draws": 2, "min_ess": None}  # a run that does little but compile
SHARES, CENTRES = np.array([0.3, 0.5, 0.2]), np.array([-4.0, 0.0, 5.0])  # of the many rows


def galaxy(job: Job) -> Figures:
    if job.side != "c":
        return _against(job, exact.galaxy(), n_chains=256)
    n_sweeps = 1_000_000
    traces, spent = baselines.single_chain(dppjax.load_galaxy(), n_sweeps)
    rate = _effective_draws([traces["k"]]) / spent["seconds"]
    figures = {
        "size": f"1 chain, {n_sweeps:,} sweeps",
        "run_seconds": spent["seconds"],
        "draws_per_second": rate,
    }
    return figures | exact.galaxy().check(traces["k"])


def columns(job: Job) -> Figures:
    return _against(job, exact.columns(), **_tiny_lengths(job))


def covariates(job: Job) -> Figures:
    _need_blackjax()
    return _against(job, exact.covariates(), **_tiny_lengths(job))


def study(job: Job) -> Figures:
    """The design of the paper's study, on simulated rows whose E(y | x) is known."""
    _need_blackjax()
    from examples import simulated, subsampling  # they import blackjax

    table, truth = simulated.subsampling(0)
    splits = subsampling.draw_splits(table, subsampling.N_QUICK_REPLICATES if job.quick else 100, 0)
    method = subsampling.METHODS["default"]
    call = partial(dppjax.run_replicates, 0, [method.data(train) for train, _ in splits])
    fits, figures = _timed(job, call, **subsampling.study_lengths())
    errors = np.array([method.predict(fit, truth) for fit in fits]) - truth["mean"].to_numpy()
    root_mse, passes = np.sqrt((errors**2).mean(0)).mean(), sum(fit.diagnostics().converged for fit in fits)
    baseline = subsampling.least_squares(splits, truth).root_mse()[0].mean()
    check = f"{passes} pass the verdict; root MSE {root_mse:.2f}, least squares {baseline:.2f}"
    return figures | {"passes": passes, "root_mse": root_mse, "check": check}


def rows(job: Job) -> Figures:
    """Three normals. K seldom moves, so the effective draws are those of the log likelihood."""
    generator, n = np.random.default_rng(0), 10_000 if job.quick else 1_000_000
    y = generator.choice(CENTRES, n, p=SHARES) + generator.normal(size=n)
    n_chains = 4 if job.quick else min(n_cores(), 16) if job.side == "cpu" else 64
    lengths = {"n_chains": n_chains, "n_warmup": 200, "n_draws": 200, "capacity": 12}
    (fit,), figures = _timed(job, lambda **own: [dppjax.run_chains(0, y, **own)], "log_likelihood", **lengths)
    true = special.logsumexp(stats.norm.logpdf(y[:, None], CENTRES), 1, SHARES).sum()
    gap = float(np.median(fit.log_likelihood) - true)
    return figures | {"gap": gap, "check": f"median log likelihood {gap:+.1f} from the true mixture's"}


def groups(job: Job) -> Figures:
    """Four columns, with a group of 0.1%. All lie so far apart that the labels are known."""
    generator, n = np.random.default_rng(0), 20_000 if job.quick else 1_000_000
    truth = np.where(np.arange(n) < n // 1000, 3, np.arange(n) % 3)
    y = 12 * np.eye(4)[truth] + generator.normal(size=(n, 4))
    lengths = {"n_chains": 4, "n_warmup": 150, "n_draws": 50, "capacity": 12}
    (fit,), figures = _timed(job, lambda **own: [dppjax.run_chains(0, y, **own)], "log_likelihood", **lengths)
    sizes = sorted(np.bincount(fit.groups().labels).tolist())
    is_exact = sizes == sorted(np.bincount(truth).tolist())
    check = f"{'matches' if is_exact else 'DOES NOT MATCH'}: groups of {', '.join(map(str, sizes))} rows"
    return figures | {"is_exact": is_exact, "check": check}


def _tiny_lengths(job: Job) -> dict[str, int]:
    return {"n_chains": 64 if job.quick else 256, "n_warmup": 100, "n_draws": 800}


def _need_blackjax() -> None:
    if find_spec("blackjax") is None:
        raise Unavailable("covariates in the weights need blackjax; install it, or put it on PYTHONPATH")


def _as_one_graph() -> None:
    """A chunk is one program, as on a CPU, and XLA records its loops and branches in CUDA graphs too."""
    chunk.loops_on_device = lambda: True
    compiler._GPU_OPTIONS |= ONE_GRAPH
    if (backend := jax.default_backend()) != "cpu" and ONE_GRAPH.keys() - compiler.compiler_options(backend):
        raise Unavailable("this XLA cannot put loops in a graph")


def _against(job: Job, known: exact.Posterior, **lengths: int) -> Figures:
    def call(**own: Any) -> list[dppjax.Fit]:
        return [dppjax.run_chains(0, known.data, model=known.model, capacity=known.capacity, **own)]

    (fit,), figures = _timed(job, call, **lengths)
    return figures | known.check(fit.n_components)


def _timed(
    job: Job, call: Callable[..., list[dppjax.Fit]], trace: str = "n_components", **lengths: int
) -> tuple[list[dppjax.Fit], Figures]:
    """The run's time includes warm-up, and no compilation. If a run compiles, as by growing, it is redone."""
    if job.side != "cpu":
        platform.code_path_of = lambda device: "gpu"  # as it is already, if there is one
    if job.side == "graph":
        _as_one_graph()
    warnings.simplefilter("ignore", dppjax.DppjaxWarning)  # the checks say what matters here

    def run(**own: Any) -> tuple[list[dppjax.Fit], Figures]:
        with cost() as spent:
            return call(progress=False, **lengths | own), spent

    token, (fits, spent) = run(**TOKEN)[1], run()
    compiling = token["seconds"]
    if spent["compilations"]:
        first, (fits, spent) = spent, run()
        compiling += first["seconds"] - spent["seconds"]
    size = f"{fits[0].data.n:,} rows, {fits[0].n_chains} chains"
    figures = {
        "size": size if len(fits) == 1 else f"{len(fits)} × ({size})",
        "compile_seconds": compiling,
        "compilations": token["compilations"],
        "run_seconds": spent["seconds"],
        "host_gb": peak_memory_gb(),
        "draws_per_second": _effective_draws([getattr(fit, trace) for fit in fits]) / spent["seconds"],
    }
    if memory := jax.local_devices()[0].memory_stats():
        figures["device_gb"] = memory.get("peak_bytes_in_use", 0) / 1e9
    return fits, figures


def _effective_draws(traces: list[np.ndarray]) -> float:
    return sum(size_of_mean(trace) for trace in traces if not is_constant(trace))
