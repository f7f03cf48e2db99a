"""Measurements on the bundled galaxy data."""

from functools import partial

import numpy as np

import dppjax
from benchmarks import baselines
from benchmarks.job import Figures, Job, Unavailable
from benchmarks.measure import effective_draws, effective_draws_by_batches, shares, timed_fit

# P(K = k) from k = 0 under Test 3, from 12 million sweeps of an independent sampler. Errors are under 0.0015.
REFERENCE_P_K = (0, 0, 0, 0.3309, 0.2268, 0.2286, 0.149, 0.0485, 0.0123, 0.0028, 0.0006, 0.0002)

POSTERIORS = {
    "dppjax": "The paper's Test 3, on the window [0, 45].",
    "single_chain": "The same posterior.",
    "outside": "Whatever the command samples; p_k_error shows whether that is the same posterior.",
    "dpmmlearn": (
        "Another posterior: a Dirichlet process of mass 1 with independent normal locations. It has no "
        "repulsion and no K apart from its clusters, of which it finds more."
    ),
}


def paper_model() -> "dppjax.Model":
    """The paper's Test 3."""
    return dppjax.Model(
        locations=dppjax.PowerExponential(rho=dppjax.ShiftedGamma(1, 1), nu=2),
        window=(0, 45),
        variance=dppjax.InverseGamma(3, 3),
        weights=dppjax.Dirichlet(1),
    )


def efficiency(job: Job) -> Figures:
    """Effective draws for each CPU-second, warm-up included, of every sampler in turn."""
    y = dppjax.load_galaxy()
    fit, first, second = _cold_and_compiled(job)
    traces = {"k": fit.n_components, "clusters": fit.n_clusters, "log_likelihood": fit.log_likelihood}
    samplers = {"dppjax": _rates(traces, second)}
    rivals = {
        "single_chain": partial(baselines.single_chain, y, 20_000 if job.quick else 2_000_000),
        "dpmmlearn": partial(baselines.dpmmlearn, y, 100 if job.quick else 5000),
    }
    if job.baseline:
        rivals["outside"] = partial(baselines.outside, job.baseline)
    figures: Figures = {
        "compile_seconds": first["seconds"] - second["seconds"],
        "compile_cpu_seconds": first["cpu_seconds"] - second["cpu_seconds"],
    }
    for name, sample in rivals.items():
        try:
            samplers[name] = _rates(*sample())
        except Unavailable as reason:
            figures[f"{name}_skipped"] = str(reason)
            continue
        ours, theirs = (samplers[which]["per_cpu_second"] for which in ("dppjax", name))
        figures |= {f"{what}_over_{name}": ours[what] / rate for what, rate in theirs.items() if rate}
    return figures | {
        "samplers": {name: {"posterior": POSTERIORS[name], **samplers[name]} for name in samplers}
    }


def default_call(job: Job) -> Figures:
    """The call with no options, then the same on other data of that size."""
    y = dppjax.load_galaxy()
    fit, first = timed_fit(0, y, **job.lengths())
    cold_seconds = job.age()
    rng = np.random.default_rng(0)
    other_fit, second = timed_fit(1, rng.choice(y, len(y)) + rng.normal(0, 0.5, len(y)), **job.lengths())
    return {
        "cold_seconds": cold_seconds,
        "second_seconds": second["seconds"],
        "second_compilations": second["compilations"],
        "largest_error": fit.posterior_k().errors.max(),
        "second_largest_error": other_fit.posterior_k().errors.max(),
        "calls": [first, second],
    }


def compiled_call(job: Job) -> Figures:
    return _cold_and_compiled(job)[2]


def error_against_reference(k: np.ndarray) -> float:
    """The largest error of any P(K = k)."""
    found = shares(k)
    size = max(len(found), len(REFERENCE_P_K))
    found, wanted = (np.pad(p, (0, size - len(p))) for p in (found, REFERENCE_P_K))
    return float(np.abs(found - wanted).max())


def _cold_and_compiled(job: Job) -> tuple["dppjax.Fit", Figures, Figures]:
    """With one key, so that later calls repeat the work of the first, less all compilation. Of three
    such calls, the one of median time is reported."""
    lengths = job.lengths(n_chains=256, n_warmup=100, n_draws=500)
    call = partial(timed_fit, 0, dppjax.load_galaxy(), model=paper_model(), **lengths)
    fit, first = call()
    later = sorted((call()[1] for _ in range(3)), key=lambda spent: spent["seconds"])
    return fit, first, later[1]


def _rates(traces: baselines.Traces, spent: Figures) -> Figures:
    sizes = {name: effective_draws(trace) for name, trace in traces.items()}
    figures = spent | {
        "effective_draws": sizes,
        "effective_draws_by_batches": {name: effective_draws_by_batches(traces[name]) for name in traces},
        "per_cpu_second": {name: size / spent["cpu_seconds"] for name, size in sizes.items()},
        "per_second": {name: size / spent["seconds"] for name, size in sizes.items()},
    }
    if "k" in traces:
        figures |= {"p_k": shares(traces["k"]), "p_k_error": error_against_reference(traces["k"])}
    if "clusters" in traces:
        figures["p_clusters"] = shares(traces["clusters"])
    return figures
