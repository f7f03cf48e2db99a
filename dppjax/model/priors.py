"""The priors that users choose from, beside the spectral densities. All are in the data's own units."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from dppjax.errors import InputError
from dppjax.model import checks

Columns = Sequence[str | int] | str | int | None


class Prior:
    """A frozen description, checked when it is made."""

    def _check(self, name: str, check: Any, **options: Any) -> None:
        value = check(f"{type(self).__name__}'s {name}", getattr(self, name), **options)
        object.__setattr__(self, name, value)


@dataclass(frozen=True)
class Gamma(Prior):
    """The density ∝ x^(shape - 1) exp(-rate·x), with mean shape / rate.

    As the prior of the variances' scale, `rate` may have one entry for each response.
    """

    shape: float
    rate: Any

    def __post_init__(self) -> None:
        self._check("shape", checks.numbers, positive=True)
        self._check("rate", checks.numbers, positive=True, max_ndim=1)


@dataclass(frozen=True)
class InverseGamma(Prior):
    """The density ∝ v^(-shape - 1) exp(-scale / v), with mean scale / (shape - 1): the paper's (a₀, b₀).

    `scale` is a number, one for each response, or a `Gamma` that lets the components learn it together.
    With full covariances in d dimensions this stands for the inverse Wishart whose variances each have
    this law: 2·shape + d - 1 degrees of freedom and the scale matrix diag(2·scale).
    """

    shape: float
    scale: Any

    def __post_init__(self) -> None:
        self._check("shape", checks.numbers, positive=True)
        if not isinstance(self.scale, Gamma):
            self._check("scale", checks.numbers, positive=True, max_ndim=1)


@dataclass(frozen=True)
class InverseWishart(Prior):
    """The density ∝ det(Σ)^(-(df + d + 1) / 2) exp(-tr(scale·Σ⁻¹) / 2), with mean scale / (df - d - 1)."""

    df: float
    scale: Any

    def __post_init__(self) -> None:
        self._check("df", checks.numbers, positive=True)
        self._check("scale", checks.covariance_matrix)


@dataclass(frozen=True)
class Dirichlet(Prior):
    """Weights that are symmetric Dirichlet(δ) and do not depend on covariates."""

    concentration: float = 1.0

    def __post_init__(self) -> None:
        self._check("concentration", checks.numbers, positive=True)


@dataclass(frozen=True)
class DirichletProcess(Prior):
    """Infinitely many stick-breaking weights, with a fixed or `Gamma` mass α. Locations are independent."""

    mass: float | Gamma = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.mass, Gamma):
            checks.numbers("The rate of DirichletProcess's mass", self.mass.rate)
        else:
            self._check("mass", checks.numbers, positive=True)


@dataclass(frozen=True)
class Softmax(Prior):
    """Weights softmax_k(β_kᵀx). One β, any with equal chance, is 0; the others are N(mean, g (XᵀX)⁻¹).

    Args:
        g: The g-prior's scale. The default, 10·n / (columns of X), gives log odds a variance of 10.
        intercept: Whether X starts with a column of ones.
        mean: β₀, one number or one for each column of X.
        columns: The covariates to use, by name or position. The default is all of them.
    """

    g: float | None = None
    intercept: bool = True
    mean: Any = field(default=0.0, kw_only=True)
    columns: Columns = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.g is not None:
            self._check("g", checks.numbers, positive=True)
        self._check("intercept", checks.flag)
        self._check("mean", checks.numbers, max_ndim=1)
        self._check("columns", _selectors)


@dataclass(frozen=True)
class Slopes(Prior):
    """Component means μ_k + γ_kᵀx, with γ_k ~ N(mean, σ²_k · covariance).

    Args:
        covariance: Λ₀, as a number, a diagonal or a matrix. An `InverseGamma` stands for Λ₀ = λ·diag(1 /
            var(x)) with that prior on λ. The default is InverseGamma(1, 1 / covariates).
        mean: γ₀, one number or one for each covariate.
        columns: The covariates to use, by name or position. The default is all of them.
    """

    covariance: Any = None
    mean: Any = field(default=0.0, kw_only=True)
    columns: Columns = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.covariance, InverseGamma):
            checks.numbers("The scale of the InverseGamma in Slopes", self.covariance.scale)
        elif self.covariance is not None:
            self._check("covariance", checks.covariance_matrix)
        self._check("mean", checks.numbers, max_ndim=1)
        self._check("columns", _selectors)


@dataclass(frozen=True)
class Uniform(Prior):
    """A number of components that is uniform on low..high, both included."""

    low: int = 1
    high: int = 30

    def __post_init__(self) -> None:
        self._check("low", checks.whole_number, minimum=1)
        self._check("high", checks.whole_number, minimum=self.low)


@dataclass(frozen=True)
class Poisson(Prior):
    """A number of components that is Poisson(rate), conditioned on being at least 1."""

    rate: float

    def __post_init__(self) -> None:
        self._check("rate", checks.numbers, positive=True)


@dataclass(frozen=True)
class IndependentNormal(Prior):
    """Locations that do not repel: each is N(mean, sd²), independently for each response.

    Args:
        mean: The default is the middle of the data's range.
        sd: The default is the length of that range.
        n_components: The prior of K. The default is Uniform(1, 30). A Dirichlet process takes none.
    """

    mean: Any = None
    sd: Any = None
    n_components: Uniform | Poisson | None = None

    def __post_init__(self) -> None:
        if self.mean is not None:
            self._check("mean", checks.numbers, max_ndim=1)
        if self.sd is not None:
            self._check("sd", checks.numbers, positive=True, max_ndim=1)
        if not isinstance(self.n_components, Uniform | Poisson | None):
            raise InputError(
                f"IndependentNormal's n_components is {self.n_components!r}; pass Uniform(low, high) or "
                "Poisson(rate). Uniform(k, k) fixes the number at k."
            )


def _selectors(name: str, value: Any) -> tuple[str | int, ...] | None:
    if value is None:
        return None
    items = list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]
    if not items:
        raise InputError(f"{name} is empty; name at least one covariate, or leave this part out.")
    return tuple(str(i) if isinstance(i, str) else checks.whole_number(name, i, minimum=0) for i in items)
