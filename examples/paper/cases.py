"""Fit one data set under a table's priors in one batch, and set the results beside the published ones."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import dppjax
from examples.jackknife import jackknife_error
from examples.options import QUICK, Lengths
from examples.paper.report import Estimate, Report, Row
from examples.paper.scores import score


@dataclass(frozen=True)
class Setup:
    """What the command line chose."""

    folder: Path
    seed: int
    length: float
    quick: bool

    def lengths(self, standard: Lengths) -> Lengths:
        return QUICK if self.quick else standard.times(self.length)


class Published(NamedTuple):
    """A row of one of the paper's tables. `spread` is K's variance or its sd, as that table has it."""

    mean: float | None = None
    spread: float | None = None
    mse: float | None = None
    lpml: float | None = None
    prior_mean: float | None = None
    prior_variance: float | None = None


class Case(NamedTuple):
    prior: str
    model: dppjax.Model
    published: Published = Published()
    spread_is_sd: bool = False


def run_cases(
    title: str, setup: Setup, data: Any, cases: dict[str, Case], standard: Lengths
) -> tuple[dict[str, dppjax.Fit], Report]:
    lengths = setup.lengths(standard)._asdict()
    models = [case.model for case in cases.values()]
    batch = dppjax.run_replicates(jax.random.key(setup.seed), data, model=models, **lengths)
    fits = dict(zip(cases, batch, strict=True))
    tables = {
        "Prior of K": [_prior_row(name, cases[name], fit) for name, fit in fits.items()],
        "Posterior of K": [_count_row(name, cases[name], fit) for name, fit in fits.items()],
        "Scores": [_score_row(name, cases[name], fit, setup.seed) for name, fit in fits.items()],
    }
    if len(fits) > 1:
        tables["Comparison"] = _comparison(fits)
    notes = [
        f"Test {name}: {problem}" for name, fit in fits.items() for problem in fit.diagnostics().problems
    ]
    return fits, Report(title, lengths, tables, notes=notes)


def partition_rows(fits: dict[str, dppjax.Fit], published: dict[str, str]) -> list[Row]:
    """The sizes of the clusters of point partitions, for the tests that `published` names."""

    def sizes(fit: dppjax.Fit, loss: Any) -> str:
        return ", ".join(map(str, sorted(np.bincount(fit.partition(loss)), reverse=True)))

    return [
        {"Test": name, "Paper": paper, "Binder": sizes(fits[name], "binder"), "VI": sizes(fits[name], "vi")}
        for name, paper in published.items()
    ]


def _counts(fit: dppjax.Fit) -> np.ndarray:
    """K, which for a Dirichlet process means the occupied components."""
    return fit.n_clusters if isinstance(fit.model.weights, dppjax.DirichletProcess) else fit.n_components


def _prior_row(name: str, case: Case, fit: dppjax.Fit) -> Row:
    if isinstance(fit.model.weights, dppjax.DirichletProcess):
        law = fit.model.prior_k(n=fit.data.n)
    else:  # the paper's columns do not condition on K ≥ 1
        law = fit.model.locations.prior_k(nonempty=False)
    k = np.arange(len(law))
    return {
        "Test": name,
        "Prior": case.prior,
        "E(K), paper": case.published.prior_mean,
        "E(K)": Estimate(law @ k),
        "Var(K), paper": case.published.prior_variance,
        "Var(K)": Estimate(law @ (k - law @ k) ** 2),
    }


def _count_row(name: str, case: Case, fit: dppjax.Fit) -> Row:
    counts, diagnostics, published = _counts(fit).astype(float), fit.diagnostics(), case.published
    moments = np.column_stack([counts.mean(axis=1), (counts**2).mean(axis=1)])
    sd_error = jackknife_error(lambda m: np.sqrt(max(m[1] - m[0] ** 2, 0)), moments)
    infinite = isinstance(fit.model.weights, dppjax.DirichletProcess)
    posterior = fit.posterior_clusters() if infinite else fit.posterior_k()
    paper_sd = published.spread
    if paper_sd is not None and not case.spread_is_sd:
        paper_sd = round(paper_sd**0.5, 2)
    return {
        "Test": name,
        "Prior": case.prior,
        "Mean, paper": published.mean,
        "Mean": Estimate(posterior.mean, posterior.mean_error),
        "Sd, paper": paper_sd,
        "Sd": Estimate(counts.std(), sd_error),
        "Clusters": Estimate(fit.n_clusters.mean(), fit.posterior_clusters().mean_error),
        "R-hat": Estimate(diagnostics.table["rhat"].max(), digits=3),
        "Converged": diagnostics.converged,
    }


def _score_row(name: str, case: Case, fit: dppjax.Fit, seed: int) -> Row:
    scores = score(fit, seed)
    return {
        "Test": name,
        "MSE, paper": case.published.mse,
        "Squares, own": scores.own_squares,
        "Squares, predictive": scores.predictive_squares,
        "LPML, paper": case.published.lpml,
        "LPML given labels": scores.lpml_given_labels,
        "LPML": scores.lpml,
    }


def _comparison(fits: dict[str, dppjax.Fit]) -> list[Row]:
    return [
        {
            "Test": name,
            "Clusters": Estimate(row.clusters),
            "Tiny clusters": Estimate(row.tiny_clusters),
            "LPML less the best": Estimate(row.difference, row.difference_se, 1),
            "Unreliable rows": row.unreliable_rows,
        }
        for name, row in dppjax.compare(fits).table.iterrows()
    ]
