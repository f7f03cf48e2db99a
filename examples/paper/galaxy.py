"""The galaxy velocities under six DPP priors and four Dirichlet processes."""

from typing import Any

from matplotlib.figure import Figure

import dppjax
from examples.options import Lengths
from examples.paper.cases import Case, Published, Setup, run_cases
from examples.paper.report import Report

LENGTHS = Lengths(n_chains=16, n_warmup=400, n_draws=500, thin=4)
WINDOW = (0, 45)  # the paper states none
VARIANCE = dppjax.InverseGamma(3, 3)
RANDOM = dppjax.ShiftedGamma(1, 1)
FIVE_SHAPES = [1, 2, 5, 10, 20]
TEN_SHAPES = [0.5, 1, 2, 3, 5, 10, 15, 20, 30, 50]


def _repulsive(rho: Any, nu: Any, window: tuple[float, float] = WINDOW) -> dppjax.Model:
    return dppjax.Model(locations=dppjax.PowerExponential(rho, nu), window=window, variance=VARIANCE)


def _dirichlet_process(mass: float | dppjax.Gamma) -> dppjax.Model:
    return dppjax.Model(weights=dppjax.DirichletProcess(mass), variance=VARIANCE)


CASES = {
    "1": Case("ρ = 2, ν = 2", _repulsive(2, 2), Published(6.09, 1.10, 78.95, -171.72, 2, 1.67)),
    "2": Case("ρ = 5, ν = 10", _repulsive(5, 10), Published(6.07, 1.09, 78.33, -167.96, 5, 7.12)),
    "3": Case("random ρ, ν = 2", _repulsive(RANDOM, 2), Published(6.10, 1.10, 73.89, -164.47, 2.18, 1.978)),
    "4": Case("random ρ, ν = 10", _repulsive(RANDOM, 10), Published(6.11, 1.12, 74.93, -162.71, 2.73, 2.15)),
    "5": Case(
        "random ρ, five ν", _repulsive(RANDOM, FIVE_SHAPES), Published(6.06, 1.08, 74.02, -172.54, 2.47, 2.21)
    ),
    "6": Case(
        "random ρ, ten ν", _repulsive(RANDOM, TEN_SHAPES), Published(6.10, 1.13, 76.64, -170.94, 2.51, 2.27)
    ),
    "7": Case(
        "DP, α ~ Gamma(0.5, 1)",
        _dirichlet_process(dppjax.Gamma(0.5, 1)),
        Published(6.166, 1.549, 62.703, -151.797),
    ),
    "8": Case("DP, α = 0.8", _dirichlet_process(0.8), Published(5.936, 1.25, 61.255, -151.146, 2)),
    "9": Case("DP, α = 0.45", _dirichlet_process(0.45), Published(4.371, 1.142, 139.659, -169.978)),
    "10": Case(
        "DP, α ~ Gamma(4, 2)",
        _dirichlet_process(dppjax.Gamma(4, 2)),
        Published(7.271, 1.594, 36.708, -149.258),
    ),
    "3, wide": Case("window (-20, 60)", _repulsive(RANDOM, 2, (-20, 60))),
    "3, narrow": Case("window (6.7, 36.8)", _repulsive(RANDOM, 2, (6.7, 36.8))),
}


def run(setup: Setup) -> Report:
    data = dppjax.Data({"velocity": dppjax.load_galaxy()})
    fits, report = run_cases("Galaxy", setup, data, CASES, LENGTHS)

    report.figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = report.figure.subplots(1, 2, width_ratios=(1.4, 1))
    fits["4"].plot_density(loss="binder", ax=left).set_title("Test 4", loc="left")
    laws = {"4": fits["4"].posterior_k(), "6": fits["6"].posterior_k(), "7": fits["7"].posterior_clusters()}
    for name, law in laws.items():
        label = f"Test {name}: {CASES[name].prior}"
        right.errorbar(law.values, law.probabilities, 2 * law.errors, marker="o", markersize=4, label=label)
    right.set(xlabel="K", ylabel="posterior probability")
    right.legend(fontsize="small")
    return report
