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
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logsumexp

import dppjax
from examples import datasets, priors, simulated, tailfree
from examples.datasets import SETTING_COLUMNS
from examples.jackknife import jackknife_error
from examples.options import QUICK, Lengths, add_length, make_parser, plain_errors

N_REPLICATES, N_QUICK_REPLICATES, N_TRAIN, N_TEST = 100, 4, 200, 100
TAILFREE_LENGTHS = Lengths(n_chains=2, n_warmup=500, n_draws=1000, thin=2)
MOST_RHAT, LEAST_ESS = 1.05, 100  # for the LDTFP: the mixtures too run until they have 100 effective draws
MOST_PARETO_K = 0.7  # above it a row's term of LPML is unreliable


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
    "linear": Method(dppjax.Model(weights=dppjax.Softmax(), slopes=dppjax.Slopes())),
    "process": Method(priors.linear_dependent_dp(dppjax.Gamma(1, 1))),  # the paper gives no priors for it
    "ppmx": Method(priors.ppmx(MEANS, SDS, repulsive=False), joint=True),
    "repulsive-ppmx": Method(priors.ppmx(MEANS, SDS, repulsive=True), joint=True),
}
NAMES = [*METHODS, "ldtfp"]  # the last is no mixture, and has a sampler of its own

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


def tailfree_study(seed: int, splits: list[Split], truth: pd.DataFrame, lengths: Lengths) -> Study:
    """The same study for the LDTFP, with the covariates in the median and in every node."""
    keys, trains = jax.random.split(jax.random.key(seed), len(splits)), [train for train, _ in splits]
    ys, designs = map(np.array, zip(*((_standard_y(own), _design(own, own)) for own in trains), strict=True))
    draws = jax.vmap(partial(tailfree.sample, lengths=lengths))(keys, ys, designs)
    found = [
        _tailfree_answers(jax.tree.map(itemgetter(i), draws), own, truth) for i, own in enumerate(splits)
    ]
    estimates, scores = zip(*found, strict=True)
    return Study(np.array(estimates) - truth["mean"].to_numpy(), pd.DataFrame(scores))


def named_study(
    name: str, seed: int, splits: list[Split], truth: pd.DataFrame, quick: bool, factor: float
) -> tuple[Study, dict[str, int]]:
    """The study of one of `NAMES`, and the lengths of its runs."""
    if name in METHODS:
        lengths = study_lengths(quick, factor)
        return run_study(seed, splits, truth, METHODS[name], lengths), lengths
    fixed = QUICK if quick else TAILFREE_LENGTHS.times(factor)
    return tailfree_study(seed, splits, truth, fixed), fixed._asdict()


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
            scores |= {"lpml": float(lpml), "unreliable_rows": (lpml.pareto_k > MOST_PARETO_K).sum()}
    return scores | {
        "clusters": fit.n_clusters.mean(),
        "rhat": diagnostics.table["rhat"].max(),
        "converged": float(diagnostics.converged),
    }


def _standard_y(train: pd.DataFrame) -> Float[np.ndarray, " row"]:
    return ((train["y"] - train["y"].mean()) / train["y"].std()).to_numpy()


def _design(train: pd.DataFrame, rows: pd.DataFrame) -> Float[np.ndarray, "row q"]:
    return tailfree.whitened(train[SETTING_COLUMNS].to_numpy(), rows[SETTING_COLUMNS].to_numpy())


def _tailfree_answers(
    draws: tailfree.Parameters, split: Split, truth: pd.DataFrame
) -> tuple[Float[np.ndarray, " setting"], dict[str, float]]:
    """Its estimates and its scores. The checks are of the log likelihood, σ, α and the estimates."""
    from arviz_stats.base import array_stats

    train = split[0]
    centre, unit, y = train["y"].mean(), train["y"].std(), _standard_y(train)
    designs = [_design(train, rows) for rows in (truth, *split)]
    estimates, *fitted = (centre + unit * np.asarray(tailfree.means(draws, own), float) for own in designs)
    log_densities = np.asarray(tailfree.log_densities(draws, y, designs[1]), float) - np.log(unit)

    by_row = log_densities.reshape(-1, len(y)).T
    log_weights, pareto_k = (np.asarray(own, float) for own in array_stats.psislw(by_row))
    traces = np.dstack([log_densities.sum(-1), draws.log_scale, draws.log_alpha, estimates]).transpose(
        2, 0, 1
    )
    rhat, ess = array_stats.rhat(traces).max(), array_stats.ess(traces).min()
    errors = [np.linalg.norm(rows["y"] - own.mean((0, 1))) for rows, own in zip(split, fitted, strict=True)]
    return estimates.mean((0, 1)), {
        "train_error": errors[0],
        "test_error": errors[1],
        "lpml": logsumexp(log_weights + by_row, axis=1).sum(),
        "unreliable_rows": (pareto_k > MOST_PARETO_K).sum(),
        "rhat": rhat,
        "converged": float(rhat < MOST_RHAT and ess >= LEAST_ESS),
    }


@plain_errors()
def main(arguments: list[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.add_argument("path", nargs="?", help="a table of y, x1, x2 and x3 (default: simulate)")
    parser.add_argument("--truth", help="x1, x2, x3 and mean (default: mqr2011_truth_means.csv beside path)")
    parser.add_argument("--priors", choices=NAMES, default="default")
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
    study, _ = named_study(options.priors, options.seed, splits, truth, options.quick, options.length)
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
