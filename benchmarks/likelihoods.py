"""Default fits with ratings, limits, errors, heavy tails and latent classes, beside the alternatives."""

from importlib import import_module
from typing import Any

import numpy as np

import dppjax
from benchmarks.job import Figures, Job, Unavailable
from benchmarks.labelled import score
from benchmarks.measure import cost, timed_fit

BANDS = "ugriz"
MOST_COMPONENTS, N_STARTS = 20, 2  # of pyGMMis's search
N_TABLES = 5  # of simulated classes, and of samples of a large table


def ratings(job: Job) -> Figures:
    y, truth = _labelled(job)
    found = _groups(job, dppjax.Data(y, ordinal=list(y)), truth)
    return found | {
        "cold_seconds": job.age(),
        "with_limits": _groups(job, dppjax.Data(y, floor=1, ceiling=10), truth),
    }


def floors(job: Job) -> Figures:
    """Samples of 2,000 rows, with normal components and with Student's."""
    (y, truth), figures = _labelled(job), {}
    seeds = range(1 if job.quick else N_TABLES)
    samples = [np.random.default_rng(seed).choice(len(y), 2000, replace=False) for seed in seeds]
    for name, family in ("normal", None), ("student", dppjax.StudentT()):
        found = [_groups(job, dppjax.Data(y.iloc[rows], floor=0), truth[rows], family) for rows in samples]
        figures |= {f"{name}_rand_index": np.mean([own["rand_index"] for own in found]), name: found}
    return figures | {"as_values": _groups(job, dppjax.Data(y.iloc[samples[0]]), truth[samples[0]])}


def censored(job: Job) -> Figures:
    """A column such as Ag_below marks the cells of Ag that hold their limit."""
    table, truth = _labelled(job)
    y = table[[name for name in table if not name.endswith("_below")]]
    floor = {name: y[name].where(table[f"{name}_below"] > 0) for name in y if f"{name}_below" in table}
    with_limits, as_values = (_groups(job, dppjax.Data(y, floor=own), truth) for own in (floor, None))
    return {
        "gain": with_limits["rand_index"] - as_values["rand_index"],
        "with_limits": with_limits,
        "as_values": as_values,
    }


def deconvolution(job: Job) -> Figures:
    """Every fifth row is held out, and scored with its own errors."""
    pygmmis, table = peer("pygmmis"), dppjax.read_table(job.path)[: 200 if job.quick else None]
    y, sds = (table[[name.format(band) for band in BANDS]].to_numpy() for name in ("{}_mag", "sig_{}_mag"))
    held, covariances = np.arange(len(y)) % 5 == 0, sds[..., None] ** 2 * np.eye(len(BANDS))
    with cost() as theirs:  # first, since it forks
        sizes = range(2, 3 if job.quick else MOST_COMPONENTS + 1, 2)
        tried = [
            _pygmmis(pygmmis, y[~held], covariances[~held], k, seed)
            for k in sizes
            for seed in range(N_STARTS)
        ]
    _, best = min(tried, key=lambda own: own[0])
    fit, spent = timed_fit(0, dppjax.Data(y[~held], errors=sds[~held]), **job.lengths())
    ours = fit.log_predictive_density(dppjax.Data(y[held], errors=sds[held]))
    gains = ours - _log_densities(best, y[held], covariances[held])
    return {
        "gain": gains.mean(),
        "gain_error": gains.std() / np.sqrt(len(gains)),
        "log_density": ours.mean(),
        "clusters": fit.n_clusters.mean(),
        "converged": fit.diagnostics().converged,
        "seconds": spent["seconds"],
        "pygmmis": {"components": best.K, "seconds": theirs["seconds"]},
    }


def tails(job: Job) -> Figures:
    """Five groups of Student's t with 4 degrees of freedom, 8.5 scales apart."""
    generator, n = np.random.default_rng(0), 200 if job.quick else 2000
    truth = generator.integers(5, size=n)
    y = 6 * np.eye(5)[truth] + generator.normal(size=(n, 5)) / np.sqrt(generator.chisquare(4, (n, 1)) / 4)
    student, normal = (
        timed_fit(0, y, model=dppjax.Model(family=own), **job.lengths()) for own in (dppjax.StudentT(), None)
    )
    found = np.bincount(student[0].n_components.ravel())
    return {
        "mode_is_five": found.argmax() == 5,
        "probability": found.max() / found.sum(),
        "df": np.median(student[0].hyperparameters["df"]),
        "seconds": student[1]["seconds"],
        "normal": {"components": normal[0].n_components.mean(), "seconds": normal[1]["seconds"]},
    }


def classes(job: Job) -> Figures:
    """Three classes of 10 yes-or-no items, in 1,000 rows. StepMix is told their number."""
    stepmix, found = peer("stepmix"), []
    for seed in range(1 if job.quick else N_TABLES):
        generator = np.random.default_rng(seed)
        truth = generator.choice(3, 1000, p=[0.5, 0.3, 0.2])
        items = 1 * (generator.random((1000, 10)) < generator.choice([0.15, 0.3, 0.7, 0.85], (3, 10))[truth])
        other = stepmix.StepMix(3, measurement="binary", n_init=10, random_state=0, progress_bar=0).fit(items)
        own = _groups(job, dppjax.Data(items, categorical=range(10)), truth + 1)
        found.append(own | {"stepmix": score(other.predict(items), truth + 1)["rand_index"]})
    ours, theirs = (np.mean([own[name] for own in found]) for name in ("rand_index", "stepmix"))
    return {"gain": ours - theirs, "rand_index": ours, "tables": found}


def _groups(job: Job, data: "dppjax.Data", truth: np.ndarray, family: Any = None) -> Figures:
    fit, spent = timed_fit(0, data, model=dppjax.Model(family=family), **job.lengths())
    groups = fit.groups()
    return score(groups.labels, truth) | {"settled": groups.converged, "seconds": spent["seconds"]}


def _labelled(job: Job) -> tuple[Any, np.ndarray]:
    table = dppjax.read_table(job.path)
    return table.iloc[:, :-1], table.iloc[:, -1].to_numpy()


def _pygmmis(pygmmis: Any, y: np.ndarray, covariances: np.ndarray, k: int, seed: int) -> tuple[float, Any]:
    """Its BIC, and the mixture. Its own k-means can leave a cluster empty, so we give it a start."""
    from sklearn.cluster import KMeans

    (n, d), spread = y.shape, np.cov(y.T)
    start = KMeans(k, n_init=1, random_state=seed).fit(y @ np.linalg.cholesky(np.linalg.inv(spread)))
    mixture = pygmmis.GMM(K=k, D=d)
    mixture.amp[:], mixture.covar[:] = np.bincount(start.labels_) / n, spread / 2
    mixture.mean[:] = [y[start.labels_ == label].mean(axis=0) for label in range(k)]
    pygmmis.fit(mixture, y, covar=covariances, init_method="none", w=1e-6, tol=1e-4)
    return (k * (d + 1) * (d + 2) / 2 - 1) * np.log(n) - 2 * _log_densities(
        mixture, y, covariances
    ).sum(), mixture


def _log_densities(mixture: Any, y: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce([mixture.logL_k(k, y, covariances) for k in range(mixture.K)])


def peer(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise Unavailable(f"{name} is not installed; install the `bench` extra") from None
