"""Clocks, memory and the estimators that every sampler is judged by."""

import resource
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

import dppjax
from benchmarks.job import Figures

N_BATCHES, SHORTEST_BATCH = 256, 200


@contextmanager
def cost() -> Iterator[Figures]:
    """The dictionary is filled in on leaving. CPU time counts every thread and every finished child."""
    figures: Figures = {"compilations": 0}

    def count(event: str, duration_secs: float, **_: Any) -> None:
        figures["compilations"] += event == "/jax/core/compile/backend_compile_duration"

    jax.monitoring.register_event_duration_secs_listener(count)
    wall, cpu = time.perf_counter(), _cpu_seconds()
    try:
        yield figures
    finally:
        figures.update(seconds=time.perf_counter() - wall, cpu_seconds=_cpu_seconds() - cpu)
        jax.monitoring.unregister_event_duration_listener(count)


def _cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def peak_memory_gb() -> float:
    """The most host memory that this process has held so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def timed_fit(seed: int, data: Any, **options: Any) -> tuple["dppjax.Fit", Figures]:
    """A call of `run_chains`. Its warnings go into the figures."""
    with warnings.catch_warnings(record=True) as caught, cost() as figures:
        warnings.simplefilter("always", dppjax.DppjaxWarning)
        fit = dppjax.run_chains(jax.random.key(seed), data, **options)
    if not fit._stage.is_deferred:  # asking would sample all the rows of a long table
        figures |= {"chains": fit.n_chains, "draws": fit.n_draws, "capacity": fit.capacity}
    return fit, figures | {"warnings": [str(warning.message) for warning in caught]}


def mixing(fit: "dppjax.Fit") -> Figures:
    """How well the chains agree, by ArviZ's estimators, with dppjax's own verdict beside them."""
    return {
        "mean_k": fit.n_components.mean(),
        "mean_clusters": fit.n_clusters.mean(),
        "effective_draws_k": effective_draws(fit.n_components),
        "rhat_k": rhat(fit.n_components),
        "rhat_log_likelihood": rhat(fit.log_likelihood),
        "converged": fit.diagnostics().converged,
    }


def effective_draws(trace: np.ndarray) -> float:
    """ArviZ's effective sample size for the mean of a (chain, draw) trace. A trace that never moves has 0."""
    from arviz_stats.base import array_stats

    return float(array_stats.ess(trace.astype(float), method="mean")) if np.ptp(trace) else 0.0


def effective_draws_by_batches(trace: np.ndarray) -> float:
    """A noisier check that needs no autocorrelations. Chains are cut into at most 256 long batches."""
    cuts = max(min(N_BATCHES // len(trace), trace.shape[1] // SHORTEST_BATCH), 2 // len(trace), 1)
    means = trace[:, : trace.shape[1] // cuts * cuts].reshape(len(trace) * cuts, -1).mean(1)
    return float(len(means) * trace.var() / means.var(ddof=1)) if np.ptp(means) else 0.0


def rhat(trace: np.ndarray) -> float:
    """Split R-hat of the ranks; 1 if every draw is the same."""
    from arviz_stats.base import array_stats

    return float(array_stats.rhat(trace.astype(float), method="z_scale")) if np.ptp(trace) else 1.0


def shares(counts: np.ndarray) -> np.ndarray:
    """P(count = k), from k = 0."""
    return np.bincount(counts.astype(int).ravel()) / counts.size
