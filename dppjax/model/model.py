"""`Model`: the user's choice of parts."""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from dppjax import checks
from dppjax.data import View
from dppjax.data.limits import MAX_DIMENSION
from dppjax.data.scales import Scale
from dppjax.dpp import PowerExponential, Spectral, spectral_from_record
from dppjax.errors import InputError
from dppjax.model.priors import (
    MAX_CAPACITY,
    Curves,
    Dirichlet,
    FamilyPrior,
    IndependentNormal,
    InverseGamma,
    InverseWishart,
    NegativeBinomial,
    Prior,
    Slopes,
    StudentT,
    Uniform,
    VonMises,
    WeightsPrior,
)

# Under `PowerExponential()` the prior mean of K grows with the dimension. Beyond MOST_FOR_RANDOM_RHO
# dimensions it would exceed EXPECTED_COMPONENTS.
MOST_FOR_RANDOM_RHO, EXPECTED_COMPONENTS = 13, 4.0
SPARE_COMPONENTS = 2  # by which K may leave a stated number in warm-up


def default_repulsion(d: int) -> PowerExponential:
    if checks.whole_number("d", d, minimum=1) <= MOST_FOR_RANDOM_RHO:
        return PowerExponential()
    return PowerExponential(rho=PowerExponential.rho_for(EXPECTED_COMPONENTS, d=d))


@dataclass(frozen=True, kw_only=True)
class Model:
    """A mixture, described by its parts. What is left out is chosen from the data.

    Args:
        locations: A spectral density, for a DPP, or `IndependentNormal`. The default is
            `PowerExponential()`, with a ρ that expects four components beyond 13 columns; or
            `IndependentNormal()` under a Dirichlet process.
        window: Where a DPP's locations may lie: (low, high), or one such pair for each response. The default
            is the data's range with a quarter of it added on each side.
        variance: The prior of each component's variance. The default learns its scale from the data.
        weights: `Dirichlet`, `Softmax` or `DirichletProcess`.
        slopes: `Slopes`, or None for means that do not depend on covariates. With neither `weights` nor
            `slopes` given, covariates drive both. Naming `Softmax` or `Slopes` alone gives that part alone.
        covariance: "full" or "diagonal", for several responses.
        standardize: Whether to centre and scale covariates. If so, locations are the components' means at
            the average covariates, and the priors in `Softmax` and `Slopes` are per standard deviation.
        resolution: The step to which responses were rounded, which keeps components from collapsing onto
            ties. The default is 0 if `variance` is given, and otherwise read from the ties in the data.
        categories: The prior of each component's shares of each categorical response. The default is
            `Dirichlet(1)`.
        family: `StudentT` for heavy tails. The default is normal components.
        factors: The number of factors on which the mixture lies, or None for one on the columns themselves.
            By default a wide table gets it from the data. The other parts then describe the factors.
        n_components: Holds K at this number, under any prior of the locations. The groups are then the
            components. By default K is inferred.
        rates: The prior for the columns that hold counts. The default is `NegativeBinomial()`.
        angles: The prior for those that hold angles. The default is `VonMises()`.
        curves: The prior for subjects with several rows. The default is `Curves()`.
        scales: By default a positive, skewed column may get a log or square root scale, on which the priors
            of the normal components then lie. None keeps the columns as they are, and so does stating any of
            those priors. A column of the kind "positive" then has a log scale.
    """

    locations: Spectral | IndependentNormal | None = None
    window: Any = None
    variance: InverseGamma | InverseWishart | None = None
    weights: WeightsPrior | None = None
    slopes: Slopes | Literal["auto"] | None = "auto"
    covariance: Literal["full", "diagonal"] = "full"
    standardize: bool = True
    resolution: Any = None
    categories: Dirichlet | None = None
    family: StudentT | FamilyPrior | None = None
    factors: int | Literal["auto"] | None = "auto"
    n_components: int | None = None
    rates: NegativeBinomial | None = None
    angles: VonMises | None = None
    curves: Curves | None = None
    scales: tuple[Scale, ...] | Literal["auto"] | None = "auto"

    def __post_init__(self) -> None:
        self._check_kind(
            "locations", Spectral | IndependentNormal, "PowerExponential() or IndependentNormal()"
        )
        self._check_kind("variance", InverseGamma | InverseWishart, "InverseGamma(shape, scale)")
        self._check_kind("weights", WeightsPrior, "Dirichlet(1) or Softmax()")
        self._check_kind("categories", Dirichlet, "Dirichlet(1)")
        self._check_kind("family", StudentT | FamilyPrior, "StudentT(df=4), or None for normal components")
        self._check_kind("rates", NegativeBinomial, "NegativeBinomial()")
        self._check_kind("curves", Curves, "Curves()")
        self._check_kind("angles", VonMises, "VonMises()")
        if isinstance(self.family, NegativeBinomial | VonMises):
            raise InputError(
                f"family is {self.family!r}; pass that as rates= or angles=, for Data(kinds=...)."
            )
        if self.scales not in (None, "auto"):
            try:
                object.__setattr__(self, "scales", tuple(Scale(*own) for own in self.scales or ()) or None)  # type: ignore[arg-type]
            except TypeError:
                raise InputError(f"scales is {self.scales!r}; pass None, or state kinds in Data.") from None
        if not (isinstance(self.slopes, str) and self.slopes == "auto"):
            self._check_kind("slopes", Slopes, "Slopes() or None")
        if self.factors is not None and not (isinstance(self.factors, str) and self.factors == "auto"):
            hint = "Or leave it out, or pass None for no factors."
            number = checks.whole_number("factors", self.factors, minimum=1, maximum=MAX_DIMENSION, hint=hint)
            object.__setattr__(self, "factors", number)
        if self.n_components is not None:
            hint = "Or leave it out, so that it is inferred."
            limits = {"minimum": 1, "maximum": MAX_CAPACITY - SPARE_COMPONENTS}
            number = checks.whole_number("n_components", self.n_components, **limits, hint=hint)
            object.__setattr__(self, "n_components", number)
        if self.covariance not in ("full", "diagonal"):
            raise InputError(f"covariance is {self.covariance!r}; pass 'full' or 'diagonal'.")
        if self.covariance == "diagonal" and isinstance(self.variance, InverseWishart):
            raise InputError(
                "variance=InverseWishart needs covariance='full'; use InverseGamma for 'diagonal'."
            )
        object.__setattr__(self, "standardize", checks.flag("standardize", self.standardize))
        if self.window is not None:
            object.__setattr__(self, "window", checks.as_tuples(checks.window(self.window).tolist()))
        if self.resolution is not None:
            object.__setattr__(self, "resolution", checks.numbers("resolution", self.resolution, max_ndim=1))
            if np.min(self.resolution) < 0:
                raise InputError(f"resolution is {self.resolution!r}; pass 0 or a positive rounding step.")
        self._check_combination()

    def _check_kind(self, name: str, kinds: Any, example: str) -> None:
        value = getattr(self, name)
        if value is not None and not isinstance(value, kinds):
            raise InputError(f"{name} is {value!r}; pass a prior such as {example}.")

    def _check_combination(self) -> None:
        infinite, independent = not is_finite(self), isinstance(self.locations, IndependentNormal)
        if infinite and repulsion_of(self):
            raise InputError(
                "weights=DirichletProcess has infinitely many components, which a DPP cannot place; "
                "pass locations=IndependentNormal(), or weights=Dirichlet()."
            )
        if infinite and getattr(self.locations, "n_components", None) is not None:
            raise InputError("A DirichletProcess takes no prior on K; leave n_components out of locations.")
        if infinite and self.n_components:
            raise InputError("A DirichletProcess has infinitely many components; leave out n_components.")
        prior = getattr(self.locations, "n_components", None)
        if self.n_components and prior and prior.log_law()[self.n_components] == -np.inf:
            raise InputError(
                f"n_components is {self.n_components}, which {prior} rules out; leave out one of them."
            )
        if self.window is not None and (infinite or independent):
            raise InputError(
                "window applies to a DPP only; leave it out, and set IndependentNormal's mean and sd."
            )

    def prior_k(self, d: int = 1, n: int | None = None) -> Float[np.ndarray, " k"]:
        """p[k] = P(K = k) for `d` responses; for a Dirichlet process, of the clusters in `n` rows."""
        if self.weights and not is_finite(self):
            return self.weights.clusters_law(checks.whole_number("n", n, minimum=1))
        if self.n_components:
            return 1.0 * (np.arange(self.n_components + 1) == self.n_components)
        return (self.locations or default_repulsion(d)).prior_k(d=d)

    def describe(self) -> dict[str, str]:
        """The parts that the model has, by name, with numbers rounded for reading."""
        shown = ["factors"] * isinstance(self.factors, int)
        shown += [
            "n_components",
            "family",
            "locations",
            "window",
            "variance",
            "weights",
            "slopes",
            "categories",
            "rates",
            "angles",
            "curves",
        ]
        shown += ["scales"] * isinstance(self.scales, tuple)
        if self.resolution is not None and np.any(self.resolution):
            shown.append("resolution")
        return {name: _short(getattr(self, name)) for name in shown if getattr(self, name) is not None}


# The rest of the package reads these, and never asks a prior's kind.


def is_finite(model: Model) -> bool:
    """Whether K is a parameter. If not, the number of clusters is reported in its place."""
    return model.weights is None or model.weights.finite


def repulsion_of(model: Model) -> Spectral | None:
    return model.locations if isinstance(model.locations, Spectral) else None


def other_priors(model: Model) -> list[Prior]:
    """Of the families beside the normal one, in the order of a `View`'s cells."""
    others = model.categories, model.family, model.rates, model.angles, model.curves
    return [own for own in others if own and not isinstance(own, StudentT)]


def columns_apart(model: Model, view: View) -> tuple[str, ...]:
    """The numeric columns of those families."""
    of_family = model.family.columns if isinstance(model.family, FamilyPrior) else ()
    return *of_family, *view.of_kind("count"), *view.of_kind("angle")


def n_located(model: Model, view: View) -> int:
    """The dimension of the locations. Curves and log means are among them if a DPP has room for all."""
    n_others = view.given.d * view.subjects.layout.n_terms if view.subjects else len(view.of_kind("count"))
    repel = view.d + n_others <= MAX_DIMENSION and not isinstance(model.locations, IndependentNormal)
    return view.d + n_others * (repel and is_finite(model))


def count_range(model: Model) -> tuple[int, float]:
    """The least and the most components that the prior allows."""
    if model.n_components:
        return model.n_components, model.n_components
    prior = getattr(model.locations, "n_components", None)
    return (prior.low, prior.high) if isinstance(prior, Uniform) else (1, np.inf)


def covariates_of(model: Model, view: View) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The covariates of the means, and those of the weights, as positions in `view.x`."""
    means = model.slopes.covariates(view) if isinstance(model.slopes, Slopes) else ()
    return means, model.weights.covariates(view) if model.weights else ()


def _short(value: Any) -> str:
    if is_dataclass(value):
        given = [f for f in fields(value) if f.repr and getattr(value, f.name) is not None]
        given = [f for f in given if f.default is not False or getattr(value, f.name)]  # flags left off
        arguments = ", ".join(f"{f.name}={_short(getattr(value, f.name))}" for f in given)
        return f"{type(value).__name__}({arguments})"
    if type(value) is tuple:
        return f"({', '.join(map(_short, value))})"
    return f"{value:.4g}" if isinstance(value, float) else getattr(value, "__name__", repr(value))


def model_to_record(part: Any, d: int) -> Any:
    """A model, or any part of one, as JSON values."""
    if isinstance(part, Spectral):
        return {"kind": "Spectral", "spectral": part.to_record(d)}
    if isinstance(part, Model | Prior):
        return {"kind": type(part).__name__} | {
            name: model_to_record(value, d) for name, value in vars(part).items()
        }
    return part


def model_from_record(record: Any) -> Any:
    if not isinstance(record, dict):
        return record
    if record["kind"] == "Spectral":
        return spectral_from_record(record["spectral"])
    if (kind := ({"Model": Model} | Prior.kinds).get(record["kind"])) is None:
        raise InputError(
            f"The saved model has the unknown prior {record['kind']!r}. Import its module first."
        )
    return kind(**{name: model_from_record(value) for name, value in record.items() if name != "kind"})
