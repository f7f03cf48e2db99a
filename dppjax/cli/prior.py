"""`dppjax prior`."""

import argparse

import numpy as np

from dppjax.cli.model import prior_parts
from dppjax.errors import InputError
from dppjax.model.model import Model
from dppjax.tables import Table

_RARE = 0.0005  # counts less probable than this would print as 0.000
_BAR = 40


def run(options: argparse.Namespace) -> None:
    is_infinite = options.weights == "dirichlet-process"
    if is_infinite and options.rows is None:
        raise InputError("A Dirichlet process's number of clusters grows with the data. Give --rows N.")
    model = Model(**prior_parts(options))
    prior = model.prior_k(options.dimensions, options.rows)
    if prior.sum() < 1 - _RARE:
        raise InputError(f"This prior allows over {len(prior) - 1} components, too many to fit. Narrow it.")
    counts, cumulative = np.arange(len(prior)), np.cumsum(prior)
    likely = np.flatnonzero(prior >= min(_RARE, prior.max()))
    shown = counts[likely[0] : likely[-1] + 1]
    rows = [[str(k), f"{prior[k]:.3f}", f"{cumulative[k]:.3f}"] for k in shown]
    header, *lines = Table(["k", "P(K = k)", "P(K <= k)"], rows).text().splitlines()
    mean = prior @ counts
    low, high = np.searchsorted(cumulative, [0.05, 0.95])

    for name, part in model.describe().items():
        if name in ("locations", "weights"):
            print(f"{name}: {part}")
    print(f"\n{header}")
    for k, line in zip(shown, lines, strict=True):
        print(f"{line}  {'#' * round(_BAR * prior[k] / prior.max())}".rstrip())
    noun, sd = "clusters" if is_infinite else "components", np.sqrt(prior @ (counts - mean) ** 2)
    print(f"\nThe number of {noun} has mean {mean:.2f}, sd {sd:.2f} and 90% interval {low} to {high}.")
