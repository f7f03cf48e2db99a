"""Draw the components, the clusters and the groups of two skewed groups of simulated rows."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

import dppjax


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="where to write (default: results)")
    out = parser.parse_args(arguments).out
    out.mkdir(parents=True, exist_ok=True)

    y = np.random.default_rng(0).gamma(2, size=500) + 9 * (np.arange(500) % 2)
    fit = dppjax.run_chains(0, y)

    figure = Figure(figsize=(11, 2.8), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True, sharey=True)
    grid, found = np.linspace(-1, y.max(), 400), fit.components
    draw = [values[0, -1] for values in (found.weights, found.locations, found.variances)]
    axes[0].hist(y, 50, density=True, color="0.88")
    for weight, location, variance in np.transpose(draw)[draw[0] > 0]:
        axes[0].plot(grid, weight * norm.pdf(grid, location, np.sqrt(variance)))
    axes[0].set(title=f"{fit.n_components[0, -1]} components, in one draw", yticks=[])
    for ax, name, labels in [
        (axes[1], "clusters", fit.partition()),
        (axes[2], "groups", fit.groups().labels),
    ]:
        ax.hist([y[labels == label] for label in np.unique(labels)], 50, density=True, stacked=True)
        ax.set_title(f"{labels.max() + 1} {name}")
    figure.savefig(path := out / "groups.png", dpi=100)
    print(f"{fit.groups()}\n\nWrote {path}")


if __name__ == "__main__":
    main()
