"""`dppjax prior`."""

import argparse
from typing import Any

import numpy as np

from dppjax.cli.model import prior_parts
from dppjax.dpp import PowerExponential, ShiftedGamma
from dppjax.errors import InputError
from dppjax.model.model import Model, default_repulsion
from dppjax.tables import Table

_RARE = 0.0005  # counts less probable than this would print as 0.000
_BAR = 40
_DIGITS = ".6g"  # enough for the printed options to give the same prior


def run(options: argparse.Namespace) -> None:
    is_infinite = options.weights == "dirichlet-process"
    if is_infinite and options.rows is None:
        raise InputError("A Dirichlet process's number of clusters grows with the data. Give --rows N.")
    parts = prior_parts(options)
    parts["locations"] = parts["locations"] or default_repulsion(options.dimensions)
    if is_found := options.mean is not None or options.sd is not None:
        parts["locations"] = _with_moments(options, parts["locations"])
    model = Model(**parts)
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
    if is_found:
        print(f"To fit with this prior, give dppjax fit: {_as_options(parts['locations'])}")


def _with_moments(options: argparse.Namespace, stated: object) -> PowerExponential:
    if options.mean is None:
        raise InputError("--sd needs --mean, the expected number of components.")
    if not isinstance(stated, PowerExponential):
        raise InputError("--mean finds a power-exponential prior. Leave out --locations and --weights.")
    if options.rho is not None or options.rho_prior is not None:
        raise InputError("--mean chooses rho. Leave out --rho and --rho-prior.")
    nu = stated.nu if options.nu else None
    return PowerExponential.from_moments(options.mean, options.sd, nu=nu, s=options.s, d=options.dimensions)


def _as_options(prior: PowerExponential) -> str:
    rho = prior.rho
    values: dict[str, Any] = (
        {"rho-prior": (rho.shape, rho.rate)} if isinstance(rho, ShiftedGamma) else {"rho": rho}
    )
    values |= {"nu": prior.nu, "s": prior.s}
    return " ".join(
        " ".join([f"--{name}", *(format(number, _DIGITS) for number in np.ravel(value))])
        for name, value in values.items()
        if value is not None
    )
