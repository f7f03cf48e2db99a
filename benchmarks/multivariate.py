"""Default fits of several responses, beside scikit-learn's variational mixture."""

import numpy as np

import dppjax
from benchmarks.job import Figures, Job
from benchmarks.measure import cost, mixing, timed_fit

MEASUREMENTS = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]
N_SEEDS = 5


def faithful(job: Job) -> Figures:
    """There are no true labels, so the index is against short and long eruptions, parted at 3 minutes."""
    y = dppjax.read_table(job.path)[["eruptions", "waiting"]].to_numpy(float)
    return _compare(job, y, y[:, 0] > 3)


def penguins(job: Job) -> Figures:
    table = dppjax.read_table(job.path).dropna(subset=MEASUREMENTS)
    return _compare(job, table[MEASUREMENTS].to_numpy(float), table["species"].to_numpy(str))


def ten_dimensions(job: Job) -> Figures:
    """Five separated clusters, each with a covariance of its own."""
    rng = np.random.default_rng(0)
    n, d = 200 if job.quick else 2000, 10
    centres, roots = 3 * rng.normal(size=(5, d)), np.eye(d) + 0.2 * rng.normal(size=(5, d, d))
    truth = rng.integers(5, size=n)
    return _compare(
        job, centres[truth] + np.einsum("nij,nj->ni", roots[truth], rng.normal(size=(n, d))), truth
    )


def _compare(job: Job, y: np.ndarray, truth: np.ndarray) -> Figures:
    fit, spent = timed_fit(0, y, until="components", **job.lengths())
    cold_seconds = job.age()
    with cost() as search:
        labels = fit.groups().labels
    # Only now, to keep these imports out of the cold time.
    from sklearn.metrics import adjusted_rand_score
    from sklearn.mixture import BayesianGaussianMixture

    # It gives one local optimum, not a posterior of K, so it is run from several seeds. Its k-means start
    # depends on the units, so it gets standardised columns.
    standard, peer = (y - y.mean(0)) / y.std(0), []
    for seed in range(N_SEEDS):
        with cost() as peer_spent:
            found = BayesianGaussianMixture(n_components=10, max_iter=1000, random_state=seed).fit_predict(
                standard
            )
        index = adjusted_rand_score(truth, found)
        peer.append(
            {"seconds": peer_spent["seconds"], "rand_index": index, "partition_size": len(set(found))}
        )
    return {
        "cold_seconds": cold_seconds,
        **mixing(fit),
        "rand_index": adjusted_rand_score(truth, labels),
        "partition_size": len(set(labels)),
        "partition_seconds": search["seconds"],
        **{f"sklearn_{name}": np.median([run[name] for run in peer]) for name in peer[0]},
        "call": spent,
        "sklearn_runs": peer,
    }
