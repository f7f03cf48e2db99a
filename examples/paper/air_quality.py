"""Air quality under the paper's six priors. The readings are from another day than the paper's."""

from math import inf

import dppjax
from examples import datasets, priors
from examples.air_quality import map_and_cities, paper_model
from examples.options import Lengths
from examples.paper.cases import Case, Published, Setup, partition_rows, run_cases
from examples.paper.report import Report

FILE = "air_quality_2020.csv"
LENGTHS = Lengths(n_chains=4, n_warmup=600, n_draws=300, thin=4)


def _repulsive(g: float, mean: float, variance: float, *published: float) -> Case:
    prior = f"g = {g}, m = {mean}, v = {variance}"
    return Case(prior, paper_model(g, mean, variance), Published(*published, 1.996), spread_is_sd=True)


def _dirichlet_process(prior: str, mass: float | dppjax.Gamma, *published: float) -> Case:
    return Case(prior, priors.linear_dependent_dp(mass, priors.variance_prior(5, 1)), Published(*published))


CASES = {
    "AQ1": _repulsive(1000, 2, 1, 6.999, 1.469, 861.048, -1101.013),
    "AQ2": _repulsive(500, 10, inf, 5.192, 1.143, 870.689, -1235.988),
    "AQ3": _repulsive(1000, 0.1, 1, 9.045, 2.243, 840.0685, -1071.931),
    "AQ4": _repulsive(500, 5, inf, 7.811, 2.665, 835.596, -1160.631),
    "AQ5": _dirichlet_process(
        "DP, α ~ Gamma(1, 1)", dppjax.Gamma(1, 1), 5.14, 0.38, 827.72, -1100.73, 7.15, 36
    ),
    "AQ6": _dirichlet_process("DP, α = 0.15", 0.15, 5.03, 0.16, 827.04, -1100.06, 2.09, 1.02),
}


def run(setup: Setup) -> Report:
    data = datasets.air_quality(setup.folder / FILE)
    fits, report = run_cases("Air quality", setup, data, CASES, LENGTHS)
    report.notes.insert(0, f"The paper's figures are for 1,147 other readings; these are {data.n:,}.")
    report.tables["Cluster sizes"] = partition_rows(fits, {"AQ1": "306, 284, 221, 183, 136, 17"})
    report.figure = map_and_cities(fits["AQ1"], fits["AQ4"])
    report.figure.suptitle("Clusters under Test AQ1, and predictions under Test AQ4")
    return report
