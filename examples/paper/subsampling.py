"""The simulation of Müller, Quintana and Rosner (2011): studies of subsamples, and a fit of all rows."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import dppjax
from examples import datasets, subsampling
from examples.datasets import SETTING_COLUMNS
from examples.options import Lengths
from examples.paper.cases import Case, Setup, run_cases
from examples.paper.report import Estimate, Report, Row
from examples.subsampling import METHODS, Study

STUDY_FILES = ("mqr2011_sim.csv", "mqr2011_truth_means.csv")
DENSITY_FILE = "mqr2011_truth_density.csv"
ALL_ROWS_LENGTHS = Lengths(n_chains=4, n_warmup=800, n_draws=400, thin=4)

# The paper's root MSE of its own model and of PPMx, by (x1, x2, x3).
PUBLISHED_ROOT_MSE = {
    (-1, 0, 0): (6.1, 7.9), (0, 0, 0): (6.7, 3.9), (1, 0, 0): (7.2, 2.8),
    (-1, 1, 0): (6.5, 5.4), (0, 1, 0): (6.5, 4.6), (1, 1, 0): (6.8, 4.0),
    (-1, 0, 1): (6.8, 6.1), (0, 0, 1): (6.1, 4.2), (1, 0, 1): (5.7, 4.5),
    (-1, 1, 1): (5.9, 9.5), (0, 1, 1): (6.6, 8.3), (1, 1, 1): (5.8, 6.2),
    "average": (6.4, 5.6),
}  # fmt: skip
SCORES = {"train_error": "Train error", "test_error": "Test error", "lpml": "LPML", "clusters": "Clusters"}
PUBLISHED_SCORES = {
    "DPP, paper": (324.531, 216.675, -871.8, None),
    "Linear dependent DP, paper": (304.742, 215.1694, -902.2295, 20.6),
    "PPMx, paper": (278.395, 217.2459, -873.1671, None),
    "LDTFP, paper": (304.374, 212.761, -901.465, None),
}


def on_all_rows(setup: Setup) -> Report:
    rows, truth = datasets.subsampling(setup.folder / STUDY_FILES[0])
    true_densities = dppjax.read_table(setup.folder / DENSITY_FILE).groupby(SETTING_COLUMNS)
    data = dppjax.Data(rows["y"], rows[SETTING_COLUMNS])
    cases = {"all rows": Case("the paper's", METHODS["paper"].model)}
    fits, report = run_cases("All the simulated rows", setup, data, cases, ALL_ROWS_LENGTHS)
    fit, settings = fits["all rows"], truth[SETTING_COLUMNS]
    report.notes.insert(0, f"The mode of K is {fit.posterior_k().mode}; the paper's is 11.")

    density = fit.density(np.linspace(0, 100, 150), settings)
    report.figure = Figure(figsize=(9, 7), layout="constrained")
    grid = report.figure.subplots(-(-len(settings) // 3), 3, sharex=True, sharey=True, squeeze=False)
    for i, (ax, setting) in enumerate(
        zip(grid.flat, settings.itertuples(index=False, name=None), strict=False)
    ):
        true = true_densities.get_group(setting)
        ax.fill_between(density.grid, density.lower[i], density.upper[i], alpha=0.25, label="90% band")
        ax.plot(density.grid, density.mean[i], label="posterior mean")
        ax.plot(true["y"], true["density"], "k--", linewidth=1, label="truth")
        ax.set_title("x = ({:g}, {:g}, {:g})".format(*setting), fontsize="medium")
    grid[0, 0].legend(fontsize="small")
    report.figure.supxlabel("y")
    report.figure.supylabel("density")
    return report


def run(name: str, method: str, setup: Setup) -> Report:
    rows, truth = datasets.subsampling(setup.folder / STUDY_FILES[0])
    n_replicates = subsampling.N_QUICK_REPLICATES if setup.quick else subsampling.N_REPLICATES
    splits = subsampling.draw_splits(rows, n_replicates, setup.seed)
    study, lengths = subsampling.named_study(method, setup.seed, splits, truth, setup.quick, setup.length)
    studies = {name: study, "Least squares": subsampling.least_squares(splits, truth)}
    convergence = {
        "Fits that pass every check": int(study.scores["converged"].sum()),
        "Median R-hat": Estimate(study.scores["rhat"].median(), digits=3),
        "Largest R-hat": Estimate(study.scores["rhat"].max(), digits=3),
    }
    if "unreliable_rows" in study.scores:
        convergence["Unreliable rows of LPML in a fit"] = Estimate(study.scores["unreliable_rows"].mean())
    tables = {
        "Root MSE": root_mse_rows(truth, studies),
        "Scores": score_rows(studies),
        "Convergence": [convergence],
    }
    return Report(f"Subsampling: {name}", {"n_replicates": n_replicates} | lengths, tables)


def root_mse_rows(truth: pd.DataFrame, studies: dict[str, Study]) -> list[Row]:
    rows = []
    for setting in [*truth[SETTING_COLUMNS].itertuples(index=False, name=None), "average"]:
        dpp, ppmx = PUBLISHED_ROOT_MSE.get(setting, (None, None))
        label = setting if isinstance(setting, str) else "{:g}, {:g}, {:g}".format(*setting)
        rows.append({"x1, x2, x3": label, "DPP, paper": dpp, "PPMx, paper": ppmx})
    for name, study in studies.items():
        for row, pair in zip(
            rows, [*zip(*study.root_mse(), strict=True), study.average_root_mse()], strict=True
        ):
            row[name] = Estimate(*pair)
    return rows


def score_rows(studies: dict[str, Study]) -> list[Row]:
    rows: list[Row] = [
        {"Model": name} | dict(zip(SCORES.values(), values, strict=True))
        for name, values in PUBLISHED_SCORES.items()
    ]
    for name, study in studies.items():
        scores = study.scores.filter(list(SCORES))
        rows.append({"Model": name} | {SCORES[c]: Estimate(s.mean(), s.sem(), 1) for c, s in scores.items()})
    return rows
