"""Long tables: the cost of a sweep, and the time to their groups."""

import json
import subprocess
import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np

import dppjax
from benchmarks.job import Figures, Job, Unavailable
from benchmarks.labelled import labelled_tables, over_tables, score, to_groups
from benchmarks.measure import cost, peak_memory_gb, timed_fit

QUICK_ROWS = 6000
SLOTS, SOME_GROUPS = 24, 20  # enough groups that a pass covers every slot
SKEWED_SHARES = 0.35, 0.25, 0.2, 0.12, 0.079, 0.001
FLOOR_SHARE = 0.01  # of a table's cells, if so many are 0 and none is below


def passes(job: Job) -> Figures:
    """The CPU time of a sweep of one chain after warm-up, with all its jumps and the recording of a draw."""
    if not job.label_pass:
        raise Unavailable("it needs a compiled pass; name its command with --label-pass")
    (n, n_sweeps), figures = (QUICK_ROWS, 8) if job.quick else (100_000, 32), {}
    for d in (4, 6, 8):
        generator = np.random.default_rng(0)
        y = 8 * generator.normal(size=(SOME_GROUPS, d))[np.arange(n) % SOME_GROUPS]
        lengths = job.lengths(n_chains=2, n_warmup=200, n_draws=4)
        fit, _ = timed_fit(0, y + generator.normal(size=(n, d)), capacity=SLOTS, **lengths)
        with warnings.catch_warnings(action="ignore"):  # the difference leaves out the verdict
            with cost() as short:
                fit.extend(n_sweeps, progress=False)
            with cost() as long:
                fit.extend(3 * n_sweeps, progress=False)
        seconds = (long["cpu_seconds"] - short["cpu_seconds"]) / (2 * n_sweeps * fit.n_chains)
        printed = subprocess.check_output(job.label_pass.replace("{d}", str(d)), shell=True)
        of_pass = json.loads(printed)["nanoseconds"] * 1e-9 * n * SLOTS
        figures[f"whole_call_passes_{d}"] = short["cpu_seconds"] / (n_sweeps * fit.n_chains * of_pass)
        figures |= {f"milliseconds_{d}": 1e3 * seconds, f"passes_{d}": seconds / of_pass}
    return figures


def tables(job: Job) -> Figures:
    found = {}
    for name, y, truth in labelled_tables(job):
        n_classes, has_floors = len(set(truth) - {0}), y.min() == 0 and np.mean(y == 0) > FLOOR_SHARE
        fit, found[name] = to_groups(job, dppjax.Data(y, floor=0 if has_floors else None), truth)
        found[name]["told_rand_index"] = score(fit.groups(n=n_classes).labels, truth)["rand_index"]
        for peer, labelled in _peers(n_classes).items():
            with cost() as spent:
                found[name][f"{peer}_rand_index"] = score(labelled(y), truth)["rand_index"]
            found[name][f"{peer}_seconds"] = spent["seconds"]
    return over_tables(found)


def tails(job: Job) -> Figures:
    from sklearn.mixture import GaussianMixture

    generator, n = np.random.default_rng(1), QUICK_ROWS if job.quick else 100_000
    truth, centres = generator.integers(5, size=n), 4 * generator.normal(size=(5, 5))
    roots = np.eye(5) + 0.3 * generator.normal(size=(5, 5, 5))
    noise = generator.normal(size=(n, 5)) / np.sqrt(generator.chisquare(8, (n, 1)) / 8)
    y = centres[truth] + np.einsum("nij,nj->ni", roots[truth], noise)
    _, ours = to_groups(job, y, 1 + truth)
    with cost() as search:
        bics = [GaussianMixture(k, random_state=0).fit(y).bic(y) for k in range(1, 13)]
    return ours | {
        "search_cpu_seconds": search["cpu_seconds"],
        "search_count": 1 + int(np.argmin(bics)),
        "over_search": ours["cpu_seconds"] / search["cpu_seconds"],
    }


def million(job: Job) -> Figures:
    figures = to_groups(job, *_skewed(QUICK_ROWS if job.quick else 10**6, 8), compiled=False)[1]
    return figures | {"cold_seconds": job.age(), "peak_memory_gb": peak_memory_gb()}


def ten_million(job: Job) -> Figures:
    """A short run, since its memory does not depend on its length."""
    y, truth = _skewed(QUICK_ROWS if job.quick else 10**7, 4)
    fit, sampling = timed_fit(0, y, **job.lengths(n_chains=2, n_warmup=100, n_draws=8))
    with cost() as labelling:
        labels = fit.groups().labels
    return {
        "peak_memory_gb": peak_memory_gb(),
        "seconds": sampling["seconds"],
        "labelling_seconds": labelling["seconds"],
    } | score(labels, truth)


def _peers(n_classes: int) -> dict[str, Any]:
    """Each is told the number of classes. FlowSOM runs if it is installed, and has compiled by then."""
    from sklearn.mixture import GaussianMixture

    peers = {"sklearn": GaussianMixture(n_classes, random_state=0).fit_predict}
    if find_spec("flowsom"):
        from flowsom.models import FlowSOMEstimator

        peers["flowsom"] = lambda y: FlowSOMEstimator(n_clusters=n_classes, seed=0).fit_predict(y)
        peers["flowsom"](np.random.default_rng(0).normal(size=(500, 3)))
    return peers


def _skewed(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Groups of correlated gamma columns, whose skewness is 0.8."""
    generator = np.random.default_rng(1)
    truth, y = generator.choice(len(SKEWED_SHARES), n, p=SKEWED_SHARES).astype(np.int8), np.empty((n, d))
    for group, centre in enumerate(16 / np.sqrt(d) * generator.normal(size=(len(SKEWED_SHARES), d))):
        noise = generator.gamma(6, 6**-0.5, (np.count_nonzero(truth == group), d)) - 6**0.5
        mixing = generator.choice([-1, 1], (d, 1)) * (np.eye(d) + 0.15 * generator.normal(size=(d, d)))
        y[truth == group] = centre + noise @ mixing
    return y, 1 + truth
