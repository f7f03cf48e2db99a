"""Default fits with covariates in both the weights and the means."""

import dppjax
from benchmarks.job import Figures, Job
from benchmarks.measure import mixing, timed_fit
from examples import datasets


def biopics(job: Job) -> Figures:
    return _default_fit(job, datasets.biopics(job.path))


def tone(job: Job) -> Figures:
    """Two crossing lines, which trap chains that cannot swap their halves."""
    return _default_fit(job, dppjax.Data.from_formula("tuned ~ stretchratio", dppjax.read_table(job.path)))


def _default_fit(job: Job, data: dppjax.Data) -> Figures:
    fit, spent = timed_fit(0, data, **job.lengths())
    return {"cold_seconds": job.age(), **mixing(fit), "call": spent}
