"""The galaxy velocities under the Whittle–Matérn and generalized Cauchy spectral densities."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import dppjax
from examples.paper import galaxy
from examples.paper.cases import Case, Published, Setup, run_cases
from examples.paper.report import Report


def _case(kind: Any, alpha: float, nu: float, published: Published) -> Case:
    model = dppjax.Model(locations=kind(alpha=alpha, nu=nu), window=galaxy.WINDOW, variance=galaxy.VARIANCE)
    return Case(f"α = {alpha}, ν = {nu}", model, published)


MATERN, CAUCHY = dppjax.WhittleMatern, dppjax.GeneralizedCauchy
CASES = {
    "Matérn i": _case(MATERN, 0.1, 0.1, Published(6.07, 1.09, 73.67, -167.22, 10.21, 17.29)),
    "Matérn ii": _case(MATERN, 0.1, 2, Published(6.08, 1.09, 73.89, -167.68, 2.09, 2.15)),
    "Matérn iii": _case(MATERN, 1, 0.1, Published(6.07, 1.10, 75.80, -167.33, 3.53, 9.87)),
    "Cauchy i": _case(CAUCHY, 0.1, 0.1, Published(6.09, 1.09, 76.98, -166.60, 5.65, 14.49)),
    "Cauchy ii": _case(CAUCHY, 0.1, 2, Published(6.07, 1.10, 75.75, -167.42, 1.84, 1.73)),
    "Cauchy iii": _case(CAUCHY, 1, 0.1, Published(6.07, 1.12, 80.66, -169.84, 0.25, 0.06)),
}


def run(setup: Setup) -> Report:
    _, report = run_cases("Other spectral densities", setup, dppjax.load_galaxy(), CASES, galaxy.LENGTHS)
    report.figure = power_exponential_figure()
    return report


def power_exponential_figure() -> Figure:
    """The spectral density for two intensities, and the kernel of the Gaussian case."""
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    *spectra, kernel = figure.subplots(1, 3)
    for ax, rho in zip(spectra, (2, 100), strict=True):
        frequencies = np.linspace(0, 2.5 * rho, 300)
        for nu in galaxy.FIVE_SHAPES:
            ax.plot(frequencies, dppjax.PowerExponential(rho, nu).phi(frequencies), label=f"ν = {nu}")
        ax.set(title=f"ρ = {rho}", xlabel="frequency", ylabel="φ")
        ax.legend()
    distances = np.linspace(0, 1.5, 200)
    for rho in (0.1, 2, 5):
        # The kernel on the line is the Fourier transform of φ.
        frequencies = np.linspace(-6 * rho, 6 * rho, 2001)
        phi = dppjax.PowerExponential(rho, 2).phi(np.abs(frequencies))
        waves = np.cos(2 * np.pi * np.outer(distances, frequencies))
        kernel.plot(distances, np.trapezoid(phi * waves, frequencies), label=f"ρ = {rho}")
    kernel.axvline(0.5, color="grey", linestyle="--")
    kernel.set(title="ν = 2", xlabel="distance, in widths of the window", ylabel="C₀")
    kernel.legend()
    return figure
