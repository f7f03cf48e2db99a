"""Bias and coverage of outcomes, odds ratios and weighted shares, over simulated samples of two classes."""

import warnings
from typing import Any

import numpy as np
from scipy import special, stats

import dppjax
from benchmarks.job import Figures, Job
from benchmarks.likelihoods import peer

N_SAMPLES, N_ROWS, N_COLUMNS = 200, 500, 4
GAP = 1.2  # in each column, which gives an entropy near 0.6
MODEL = dppjax.Model(n_components=2, covariance="diagonal")


def outcomes(job: Job) -> Figures:
    """The outcome's gap is 1, and the covariate's odds ratio is 2. StepMix is told two classes too."""
    stepmix, generator, samples = peer("stepmix"), np.random.default_rng(0), []
    for _ in range(4 if job.quick else N_SAMPLES):
        x = generator.normal(size=N_ROWS)
        truth = generator.random(N_ROWS) < special.expit(np.log(2) * x)
        samples.append((_profiles(generator, truth), generator.normal(truth), x))
    fits, gaps, ratios, theirs = _fits(job, [y for y, *_ in samples]), [], [], {"BCH": [], "ML": []}
    for fit, (y, outcome, x) in zip(fits, samples, strict=True):
        gaps.append(fit.groups().outcome(outcome).table.iloc[-1, :3])
        ratios.append(fit.groups().odds_ratios(x).iloc[0, :3])
        for correction, found in theirs.items():
            options = {
                "n_steps": 3,
                "correction": correction,
                "assignment": "soft",
                "progress_bar": 0,
                "random_state": 0,
            }
            own = (
                stepmix.StepMix(2, measurement="gaussian_diag", structural="gaussian_diag", **options)
                .fit(y, outcome[:, None])
                .get_parameters()
            )
            found.append(
                np.diff(own["structural"]["means"][own["measurement"]["means"][:, 0].argsort(), 0])[0]
            )
    errors = {name: np.sqrt(np.mean((np.array(own) - 1) ** 2)) for name, own in theirs.items()}
    figures = _judged("gap", gaps, 1) | _judged("odds", np.log(ratios), np.log(2))
    new = fits[0].predict_draws(0, n_draws=2000)
    return figures | {
        "entropy": np.mean([fit.groups().entropy for fit in fits]),
        "error_over_stepmix": figures["gap_error"] / min(errors.values()),
        "stepmix_errors": errors,
        "distance_from_uniform": stats.kstest(fits[0].unusual(new)["share"], "uniform").statistic,
    }


def survey(job: Job) -> Figures:
    """A class with a fifth of the population has four times its odds in the sample."""
    generator = np.random.default_rng(0)
    truths = generator.random((4 if job.quick else N_SAMPLES, N_ROWS)) < 0.5
    fits = _fits(job, [dppjax.Data(_profiles(generator, own), weights=np.where(own, 1, 4)) for own in truths])
    return _judged(
        "share", [fit.groups().table.loc[1, ["share", "share lower", "share upper"]] for fit in fits], 0.2
    )


def _profiles(generator: np.random.Generator, truth: np.ndarray) -> np.ndarray:
    return generator.normal(GAP * truth[:, None], size=(len(truth), N_COLUMNS))


def _fits(job: Job, datasets: list[Any]) -> list["dppjax.Fit"]:
    warnings.simplefilter("ignore")
    return dppjax.run_replicates(
        0, datasets, model=MODEL, **job.lengths(n_chains=2, n_warmup=120, n_draws=128)
    )


def _judged(name: str, estimates: Any, truth: float) -> Figures:
    estimate, lower, upper = np.array(estimates, float).T
    return {
        f"{name}_bias": abs(estimate.mean() - truth) / truth,
        f"{name}_error": np.sqrt(np.mean((estimate - truth) ** 2)),
        f"{name}_coverage": ((lower <= truth) & (truth <= upper)).mean(),
    }
