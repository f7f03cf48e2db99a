"""`Model`: the user's choice of parts."""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from dppjax.dpp import PowerExponential, Spectral, spectral_from_record
from dppjax.errors import InputError
from dppjax.model import checks, counts, priors
from dppjax.model.priors import (
    Dirichlet,
    DirichletProcess,
    IndependentNormal,
    InverseGamma,
    InverseWishart,
    Prior,
    Slopes,
    Softmax,
)


@dataclass(frozen=True, kw_only=True)
class Model:
    """A mixture of normals, described by its parts. What is left out is chosen from the data.

    Args:
        locations: A spectral density, for a DPP, or `IndependentNormal`. The default is
            `PowerExponential()`, or `IndependentNormal()` under a Dirichlet process.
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
    """

    locations: Spectral | IndependentNormal | None = None
    window: Any = None
    variance: InverseGamma | InverseWishart | None = None
    weights: Dirichlet | Softmax | DirichletProcess | None = None
    slopes: Slopes | Literal["auto"] | None = "auto"
    covariance: Literal["full", "diagonal"] = "full"
    standardize: bool = True
    resolution: Any = None

    def __post_init__(self) -> None:
        self._check_kind(
            "locations", Spectral | IndependentNormal, "PowerExponential() or IndependentNormal()"
        )
        self._check_kind("variance", InverseGamma | InverseWishart, "InverseGamma(shape, scale)")
        self._check_kind("weights", Dirichlet | Softmax | DirichletProcess, "Dirichlet(1) or Softmax()")
        if not (isinstance(self.slopes, str) and self.slopes == "auto"):
            self._check_kind("slopes", Slopes, "Slopes() or None")
        if self.covariance not in ("full", "diagonal"):
            raise InputError(f"covariance is {self.covariance!r}; pass 'full' or 'diagonal'.")
        if self.covariance == "diagonal" and isinstance(self.variance, InverseWishart):
            raise InputError(
                "variance=InverseWishart needs covariance='full'; use InverseGamma for 'diagonal'."
            )
        object.__setattr__(self, "standardize", checks.flag("standardize", self.standardize))
        if self.window is not None:
            object.__setattr__(self, "window", _checked_window(self.window))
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
        infinite = isinstance(self.weights, DirichletProcess)
        independent = isinstance(self.locations, IndependentNormal)
        if infinite and isinstance(self.locations, Spectral):
            raise InputError(
                "weights=DirichletProcess has infinitely many components, which a DPP cannot place; "
                "pass locations=IndependentNormal(), or weights=Dirichlet()."
            )
        if infinite and getattr(self.locations, "n_components", None) is not None:
            raise InputError("A DirichletProcess takes no prior on K; leave n_components out of locations.")
        if self.window is not None and (infinite or independent):
            raise InputError(
                "window applies to a DPP only; leave it out, and set IndependentNormal's mean and sd."
            )

    def prior_k(self, d: int = 1, n: int | None = None) -> Float[np.ndarray, " k"]:
        """p[k] = P(K = k) for `d` responses; for a Dirichlet process, of the clusters in `n` rows."""
        if isinstance(self.weights, DirichletProcess):
            return counts.clusters_prior(self.weights.mass, checks.whole_number("n", n, minimum=1))
        if isinstance(self.locations, IndependentNormal):
            return np.exp(counts.log_components_prior(self.locations.n_components or priors.Uniform()))
        return (self.locations or PowerExponential()).prior_k(d=d)

    def describe(self) -> dict[str, str]:
        """The parts that the model has, by name, with numbers rounded for reading."""
        shown = ["locations", "window", "variance", "weights", "slopes"]
        if self.resolution is not None and np.any(self.resolution):
            shown.append("resolution")
        return {name: _short(getattr(self, name)) for name in shown if getattr(self, name) is not None}


def _checked_window(window: Any) -> checks.Numbers:
    remedy = "pass (low, high) with finite low < high, or one such pair for each response"
    try:
        checked = checks.numbers("window", window, max_ndim=2)
    except InputError:
        raise InputError(f"window is {window!r}; {remedy}.") from None
    bounds = np.asarray(checked)
    if bounds.shape[-1:] != (2,) or (bounds[..., 0] >= bounds[..., 1]).any():
        raise InputError(f"window is {window!r}; {remedy}.")
    return checked


def _short(value: Any) -> str:
    if is_dataclass(value):
        given = [f for f in fields(value) if f.repr and getattr(value, f.name) is not None]
        arguments = ", ".join(f"{f.name}={_short(getattr(value, f.name))}" for f in given)
        return f"{type(value).__name__}({arguments})"
    if isinstance(value, tuple):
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
    kinds: dict[str, Any] = {"Model": Model} | {kind.__name__: kind for kind in Prior.__subclasses__()}
    return kinds[record["kind"]](
        **{name: model_from_record(v) for name, v in record.items() if name != "kind"}
    )
