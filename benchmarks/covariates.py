"""Default fits with covariates in both the weights and the means."""

from pathlib import Path

import numpy as np

import dppjax
from benchmarks.job import Figures, Job, Unavailable
from benchmarks.measure import cost, mixing, timed_fit
from examples import datasets, subsampling

N_FOLDS = 5
FORMULAS = {
    "tone.csv": "tuned ~ stretchratio",
    "faithful.csv": "eruptions ~ waiting",
    "penguins.csv": "bill_depth_mm ~ bill_length_mm + body_mass_g",
}


def biopics(job: Job) -> Figures:
    return _default_fit(job, datasets.biopics(job.path))


def tone(job: Job) -> Figures:
    """Two crossing lines, which trap chains that cannot swap their halves."""
    return _default_fit(job, dppjax.Data.from_formula(FORMULAS["tone.csv"], dppjax.read_table(job.path)))


def _default_fit(job: Job, data: dppjax.Data) -> Figures:
    fit, spent = timed_fit(0, data, until="components", **job.lengths())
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


def regressions(job: Job) -> Figures:
    """Held-out log densities under the default priors of the coefficients, less those under wide ones."""
    folder = Path(job.path).parent
    if missing := [name for name in FORMULAS if not (folder / name).exists()]:
        raise Unavailable(f"it needs {missing[0]} too")
    tables = {"biopics.csv": datasets.biopics(job.path)} | {
        name: dppjax.Data.from_formula(formula, dppjax.read_table(folder / name), missing="drop")
        for name, formula in FORMULAS.items()
    }
    figures = {}
    for name, data in tables.items():
        p = data.x.shape[1]
        wide = dppjax.Model(
            weights=dppjax.Softmax(10 * data.n * (1 - 1 / N_FOLDS) / (p + 1)),
            slopes=dppjax.Slopes(dppjax.InverseGamma(1, 1 / p)),
        )
        (default, passes), (other, other_passes) = (_held_out(job, data, own) for own in (None, wide))
        gains = default - other
        figures[name] = {"gain": gains.sum(), "error": gains.std() * np.sqrt(data.n)}
        figures[name] |= {"passes": passes, "wide_passes": other_passes}
    return {"least_gain": min(own["gain"] for own in figures.values()), "tables": figures}


def _held_out(job: Job, data: dppjax.Data, model: dppjax.Model | None) -> tuple[np.ndarray, int]:
    """Each row's log density given the other folds, and how many of those fits pass the verdict."""
    y, x = data.response[:, 0], data.x
    folds = np.random.default_rng(0).permutation(data.n) % N_FOLDS == np.arange(N_FOLDS)[:, None]
    kept = [dppjax.Data(y[~fold], x[~fold]) for fold in folds]
    fits = dppjax.run_replicates(0, kept, model=model, **job.lengths(min_ess=100))
    scores = [fit.log_predictive_density(y[fold], x[fold]) for fit, fold in zip(fits, folds, strict=True)]
    return np.concatenate(scores), sum(fit.diagnostics().converged for fit in fits)
