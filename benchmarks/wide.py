"""Wide tables: their groups, and how the cost grows with the columns."""

import numpy as np

from benchmarks.job import Figures, Job
from benchmarks.labelled import over_tables, read_labelled, score, to_groups
from benchmarks.measure import cost, peak_memory_gb

N_SAMPLES = 5  # of each simulated table
N_TELLING = 10  # columns, in each of which one group lies 2 sd above the others


def table(job: Job) -> Figures:
    y, truth = read_labelled(job.path)
    n_classes, (fit, figures) = len(set(truth) - {0}), to_groups(job, y, truth)
    told = fit.groups(n=min(n_classes, fit.n_clusters.max())).labels
    figures |= {"factors": fit.model.factors, "peak_memory_gb": peak_memory_gb()}

    from sklearn.cluster import KMeans

    peer = KMeans(n_classes, n_init=10, random_state=0).fit_predict(y)
    return figures | {
        "told_rand_index": score(told, truth)["rand_index"],
        "kmeans_rand_index": score(peer, truth)["rand_index"],
    }


def simulated(job: Job) -> Figures:
    found, ranked = {}, []
    for seed in range(1 if job.quick else N_SAMPLES):
        for n, d in (20, 30), (100, 2000):
            y = np.random.default_rng(seed).normal(size=(n, d))
            found[f"noise, {n} × {d}, sample {seed}"] = to_groups(job, y, np.ones(n))[1]
        fit, found[f"groups, sample {seed}"] = to_groups(job, *_three_groups(seed, 1000))
        ranked.append(sum(int(name[1:]) < N_TELLING for name in fit.groups().ranking.index[:N_TELLING]))
    right = np.mean([run["right_count"] for run in found.values()])
    return over_tables(found) | {"right_share": right, "ranked_first": min(ranked)}


def columns(job: Job) -> Figures:
    """From an array to the text of its summary."""
    fit, figures = to_groups(job, *_three_groups(0, job.n, job.n // 50))
    with cost() as summarising:
        str(fit.summary())
    seconds = figures["seconds"] + summarising["seconds"]
    return figures | {"columns": job.n, "seconds": seconds, "peak_memory_gb": peak_memory_gb()}


def _three_groups(seed: int, d: int, n_telling: int = N_TELLING) -> tuple[np.ndarray, np.ndarray]:
    y, truth = np.random.default_rng(seed).normal(size=(300, d)), np.arange(300) % 3
    y[:, :n_telling] += 2 * (truth[:, None] == np.arange(n_telling) % 3)
    return y, 1 + truth
