"""Biopics under six mixtures of regressions with a DPP prior, and two with a Dirichlet process."""

from math import inf

from matplotlib.figure import Figure

import dppjax
from examples import datasets, priors
from examples.biopics import paper_model, typical_films
from examples.options import Lengths
from examples.paper.cases import Case, Published, Setup, partition_rows, run_cases
from examples.paper.report import Report

FILE = "biopics.csv"
LENGTHS = Lengths(n_chains=4, n_warmup=600, n_draws=600, thin=4)


def _repulsive(g: float, mean: float, variance: float, *published: float) -> Case:
    prior = f"g = {g}, m = {mean}, v = {variance}"
    return Case(prior, paper_model(g, mean, variance), Published(*published, 2.162, 1.978), spread_is_sd=True)


def _dirichlet_process(prior: str, mass: float | dppjax.Gamma, *published: float) -> Case:
    model = priors.linear_dependent_dp(mass, priors.variance_prior(5, 1))
    return Case(prior, model, Published(*published), spread_is_sd=True)


CASES = {
    "A": _repulsive(50, 5, 1, 4.49, 1.10, 1126.32, -960.89),
    "B": _repulsive(200, 5, 10, 4.45, 1.19, 983.55, -954.55),
    "C": _repulsive(50, 3, inf, 5.66, 1.27, 501.22, -918.74),
    "D": _repulsive(200, 10, 5, 4.21, 1.33, 1805.83, -980.61),
    "E": _repulsive(100, 2, 1, 5.31, 1.21, 564.26, -935.56),
    "F": _repulsive(200, 2, 10, 5.51, 1.26, 557.44, -925.22),
    "G": _dirichlet_process("DP, α = 0.3", 0.3, 2.95, 1.03, 1282.49, -937.51, 2.87, 1.81),
    "H": _dirichlet_process(
        "DP, α ~ Gamma(1/4, 1/2)", dppjax.Gamma(0.25, 0.5), 3.56, 2.36, 682.98, -914.00, 3.6, 22.18
    ),
}


def run(setup: Setup) -> Report:
    data = datasets.biopics(setup.folder / FILE)
    fits, report = run_cases("Biopics", setup, data, CASES, LENGTHS)
    report.tables["Cluster sizes"] = partition_rows(fits, {"B": "234, 193, 10", "G": "300, 127, 10"})

    report.figure = Figure(figsize=(11, 7), layout="constrained")
    (first, second), (boxes, predictive) = report.figure.subplots(2, 2)
    for name, ax in [("B", first), ("G", second)]:
        fits[name].plot_clusters("year", "log_box_office", loss="binder", ax=ax)
        ax.set_title(f"Test {name}", loc="left")
        ax.set_xlabel("decades since 1920")
    labels = fits["B"].partition()
    clusters = range(labels.max() + 1)
    boxes.boxplot([data.y[labels == k] for k in clusters], positions=clusters)
    boxes.set(title="Test B", xlabel="cluster", ylabel="log_box_office")
    films = typical_films(data)
    density = fits["E"].density(x=films)
    predictive.plot(density.grid, density.mean.T, label=list(films.index))
    predictive.set(title="Test E, in the average year", xlabel="log_box_office", ylabel="density")
    predictive.legend()
    return report
