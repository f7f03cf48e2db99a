"""A sample of 100 from eight narrow, evenly spaced components."""

from typing import Any

from matplotlib.figure import Figure

import dppjax
from examples import datasets
from examples.options import Lengths
from examples.paper.cases import Case, Published, Setup, partition_rows, run_cases
from examples.paper.galaxy import FIVE_SHAPES, RANDOM, TEN_SHAPES
from examples.paper.report import Report

FILE = "eight_components.txt"
LENGTHS = Lengths(n_chains=16, n_warmup=300, n_draws=400, thin=2)
WINDOW = (-15, 15)  # the paper states none


def _model(rho: Any, nu: Any) -> dppjax.Model:
    variance = dppjax.InverseGamma(2.0025, 0.050125)
    return dppjax.Model(locations=dppjax.PowerExponential(rho, nu), window=WINDOW, variance=variance)


CASES = {
    "S0": Case("ρ = 9, ν = 1", _model(9, 1), Published(7.98, 0.20, 4.65, 2.39, 8.98, 45.12)),
    "S1": Case("ρ = 9, ν = 10", _model(9, 10), Published(7.99, 0.19, 4.62, 3.10, 9, 23.05)),
    "S2": Case("random ρ, ν = 1", _model(RANDOM, 1), Published(8.00, 0.17, 4.62, 3.66, 1.94, 1.99)),
    "S3": Case("random ρ, ν = 2", _model(RANDOM, 2), Published(7.991, 0.16, 4.62, 3.03, 2.18, 1.99)),
    "S4": Case("random ρ, ν = 10", _model(RANDOM, 10), Published(7.99, 0.17, 4.63, 2.96, 2.74, 2.17)),
    "S5": Case(
        "random ρ, three ν", _model(RANDOM, [2, 5, 20]), Published(7.99, 0.16, 4.63, 3.61, 2.52, 2.11)
    ),
    "S6": Case(
        "random ρ, five ν", _model(RANDOM, FIVE_SHAPES), Published(7.99, 0.17, 4.65, 3.42, 2.45, 2.18)
    ),
    "S7": Case("random ρ, ten ν", _model(RANDOM, TEN_SHAPES), Published(7.99, 0.18, 4.63, 3.36, 2.5, 2.25)),
}


def run(setup: Setup) -> Report:
    fits, report = run_cases("Eight components", setup, datasets.values(setup.folder / FILE), CASES, LENGTHS)
    shown = ("S2", "S7")
    report.tables["Cluster sizes"] = partition_rows(fits, dict.fromkeys(shown, "8 clusters"))

    report.figure = Figure(figsize=(13, 6.4), layout="constrained")
    grid = report.figure.subplots(2, 3, width_ratios=(2, 1, 1))
    for name, (density, count, rho) in zip(shown, grid, strict=True):
        fits[name].plot_density(loss="binder", ax=density).set_title(f"Test {name}", loc="left")
        fits[name].plot_components(ax=count)
        rho.hist(fits[name].rho.ravel(), bins=40, density=True)
        rho.set(xlabel="ρ", ylabel="posterior density")
    return report
