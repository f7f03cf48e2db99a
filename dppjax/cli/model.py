"""The options that describe a model, and the `Model` that they stand for."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

import dppjax
from dppjax.errors import InputError

if TYPE_CHECKING:
    from dppjax.model.model import Model

# The options that each prior of the locations takes.
_LOCATIONS = {
    "power-exponential": ("rho", "rho_prior", "nu", "s"),
    "whittle-matern": ("alpha", "nu"),
    "generalized-cauchy": ("alpha", "nu"),
    "independent": ("components",),
}
_BY_COVARIATES = ("softmax", "local")  # the weights that depend on them


def add_prior_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that affect the number of components."""
    group = parser.add_argument_group("the prior of the components")
    add = group.add_argument
    add(
        "--locations",
        choices=_LOCATIONS,
        metavar="PRIOR",
        help="a DPP: power-exponential (the default), whittle-matern or generalized-cauchy; or independent",
    )
    rho = group.add_mutually_exclusive_group().add_argument
    rho("--rho", type=float, help="fix the intensity, which is near the expected number of components")
    rho("--rho-prior", type=float, nargs=2, metavar=("SHAPE", "RATE"), help="or learn it (default: 1 1)")
    add("--nu", type=float, nargs="+", help="the DPP's shape; several give a uniform prior (default: 2)")
    add("--s", type=float, help="power-exponential: repels more as it nears 1 (default: s^d = 1/2)")
    add("--alpha", type=float, help="whittle-matern, generalized-cauchy: the range, in widths of the window")
    add(
        "--components",
        type=int,
        nargs="+",
        metavar="K",
        help="one number holds K there; for independent, two give its range (default: 1 30)",
    )
    add(
        "--weights",
        choices=("dirichlet", *_BY_COVARIATES, "dirichlet-process"),
        metavar="PRIOR",
        help="dirichlet (the default), local (the default with covariates), softmax or dirichlet-process",
    )
    add("--concentration", type=float, metavar="C", help="of the Dirichlet or Dirichlet process (default: 1)")


def add_shape_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that affect each component."""
    add = parser.add_argument_group("each component (numbers are in the data's units)").add_argument
    pair: dict[str, Any] = {"type": float, "nargs": 2}
    switch = argparse.BooleanOptionalAction
    add(
        "--window",
        **pair,
        action="append",
        metavar=("LOW", "HIGH"),
        help="where means lie; repeat per response",
    )
    add("--family", choices=("normal", "student-t"), default="normal", help="their law (default: normal)")
    add("--df", type=float, help="student-t: fix the degrees of freedom (default: learn them)")
    add("--variance", **pair, metavar=("SHAPE", "SCALE"), help="an inverse gamma prior of the variances")
    add(
        "--covariance",
        choices=("full", "diagonal"),
        default="full",
        help="of several responses (default: full)",
    )
    add(
        "--factors",
        type=int,
        metavar="Q",
        help="their number, or 0 for none (default: a wide table gets some)",
    )
    add(
        "--categories", type=float, metavar="C", help="the Dirichlet prior of categories' shares (default: 1)"
    )
    add("--slopes", action=switch, help="whether means depend on covariates (default: on)")
    add("--standardize", action=switch, default=True, help="centre and scale covariates (default: on)")
    add(
        "--resolution", type=float, nargs="+", metavar="STEP", help="the step to which responses were rounded"
    )


def prior_parts(
    options: argparse.Namespace, has_covariates: bool = False, has_numbers: bool = True
) -> dict[str, Any]:
    """The locations and weights of `add_prior_options`, and any stated number of components."""
    if len(given := options.components or []) > 2:
        raise InputError("--components takes one number, or the two ends of a range.")
    stated = given[0] if len(given) == 1 else None
    options = argparse.Namespace(
        **vars(options) | {"components": None} if stated is not None else vars(options)
    )
    usual = "local" if has_numbers else "softmax"
    weights = options.weights or (usual if has_covariates and options.concentration is None else "dirichlet")
    repels = has_numbers and weights != "dirichlet-process"
    spectrum = options.locations or ("power-exponential" if repels else "independent")
    for name in ("rho", "rho_prior", "nu", "s", "alpha", "components"):
        if getattr(options, name) is not None and name not in _LOCATIONS[spectrum]:
            takers = " or ".join(other for other, names in _LOCATIONS.items() if name in names)
            raise InputError(f"--{name.replace('_', '-')} needs --locations {takers}, not {spectrum}.")
    if weights == "dirichlet-process" and (spectrum != "independent" or options.components):
        raise InputError("--weights dirichlet-process takes no DPP and no --components. Leave those out.")
    if weights in _BY_COVARIATES and options.concentration is not None:
        raise InputError(f"--concentration does not apply to --weights {weights}. Leave one of them out.")
    kind = dppjax.Dirichlet if weights == "dirichlet" else dppjax.DirichletProcess
    arguments = [] if options.concentration is None else [options.concentration]
    is_default = repels and all(
        getattr(options, name) is None for name in ("locations", *_LOCATIONS[spectrum])
    )
    return {
        "n_components": stated,
        "locations": None if is_default else _locations(options, spectrum),
        "weights": dppjax.Softmax(local=weights == "local")
        if weights in _BY_COVARIATES
        else kind(*arguments),
    }


def _locations(options: argparse.Namespace, spectrum: str) -> Any:
    if spectrum == "independent":
        return dppjax.IndependentNormal(
            n_components=options.components and dppjax.Uniform(*options.components)
        )
    nu = _one_or_several(options.nu) if options.nu else 2.0
    if spectrum == "power-exponential":
        rho = dppjax.ShiftedGamma(*options.rho_prior or ()) if options.rho is None else options.rho
        return dppjax.PowerExponential(rho=rho, nu=nu, s=options.s)
    if options.alpha is None:
        raise InputError(
            f"--locations {spectrum} needs --alpha, the range of the repulsion. Try --alpha 0.1."
        )
    kind = dppjax.WhittleMatern if spectrum == "whittle-matern" else dppjax.GeneralizedCauchy
    return kind(alpha=options.alpha, nu=nu)


def build_model(options: argparse.Namespace, has_covariates: bool, has_numbers: bool = True) -> Model:
    """Each option changes one part of the model, and leaves the others at their defaults."""
    if not has_covariates and (options.slopes or options.weights in _BY_COVARIATES):
        flag = "--slopes" if options.slopes else f"--weights {options.weights}"
        raise InputError(f"{flag} needs covariates. Give --covariates or --formula, or leave it out.")
    if options.df is not None and options.family != "student-t":
        raise InputError("--df needs --family student-t.")
    parts = prior_parts(options, has_covariates, has_numbers)
    has_slopes = has_covariates and has_numbers if options.slopes is None else options.slopes
    if has_covariates and not has_slopes and not isinstance(parts["weights"], dppjax.Softmax):
        raise InputError("Nothing in this model uses the covariates. Add --slopes or --weights softmax.")
    return dppjax.Model(
        **parts,
        slopes=dppjax.Slopes() if has_slopes else None,
        window=options.window and _one_or_several(options.window),
        variance=options.variance and dppjax.InverseGamma(*options.variance),
        covariance=options.covariance,
        family=dppjax.StudentT(*[options.df] * (options.df is not None))
        if options.family == "student-t"
        else None,
        categories=None if options.categories is None else dppjax.Dirichlet(options.categories),
        factors="auto" if options.factors is None else options.factors or None,
        standardize=options.standardize,
        resolution=options.resolution and _one_or_several(options.resolution),
    )


def _one_or_several(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else values
