"""Fit 100 subsamples of 200 rows in one batch, and score their estimates of E(y | x) against the truth.

The design is that of Müller, Quintana and Rosner (2011).
"""

import sys
from pathlib import Path

if not __package__:  # run as a script, from any folder
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import time
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

import dppjax
from examples import datasets, priors, simulated
from examples.datasets import SETTING_COLUMNS
from examples.jackknife import jackknife_error
from examples.options import QUICK, add_length, make_parser, plain_errors

N_REPLICATES, N_QUICK_REPLICATES, N_TRAIN, N_TEST = 100, 4, 200, 100


class Method(NamedTuple):
    """A `joint` one fits the covariates as responses too, and predicts y by filling it in."""

    model: dppjax.Model
    joint: bool = False

    def data(self, rows: pd.DataFrame) -> dppjax.Data:
        if self.joint:
            return dppjax.Data(rows[["y", *SETTING_COLUMNS]], categorical=["x2", "x3"])
        return dppjax.Data(rows["y"], rows[SETTING_COLUMNS])

    def predict(self, fit: dppjax.Fit, rows: pd.DataFrame) -> Float[np.ndarray, " row"]:
        x = rows[SETTING_COLUMNS]
        return fit.impute(x, max_draws=256)["y"].to_numpy() if self.joint else fit.predict(x)


MEANS, SDS = np.array([40, -0.5]), np.array([24.5, 2.3])  # of y and x1, roughly
METHODS = {
    "paper": Method(priors.covariate_model(g=400, variance=priors.variance_prior(50, 300), rho_rate=1.2)),
    "default": Method(dppjax.Model()),
    "process": Method(priors.linear_dependent_dp(dppjax.Gamma(1, 1))),  # the paper gives no priors for it
    "ppmx": Method(priors.ppmx(MEANS, SDS, repulsive=False), joint=True),
    "repulsive-ppmx": Method(priors.ppmx(MEANS, SDS, repulsive=True), joint=True),
}

Split = tuple[pd.DataFrame, pd.DataFrame]


@dataclass(frozen=True)
class Study:
    """One method's errors in E(y | x), and a row of other scores for each replicate."""

    errors: Float[np.ndarray, "replicate setting"]
    scores: pd.DataFrame

    def root_mse(self) -> tuple[Float[np.ndarray, " setting"], Float[np.ndarray, " setting"]]:
        """At each setting, with its standard error over the replicates."""
        return np.sqrt((self.errors**2).mean(axis=0)), jackknife_error(np.sqrt, self.errors**2)

    def average_root_mse(self) -> tuple[float, float]:
        error = jackknife_error(lambda mse: np.sqrt(mse).mean(), self.errors**2)
        return float(self.root_mse()[0].mean()), float(error)


def study_lengths(quick: bool = False, factor: float = 1) -> dict[str, int]:
    """Each fit runs until its verdict passes, which takes 100 effective draws."""
    return QUICK._asdict() if quick else {"n_chains": 2, "min_ess": max(round(100 * factor), 1)}


def draw_splits(rows: pd.DataFrame, n_replicates: int, seed: int) -> list[Split]:
    """Training rows and, from the others, test rows."""
    if len(rows) < N_TRAIN + N_TEST:
        raise dppjax.InputError(f"The study needs {N_TRAIN + N_TEST} rows, and the data have {len(rows)}.")
    generator = np.random.default_rng(seed)
    orders = [generator.permutation(len(rows)) for _ in range(n_replicates)]
    return [(rows.iloc[order[:N_TRAIN]], rows.iloc[order[N_TRAIN : N_TRAIN + N_TEST]]) for order in orders]


def run_study(
    seed: int, splits: list[Split], truth: pd.DataFrame, method: Method, lengths: dict[str, int]
) -> Study:
    subsamples = [method.data(train) for train, _ in splits]
    fits = dppjax.run_replicates(jax.random.key(seed), subsamples, model=method.model, **lengths)
    estimates = np.array([method.predict(fit, truth) for fit in fits])
    scores = [_scores(method, fit, split) for fit, split in zip(fits, splits, strict=True)]
    return Study(estimates - truth["mean"].to_numpy(), pd.DataFrame(scores))


def least_squares(splits: list[Split], truth: pd.DataFrame) -> Study:
    """The same study for one linear regression, as a baseline."""

    def design(rows: pd.DataFrame) -> np.ndarray:
        return np.column_stack([np.ones(len(rows)), rows[SETTING_COLUMNS]])

    errors, scores = [], []
    for train, test in splits:
        coefficients = np.linalg.lstsq(design(train), train["y"])[0]
        errors.append(design(truth) @ coefficients - truth["mean"])
        roots = [np.linalg.norm(rows["y"] - design(rows) @ coefficients) for rows in (train, test)]
        scores.append(dict(zip(["train_error", "test_error"], roots, strict=True)))
    return Study(np.array(errors), pd.DataFrame(scores))


def _scores(method: Method, fit: dppjax.Fit, split: Split) -> dict[str, float]:
    diagnostics = fit.diagnostics()
    with warnings.catch_warnings():  # one warning for each fit would be too many, so the rows are counted
        warnings.simplefilter("ignore", dppjax.DppjaxWarning)
        train, test = (np.linalg.norm(rows["y"] - method.predict(fit, rows)) for rows in split)
        scores = {"train_error": train, "test_error": test}
        if not method.joint:  # whose LPML would score the covariates too
            lpml = fit.lpml()
            scores |= {"lpml": float(lpml), "unreliable_rows": (lpml.pareto_k > 0.7).sum()}
    return scores | {
        "clusters": fit.n_clusters.mean(),
        "rhat": diagnostics.table["rhat"].max(),
        "converged": float(diagnostics.converged),
    }


@plain_errors()
def main(arguments: list[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.add_argument("path", nargs="?", help="a table of y, x1, x2 and x3 (default: simulate)")
    parser.add_argument("--truth", help="x1, x2, x3 and mean (default: mqr2011_truth_means.csv beside path)")
    parser.add_argument("--priors", choices=list(METHODS), default="default")
    add_length(parser)
    options = parser.parse_args(arguments)
    if options.path:
        rows, truth = datasets.subsampling(options.path, options.truth)
    elif options.truth:
        parser.error("--truth needs the path of the rows that it describes")
    else:
        print("No path given: these rows are SIMULATED, so the errors cannot be set beside the paper's.")
        rows, truth = simulated.subsampling(options.seed)
    splits = draw_splits(rows, N_QUICK_REPLICATES if options.quick else N_REPLICATES, options.seed)
    options.out.mkdir(parents=True, exist_ok=True)

    started = time.perf_counter()
    lengths = study_lengths(options.quick, options.length)
    study = run_study(options.seed, splits, truth, METHODS[options.priors], lengths)
    seconds = time.perf_counter() - started

    baseline = least_squares(splits, truth)
    root_mse, error = study.root_mse()
    table = truth.assign(root_mse=root_mse, standard_error=error, least_squares=baseline.root_mse()[0])
    print(f"{len(splits)} subsamples of {N_TRAIN} rows, with the {options.priors} priors")
    print(table.round(2).to_string(index=False))
    print("\nAverage root MSE: {:.2f} ± {:.2f}".format(*study.average_root_mse()))
    print("Least squares:    {:.2f} ± {:.2f}".format(*baseline.average_root_mse()))
    print(f"\nOver the subsamples. An error is the root of a sum over {N_TRAIN} or {N_TEST} rows.")
    print(study.scores.agg(["mean", "sem"]).T.round(2))

    path = options.out / f"subsampling_{options.priors}.csv"
    table.to_csv(path, index=False)
    print(f"\nWall time: {seconds:.0f} s, with compilation and scoring\nWrote {path}")


if __name__ == "__main__":
    main()
