"""Whether default fits find the groups, whatever the key, and find none where there are none."""

from itertools import combinations, product

import numpy as np

import dppjax
from benchmarks.job import Figures, Job
from benchmarks.labelled import labelled_tables, rand_index, score
from benchmarks.measure import cost, timed_fit


def keys(job: Job) -> Figures:
    tables = {name: _with_keys(job, y, truth, 6) for name, y, truth in labelled_tables(job)}
    galaxy = _with_keys(job, dppjax.load_galaxy(), None, 6)
    everything = [*tables.values(), galaxy]
    return {
        "settled_tables": sum(own["settled"] for own in tables.values()),
        "least_agreement": min(own["least_agreement"] for own in everything),
        "largest_time_share": max(own["time_share"] for own in everything),
        "tables": tables | {"galaxy": galaxy},
    }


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


def _with_keys(job: Job, y: np.ndarray, truth: np.ndarray | None, n_keys: int) -> Figures:
    runs, labels, chances = [], [], []
    for key in range(n_keys):
        fit, spent = timed_fit(key, y, **job.lengths())
        with cost() as grouping:
            labels.append(fit.groups().labels)
        chances.append(np.bincount(fit.n_clusters.ravel(), minlength=257) / fit.n_clusters.size)
        run = {"seconds": spent["seconds"], "groups_seconds": grouping["seconds"]}
        run["converged"] = fit.diagnostics().converged
        runs.append(run | ({} if truth is None else score(labels[-1], truth)))
    distance = max(np.abs(one - other).sum() / 2 for one, other in combinations(chances, 2))
    return {
        "settled": all(run["converged"] for run in runs) and distance <= 0.1,
        "largest_total_variation": distance,
        "least_agreement": min(rand_index(*pair) for pair in combinations(labels, 2)),
        "time_share": np.median([run["groups_seconds"] / run["seconds"] for run in runs]),
        "runs": runs,
    }
