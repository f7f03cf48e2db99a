"""Measurements on many rows."""

import warnings
from functools import partial

import numpy as np

import dppjax
from benchmarks.job import Figures, Job
from benchmarks.measure import cost, mixing, peak_memory_gb, timed_fit

CAPACITY = 12  # fixed, so that a sweep does the same work for each row at every n


def sweeps(job: Job) -> Figures:
    """The time of one sweep of all chains over `job.n` rows, once compiled, and the process's peak memory."""
    rng = np.random.default_rng(0)
    y = rng.choice([-4.0, 0.0, 5.0], job.n, p=[0.3, 0.5, 0.2]) + rng.normal(size=job.n)
    fit, _ = timed_fit(0, y, capacity=CAPACITY, **job.lengths(n_chains=256, n_warmup=4, n_draws=4))
    n_sweeps = 8 if job.quick else max(400_000 // job.n, 16)
    with warnings.catch_warnings(), cost() as spent:
        warnings.simplefilter("ignore", dppjax.DppjaxWarning)  # this run is for timing alone
        fit.extend(n_sweeps, progress=False)
    return spent | {
        "n": job.n,
        "chains": fit.n_chains,
        "seconds_per_sweep": spent["seconds"] / n_sweeps,
        "peak_memory_gb": peak_memory_gb(),
    }


def diamonds(job: Job) -> Figures:
    """Two default fits of the log prices, how far apart their densities are, and what the answers cost."""
    y = dppjax.read_table(job.path)["log_price"].to_numpy()[:: 54 if job.quick else 1]
    fit, first = timed_fit(0, y, **job.lengths())
    figures = {"cold_seconds": job.age(), "fit_peak_memory_gb": peak_memory_gb()}

    grid = np.linspace(y.min() - 0.5, y.max() + 0.5, 1000)
    answers = {
        "density": partial(fit.density, grid),
        "partition": fit.partition,
        "lpml": fit.lpml,
        "summary": lambda: str(fit.summary()),
    }
    costs = {}
    for name, answer in answers.items():
        with cost() as spent:
            answer()
        costs[name] = spent | {"peak_memory_gb_so_far": peak_memory_gb()}
    figures["answers_seconds"] = sum(spent["seconds"] for spent in costs.values())
    figures["answers_peak_memory_gb"] = peak_memory_gb()

    other_fit, second = timed_fit(1, y, **job.lengths())
    one, other = fit.density(grid), other_fit.density(grid)
    gap = np.abs(one.mean - other.mean)
    return figures | {
        "second_seconds": second["seconds"],
        "settled": not second["warnings"],
        "total_variation": np.trapezoid(gap, grid) / 2,
        "largest_gap_over_peak": gap.max() / one.mean.max(),
        "calls": [first | mixing(fit), second | mixing(other_fit)],
        "answers": costs,
    }
