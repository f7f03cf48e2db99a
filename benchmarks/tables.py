"""What blank cells and counts cost, and what blanks lose."""

from typing import Any

import numpy as np

import dppjax
from benchmarks.job import Figures, Job
from benchmarks.labelled import labelled_tables, score
from benchmarks.measure import timed_fit

HIDDEN = 0.15


def sweeps(job: Job) -> Figures:
    """The times of equal runs, once compiled, as medians of three rounds."""
    generator = np.random.default_rng(0)
    y = 3 * generator.normal(size=(3, 10))[np.arange(500) % 3] + generator.normal(size=(500, 10))
    values, counts = np.unique(generator.gamma(3, size=20_000).round(1), return_counts=True)
    datasets = {
        "complete": y,
        "blanks": dppjax.Data(_hidden(y), missing="marginalize"),
        "repeated": np.repeat(values, counts),
        "counts": dppjax.Data(values, counts=counts),
    }

    def seconds(data: Any) -> float:
        return timed_fit(0, data, capacity=12, **job.lengths(n_chains=8, n_warmup=50, n_draws=100))[1][
            "seconds"
        ]

    rounds = [[seconds(data) for data in datasets.values()] for _ in range(4)]
    times = dict(zip(datasets, np.median(rounds[1:], axis=0), strict=True))
    return {
        "blanks_over_complete": times["blanks"] / times["complete"],
        "counts_over_repeated": times["counts"] / times["repeated"],
        "distinct_rows": len(values),
        "seconds": times,
    }


def blanks(job: Job) -> Figures:
    """Default fits of the labelled tables of four columns or more, whole and with cells hidden."""
    tables: Figures = {}
    for name, y, truth in labelled_tables(job):
        if y.shape[1] >= 4:
            hidden, tables[name] = _hidden(y), {}
            for side, data in [("complete", y), ("blanks", dppjax.Data(hidden, missing="marginalize"))]:
                fit, spent = timed_fit(0, data, **job.lengths())
                found = {"seconds": spent["seconds"], "converged": fit.diagnostics().converged}
                tables[name][side] = found | score(fit.groups().labels[fit.data.kept], truth[fit.data.kept])
            lower, upper = (end.to_numpy() for end in fit.impute_interval())
            tables[name]["coverage"] = ((lower <= y) & (y <= upper))[np.isnan(hidden)].mean()
    falls = [own["complete"]["rand_index"] - own["blanks"]["rand_index"] for own in tables.values()]
    coverage = np.mean([own["coverage"] for own in tables.values()])
    return {"largest_fall": max(falls), "mean_fall": np.mean(falls), "coverage": coverage, "tables": tables}


def _hidden(y: np.ndarray) -> np.ndarray:
    return np.where(np.random.default_rng(1).random(y.shape) < HIDDEN, np.nan, y)
