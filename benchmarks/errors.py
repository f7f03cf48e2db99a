"""Whether the Monte Carlo errors of runs that stop themselves are the true spread over keys."""

import warnings

import numpy as np

import dppjax
from benchmarks.job import Figures, Job

N_KEYS = 50


def spreads(job: Job) -> Figures:
    """Each figure is the root mean square of the reported errors, over the estimates' standard deviation."""
    generator, sides = np.random.default_rng(0), np.arange(150) % 3
    tables = {
        "galaxy": dppjax.load_galaxy(),
        "skewed": generator.gamma(3, size=400) + 9 * (np.arange(400) % 2),
        "three_columns": generator.standard_t(5, (150, 3)) + 3 * np.eye(3)[sides],
    }
    figures = {}
    for name, y in list(tables.items())[: 1 if job.quick else None]:
        found = np.array([_estimates(job, key, y) for key in range(3 if job.quick else N_KEYS)])
        ratios = np.sqrt((found[..., 1] ** 2).mean(axis=0)) / found[..., 0].std(axis=0, ddof=1)
        subjects = "mean_k", "mean_clusters", "log_likelihood", "rho", "mean_groups"
        figures |= {f"{name}_{subject}": ratio for subject, ratio in zip(subjects, ratios, strict=True)}
    return figures | {"least": np.nanmin([*figures.values()]), "greatest": np.nanmax([*figures.values()])}


def _estimates(job: Job, key: int, y: np.ndarray) -> list[tuple[float, float]]:
    with warnings.catch_warnings(action="ignore", category=dppjax.ConvergenceWarning):
        fit = dppjax.run_chains(key, y, **job.lengths())
        groups, diagnostics = fit.groups().posterior, fit.diagnostics()
    quantities = [diagnostics[name] for name in ("n_components", "n_clusters", "log_likelihood", "rho")]
    return [*((own.mean, own.mcse) for own in quantities), (groups.mean, groups.mean_error)]
