"""Default fits with covariates in both the weights and the means."""

import dppjax
from benchmarks.job import Figures, Job
from benchmarks.measure import cost, mixing, timed_fit
from examples import datasets, subsampling


def biopics(job: Job) -> Figures:
    return _default_fit(job, datasets.biopics(job.path))


def tone(job: Job) -> Figures:
    """Two crossing lines, which trap chains that cannot swap their halves."""
    return _default_fit(job, dppjax.Data.from_formula("tuned ~ stretchratio", dppjax.read_table(job.path)))


def _default_fit(job: Job, data: dppjax.Data) -> Figures:
    fit, spent = timed_fit(0, data, **job.lengths())
    return {"cold_seconds": job.age(), **mixing(fit), "call": spent}


def study(job: Job) -> Figures:
    """100 subsamples under the default priors, and then under a Dirichlet process."""
    rows, truth = datasets.subsampling(job.path)
    splits = subsampling.draw_splits(rows, subsampling.N_QUICK_REPLICATES if job.quick else 100, 0)
    figures = {}
    for name in ("default", "process"):
        with cost() as spent:
            found = subsampling.run_study(
                0, splits, truth, subsampling.METHODS[name], subsampling.study_lengths(job.quick)
            )
        figures |= {
            f"{name}_passes": int(found.scores["converged"].sum()),
            f"{name}_root_mse": found.average_root_mse()[0],
            f"{name}_seconds": spent["seconds"],
        }
    return figures
