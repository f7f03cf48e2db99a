"""Labelled tables: CSV files of numbers whose last column is the label, with 0 for noise."""

from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np

from benchmarks.job import Figures, Job, Unavailable

if TYPE_CHECKING:
    import dppjax


def table_paths(job: Job) -> dict[str, str]:
    if not job.panel or not (paths := sorted(Path(job.panel).glob("*.csv*"))):
        raise Unavailable("it needs labelled tables; pass --panel with a folder of them")
    return {path.name.partition(".")[0]: str(path) for path in paths[: 1 if job.quick else None]}


def read_labelled(path: str) -> tuple[np.ndarray, np.ndarray]:
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    return table[:, :-1], table[:, -1]


def labelled_tables(job: Job) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name, path in table_paths(job).items():
        yield name, *read_labelled(path)


def rand_index(one: np.ndarray, other: np.ndarray) -> float:
    from sklearn.metrics import adjusted_rand_score

    return adjusted_rand_score(one, other)


def score(labels: np.ndarray, truth: np.ndarray) -> Figures:
    real, n_found = truth > 0, len(set(labels))
    return {
        "rand_index": rand_index(truth[real], labels[real]),
        "clusters": n_found,
        "right_count": n_found == len(set(truth[real])),
    }


def to_groups(job: Job, data: Any, truth: np.ndarray, compiled: bool = True) -> tuple["dppjax.Fit", Figures]:
    """A default fit and its labels, with the program `compiled` beforehand."""
    from benchmarks.measure import cost, timed_fit

    token = job.lengths() | {"n_warmup": 2, "n_draws": 8, "until": "groups"}  # the subsamples compile too
    compiling = timed_fit(0, data, **token)[1]["seconds"] if compiled else 0
    with cost() as spent:
        fit, _ = timed_fit(0, data, **job.lengths())
        labels = (groups := fit.groups()).labels
    return fit, spent | score(labels, truth) | {
        "compile_seconds": compiling,
        "settled": groups.converged,
        "sample_size": groups.sample_size,
    }


def over_tables(found: dict[str, Figures]) -> Figures:
    runs = list(found.values())
    return {key: fmean(run[key] for run in runs) for key in runs[0] if key.endswith("rand_index")} | {
        "settled_share": fmean(run["settled"] for run in runs),
        "longest_seconds": max(run["seconds"] for run in runs),
        "tables": found,
    }
