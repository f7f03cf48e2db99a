"""Default fits of subjects with several rows, beside the true model and flexmix."""

from typing import Any

import numpy as np
from scipy import stats

import dppjax
from benchmarks.job import Figures, Job, Unavailable
from benchmarks.labelled import rand_index
from benchmarks.measure import cost, peak_memory_gb, timed_fit
from benchmarks.peers import has_package, in_r

# Flat, falling, and rising to a peak. All start alike.
CURVES, SHARES = np.array([[10, 0, 0], [10, -0.9, 0], [10, 1.6, -0.13]]), np.array([0.45, 0.3, 0.25])
EFFECTS, NOISE = np.array([1, 0.15]), 0.7
FORMULA = "response ~ time + I(time**2) + (1 + time | subject)"
# By BIC over 1 to 5 classes, with the same random effects. Its own density scores the other subjects.
_FLEXMIX = """
library(flexmix)
model <- FLXMRlmm(response ~ time + I(time^2), random = ~time)
fits <- lapply(1:5, function(k) try(stepFlexmix(
  . ~ . | subject, k = k, nrep = 3, model = model, data = train, verbose = FALSE
)))
fits <- Filter(function(fit) !inherits(fit, "try-error"), fits)
best <- fits[[which.min(sapply(fits, BIC))]]
density <- function(rows) {
  terms <- cbind(1, rows$time, rows$time^2)
  sum(prior(best) * sapply(best@components, function(own) {
    own <- own[[1]]@parameters
    root <- chol(terms[, 1:2, drop = FALSE] %*% own$sigma2$Random %*% t(terms[, 1:2, drop = FALSE])
      + diag(c(own$sigma2$Residual), nrow(rows)))
    prod(dnorm(backsolve(root, rows$response - terms %*% c(own$coef), transpose = TRUE)) / diag(root))
  }))
}
scored <- function(rows) sum(log(sapply(split(rows, rows$subject), density)))
stopifnot(abs(scored(train) / logLik(best) - 1) < 0.01)
result <- c(scored(test), best@k)
"""


def simulate(
    seed: int, n: int, shares: np.ndarray = SHARES, visits: tuple[int, int] = (3, 11)
) -> tuple[Any, np.ndarray]:
    import pandas as pd

    generator = np.random.default_rng(seed)
    truth, owner = generator.choice(3, n, p=shares), np.repeat(np.arange(n), generator.integers(*visits, n))
    time, effects = (
        generator.uniform(0, 8, len(owner)),
        np.pad(EFFECTS * generator.normal(size=(n, 2)), [(0, 0), (0, 1)]),
    )
    means = ((CURVES[truth] + effects)[owner] * np.vander(time, 3, increasing=True)).sum(axis=1)
    return pd.DataFrame({"subject": owner, "time": time, "response": generator.normal(means, NOISE)}), truth


def curves(job: Job) -> Figures:
    """Ten samples of three kinds of curve, and one of a single kind."""
    found = []
    for seed in range(1 if job.quick else 10):
        frame, truth = simulate(seed, 300)
        labels = _fit(job, frame)[0].groups().subjects["group"]
        found.append(
            (labels.nunique(), rand_index(truth, labels), rand_index(truth, _under_the_truth(frame)))
        )
    counts, ours, best = np.transpose(found)
    single = _fit(job, simulate(0, 300, np.array([0, 1, 0]))[0])[0].groups().labels.max() + 1
    return {
        "three_groups": (counts == 3).mean(),
        "shortfall": (best - ours).mean(),
        "rand_index": ours.mean(),
        "single": single,
    }


def real(job: Job) -> Figures:
    """A quarter of the subjects are held out. Time is standardised, which helps the peer."""
    table = dppjax.read_table(job.path)[["subject", "time", "response"]].dropna()
    table["time"], is_held = stats.zscore(table["time"]), table["subject"] % 4 == 0
    train, test = table[~is_held], table[is_held]
    _fit(job, train, n_warmup=2, n_draws=8, until="groups")
    fit, seconds = _fit(job, train)
    ours, groups = fit.log_predictive_density(test), fit.groups()
    figures = {
        "seconds": seconds,
        "settled": groups.converged,
        "groups": groups.labels.max() + 1,
        "log_density": ours.mean(),
    }
    if not (has_package("flexmix") and has_package("mvtnorm")):
        raise Unavailable("it needs R with flexmix and mvtnorm")
    theirs, classes = in_r(_FLEXMIX, train, test)
    return figures | {"gain": ours.mean() - theirs / len(ours), "flexmix_classes": classes}


def many(job: Job) -> Figures:
    """20,000 subjects with 10 rows each, and 2,000."""
    small, large = (simulate(0, n // (1 + 9 * job.quick), visits=(10, 11)) for n in (2000, 20_000))
    _fit(job, small[0], n_warmup=2, n_draws=8, until="groups")
    (_, of_small), (fit, seconds) = (_fit(job, own[0]) for own in (small, large))
    groups = fit.groups()
    index = rand_index(large[1], groups.subjects["group"])
    return {
        "seconds": seconds,
        "time_ratio": seconds / of_small,
        "settled": groups.converged,
        "rand_index": index,
    } | {"peak_memory_gb": peak_memory_gb()}


def _fit(job: Job, frame: Any, **options: Any) -> tuple["dppjax.Fit", float]:
    with cost() as spent:
        fit, _ = timed_fit(0, dppjax.Data.from_formula(FORMULA, frame), **job.lengths() | options)
        fit.groups()
    return fit, spent["seconds"]


def _under_the_truth(frame: Any) -> list[int]:
    def likeliest(rows: Any) -> int:
        terms = np.vander(rows["time"], 3, increasing=True)
        covariance = (terms[:, :2] * EFFECTS**2) @ terms[:, :2].T + NOISE**2 * np.eye(len(terms))
        gaps = rows["response"].to_numpy() - CURVES @ terms.T
        return int(np.argmax(np.log(SHARES) + stats.multivariate_normal.logpdf(gaps, cov=covariance)))

    return [likeliest(rows) for _, rows in frame.groupby("subject")]
