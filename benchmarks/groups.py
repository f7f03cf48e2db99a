"""Whether default fits find the groups, whatever the key, and find none where there are none."""

from copy import copy
from itertools import combinations, product

import numpy as np

import dppjax
from benchmarks.job import Figures, Job
from benchmarks.labelled import rand_index, score
from benchmarks.measure import cost, timed_fit


def modes(job: Job) -> Figures:
    """Groups that a chain finds only if it starts from enough components, under ten keys."""
    generator, rows, cases = np.random.default_rng(0), np.arange(1000), {}
    for k in (20, 30, 40):
        cases[f"{k} on a line"] = 10.0 * (rows % k)[:, None], rows % k
    cases["25 on a grid"] = 10.0 * np.stack(np.divmod(rows % 25, 5), axis=1), rows % 25
    cases["3 in 20 columns"] = 6.0 * np.eye(20)[rows[:300] % 3] * (np.arange(20) < 2), rows[:300] % 3
    tables = {
        name: _with_keys(
            job, centres + generator.normal(size=centres.shape), 1 + truth, 2 if job.quick else 10
        )
        for name, (centres, truth) in list(cases.items())[: 1 if job.quick else None]
    }
    runs = [run for own in tables.values() for run in own["runs"]]
    return {
        "wrong_counts": sum(not run["right_count"] for run in runs),
        "failed_verdicts": sum(not run["converged"] for run in runs),
        "widest_gap": max(run["gap_of_chains"] for run in runs),
        "tables": tables,
    }


def many_rows(job: Job) -> Figures:
    """The time of `groups()` for two skewed groups and one of a thousandth, after a short run."""
    n, generator = 2000 if job.quick else 100_000, np.random.default_rng(0)
    truth = np.where(np.arange(n) < n // 1000, 2, np.arange(n) % 2)
    y = generator.gamma(4, 0.5, (n, 2)) + 10 * np.eye(3, 2)[truth] - 10 * (truth == 2)[:, None]
    fit = dppjax.run_chains(0, y, **job.lengths(n_chains=4, n_warmup=200, n_draws=50))
    with cost() as spent:
        labels = copy(fit).groups().labels  # a copy has forgotten the groups that the verdict found
    return {"seconds": spent["seconds"], "found": score(labels, 1 + truth)}


def wide(job: Job) -> Figures:
    """Three groups whose centres are 10 standard deviations apart, under correlated noise."""
    generator, tables = np.random.default_rng(0), {}
    skewed, normal = (lambda size: generator.gamma(4, 0.5, size)), (lambda size: generator.normal(size=size))
    for name, n, d, draw in [("skewed", 500, 30, skewed), ("one shape", 200, 50, normal)]:
        truth, centres = np.arange(n) % 3, np.linalg.qr(generator.normal(size=(d, 3)))[0].T * 10 / np.sqrt(2)
        mixing = np.eye(d) + generator.normal(size=(d, d)) / (2 * np.sqrt(d))
        tables[name] = _with_keys(job, (centres[truth] + draw((n, d))) @ mixing, 1 + truth, 2)
    return {
        "passes": sum(run["converged"] for own in tables.values() for run in own["runs"]),
        "least_agreement": min(own["least_agreement"] for own in tables.values()),
        "tables": tables,
    }


def shapes(job: Job) -> Figures:
    """Samples of one group, and of two that are hard to find. Short runs, since each size is one batch."""
    generator, found = np.random.default_rng(0), {}
    for n, d in product([100] if job.quick else [100, 1000, 10_000], [1, 2, 5]):
        samples, size = {}, (n, d)
        samples["normal"], samples["lognormal"] = generator.normal(size=size), generator.lognormal(size=size)
        samples["t3"], samples["uniform"] = generator.standard_t(3, size), generator.uniform(size=size)
        truths = dict.fromkeys(samples, np.ones(n))
        if n == 1000:
            is_rare, side = np.arange(n) < n // 100, np.arange(n) % 2
            samples["rare"] = generator.normal(size=size) + is_rare[:, None] * 8 / np.sqrt(d)
            truths["rare"] = 1 + is_rare
            if d > 1:
                samples["cross"] = generator.normal(size=size) * (1 + 3 * np.eye(d)[side])
                truths["cross"] = 1 + side
        lengths = job.lengths(n_chains=2, n_warmup=400, n_draws=128, thin=2)
        for name, fit in zip(samples, dppjax.run_replicates(0, [*samples.values()], **lengths), strict=True):
            with cost() as spent:
                labels = fit.groups().labels
            found[f"{name}, {n} by {d}"] = score(labels, truths[name]) | {"seconds": spent["seconds"]}
    return {"wrong_counts": sum(not own["right_count"] for own in found.values()), "samples": found}


def _with_keys(job: Job, y: np.ndarray, truth: np.ndarray, n_keys: int) -> Figures:
    runs, labels = [], []
    for key in range(n_keys):
        fit, spent = timed_fit(key, y, **job.lengths())
        labels.append(fit.groups().labels)
        run = {"seconds": spent["seconds"], "converged": fit.diagnostics().converged}
        runs.append(run | score(labels[-1], truth) | {"gap_of_chains": np.ptp(fit.log_likelihood.mean(1))})
    return {"least_agreement": min(rand_index(*pair) for pair in combinations(labels, 2)), "runs": runs}
