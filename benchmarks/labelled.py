"""Labelled tables: CSV files of numbers whose last column is the label, with 0 for noise."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.job import Figures, Job, Unavailable


def labelled_tables(job: Job) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    if not job.panel or not (paths := sorted(Path(job.panel).glob("*.csv*"))):
        raise Unavailable("it needs labelled tables; pass --panel with a folder of them")
    for path in paths[:1] if job.quick else paths:
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        yield path.name.partition(".")[0], table[:, :-1], table[:, -1]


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
