"""The priors that users choose from, beside the spectral densities. All are in the data's own units."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy
from jaxtyping import Float

from dppjax import checks
from dppjax.data import View, check_design
from dppjax.errors import InputError
from dppjax.model.ranks import RankTerms

MAX_CAPACITY = 256
"""The most components that a chain can hold."""

SHAPE_RANGE = 64.0
"""Of a shared `InverseGamma`'s shape. From 2, its top holds variances within a tenth of the common one."""

LOG_ODDS_VARIANCE = 2.0, 3.0
"""The default inverse gamma prior of the variance of a log odds at a typical row. Dirichlet(1) has 3.3."""

LEAST_LEARNT_DF = 2.0
"""Of a `StudentT`. Above it every component has a variance."""

Columns = Sequence[str | int] | str | int | None


class Prior:
    """A frozen description, checked when it is made. A saved fit finds its class by name."""

    kinds: ClassVar[dict[str, type]] = {}

    def __init_subclass__(cls) -> None:
        Prior.kinds[cls.__name__] = cls

    def _check(self, name: str, check: Any, **options: Any) -> None:
        value = check(f"{type(self).__name__}'s {name}", getattr(self, name), **options)
        object.__setattr__(self, name, value)


class WeightsPrior(Prior):
    """What `Model(weights=...)` takes."""

    finite: ClassVar[bool] = True  # whether K is a parameter, with its prior in the locations'
    uses_covariates: ClassVar[bool] = False

    def resolve(self, view: View, standardize: bool) -> Self:
        """With its defaults filled in, and checked against the data."""
        return self

    def covariates(self, view: View) -> tuple[int, ...]:
        """The covariates that it uses, as positions in `view.x`."""
        return ()

    def terms(self, view: View) -> RankTerms | None:
        """What its log weights are linear in, if that is not x itself."""
        return None

    def clusters_law(self, n: int) -> Float[np.ndarray, " k"]:
        """P(k clusters among n rows), which stands for the prior of K if that is not `finite`."""
        raise NotImplementedError


class FamilyPrior(Prior):
    """What `Model(family=...)` takes, to give some numeric columns a law other than the normal."""

    columns: tuple[str, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", tuple(self.columns))


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(FamilyPrior):
    """Counts with the mean m = exposure · exp(μ + γᵀx) and the variance m + φm². Each component has its own.

    Args:
        variation: The mean of √φ, which has an exponential prior. 0 gives Poisson counts.
        window: Where the rates exp(μ) may lie: (low, high), or one such pair for each count. The default
            is the data's range on the log scale, with a quarter of it added on each side.
        slope_scale: Of each γ's logistic prior, for a standard deviation of its covariate.
    """

    variation: float = 0.5
    window: Any = None
    slope_scale: float = 0.5
    columns: tuple[str, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("variation", checks.numbers)
        self._check("slope_scale", checks.positive)
        if self.variation < 0:
            raise InputError(f"NegativeBinomial's variation is {self.variation:g}; pass 0 or more.")
        if self.window is not None:
            object.__setattr__(self, "window", checks.as_tuples(checks.window(self.window).tolist()))
            self._check("window", checks.numbers, positive=True, max_ndim=2)


@dataclass(frozen=True, kw_only=True)
class VonMises(FamilyPrior):
    """Angles with a density ∝ exp(κ cos(y - μ - γᵀx)), in radians. The direction μ has a uniform prior.

    Args:
        concentration: The median of κ, whose log has a standard logistic prior.
        resolution: The step to which the angles were rounded, in their own units. By default, from ties.
        slope_scale: Of each γ's logistic prior, for a standard deviation of its covariate.
    """

    concentration: float = 5.0
    resolution: Any = None
    slope_scale: float = 0.25
    columns: tuple[str, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("concentration", checks.positive)
        self._check("slope_scale", checks.positive)
        if self.resolution is not None:
            self._check("resolution", checks.numbers, max_ndim=1)


@dataclass(frozen=True, kw_only=True)
class Curves(Prior):
    """The curves of subjects with several rows. Each argument may have an entry for each response.

    Args:
        window: (low, high), where a curve's mean over the fitted rows may lie; for a count, its rate. The
            default is the data's range, with a quarter of it added on each side.
        residual: The median of the residual standard deviation, whose log has a standard logistic prior. The
            default is a quarter of the response's. For a count it is `NegativeBinomial`'s `variation`.
        effects: The prior mean of a random effect's standard deviation. The default is half the response's.
        resolution: The step to which the response was rounded. The default is read from its ties.
    """

    window: Any = None
    residual: Any = None
    effects: Any = None
    resolution: Any = None

    def __post_init__(self) -> None:
        if self.window is not None:
            object.__setattr__(self, "window", checks.as_tuples(checks.window(self.window).tolist()))
        for name in ("residual", "effects", "resolution"):
            if getattr(self, name) is not None:
                self._check(name, checks.numbers, positive=name != "resolution", max_ndim=1)


class _OnCovariates:
    columns: Columns

    def covariates(self, view: View) -> tuple[int, ...]:
        return view.data.columns(self.columns)

    def _checked_size(self, name: str, view: View, intercept: bool) -> int:
        if not view.data.columns():
            raise InputError(
                f"{name}={type(self).__name__} needs covariates, and the data have none; pass Data(y, x), "
                f"or leave {name} out."
            )
        columns = list(self.covariates(view))
        check_design(view.x[:, columns], [view.x_names[j] for j in columns], intercept=intercept)
        return len(columns)


@dataclass(frozen=True)
class Gamma(Prior):
    """The density ∝ x^(shape - 1) exp(-rate·x), with mean shape / rate.

    As the prior of the variances' scale, `rate` may have one entry for each response.
    """

    shape: float
    rate: Any

    def __post_init__(self) -> None:
        self._check("shape", checks.positive)
        self._check("rate", checks.numbers, positive=True, max_ndim=1)


@dataclass(frozen=True)
class InverseGamma(Prior):
    """The density ∝ v^(-shape - 1) exp(-scale / v), with mean scale / (shape - 1): the paper's (a₀, b₀).

    `scale` is a number, one for each response, or a `Gamma` that lets the components learn it together.
    With full covariances in d dimensions this stands for the inverse Wishart whose variances each have
    this law: 2·shape + d - 1 degrees of freedom and the scale matrix diag(2·scale).

    With `shared`, the components learn a whole common covariance, correlations included, and how closely
    they follow it. `scale` must then be a `Gamma`, and the shape is learnt, from `shape` to 64 times that.
    """

    shape: float
    scale: Any
    shared: bool = False

    def __post_init__(self) -> None:
        self._check("shape", checks.positive)
        self._check("shared", checks.flag)
        if self.shared and not isinstance(self.scale, Gamma):
            raise InputError(
                f"InverseGamma's scale is {self.scale!r}, but shared=True learns it; pass a Gamma."
            )
        if not isinstance(self.scale, Gamma):
            self._check("scale", checks.numbers, positive=True, max_ndim=1)


@dataclass(frozen=True)
class InverseWishart(Prior):
    """The density ∝ det(Σ)^(-(df + d + 1) / 2) exp(-tr(scale·Σ⁻¹) / 2), with mean scale / (df - d - 1)."""

    df: float
    scale: Any

    def __post_init__(self) -> None:
        self._check("df", checks.positive)
        self._check("scale", checks.covariance_matrix)


@dataclass(frozen=True)
class StudentT(Prior):
    """Components with Student's heavy tails, so that gross errors need no components of their own.

    The priors of the variances are then those of the squared scales.

    Args:
        df: The degrees of freedom of every component, from 1 up. A `Gamma` learns them, and is the prior of
            df - 2. The default is Gamma(2, 0.1).
    """

    df: float | Gamma = Gamma(2.0, 0.1)

    def __post_init__(self) -> None:
        if isinstance(self.df, Gamma):
            checks.numbers("The rate of StudentT's df", self.df.rate)
            return
        self._check("df", checks.positive)
        if self.df < 1:
            raise InputError(f"StudentT's df is {self.df:g}; pass 1 or more, or leave it out to learn it.")


@dataclass(frozen=True)
class Dirichlet(WeightsPrior):
    """Symmetric Dirichlet(δ): weights that do not depend on covariates, or the shares of categories."""

    concentration: float = 1.0

    def __post_init__(self) -> None:
        self._check("concentration", checks.positive)


@dataclass(frozen=True)
class DirichletProcess(WeightsPrior):
    """Infinitely many stick-breaking weights, with a fixed or `Gamma` mass α. Locations are independent."""

    mass: float | Gamma = 1.0
    finite = False

    def __post_init__(self) -> None:
        if isinstance(self.mass, Gamma):
            checks.numbers("The rate of DirichletProcess's mass", self.mass.rate)
        else:
            self._check("mass", checks.positive)

    def clusters_law(self, n: int) -> Float[np.ndarray, " k"]:
        """From the generating function (αz)_n / (α)_n on the unit circle, averaged over quantiles of α."""
        size, mass = 4 * MAX_CAPACITY, self.mass
        if isinstance(mass, Gamma):
            mass = np.maximum(
                scipy.special.gammaincinv(mass.shape, (np.arange(200) + 0.5) / 200) / mass.rate, 1e-300
            )
        alpha = np.reshape(np.asarray(mass), (-1, 1))
        z = np.exp(2j * np.pi * (np.arange(size) + 0.5) / size)  # the half step avoids the poles at z = -1
        log_rising = scipy.special.loggamma(alpha * z + n) - scipy.special.loggamma(alpha * z)
        values = np.exp(log_rising - scipy.special.gammaln(alpha + n) + scipy.special.gammaln(alpha)).mean(
            axis=0
        )
        probabilities = (np.fft.fft(values) * np.exp(-1j * np.pi * np.arange(size) / size)).real / size
        return np.where(probabilities > 1e-12, probabilities, 0)[: n + 1]


@dataclass(frozen=True)
class Softmax(_OnCovariates, WeightsPrior):
    """Weights softmax_k(β_kᵀx). One β, any with equal chance, is 0; the others are N(mean, g (XᵀX)⁻¹).

    Args:
        g: The g-prior's scale, or an `InverseGamma` prior that learns it. The default is InverseGamma(2, 3·n
            / columns of X), under which log odds have a variance of about 3.
        intercept: Whether X starts with a column of ones.
        mean: β₀, one number or one for each column of X.
        columns: The covariates to use, by name or position. The default is all of them.
        local: Whether X holds the covariates' ranks in their place. Their squares and products then enter
            too, with smaller coefficients, so that a component can keep to the middle or a corner of x.
    """

    g: float | InverseGamma | None = None
    intercept: bool = True
    mean: Any = field(default=0.0, kw_only=True)
    columns: Columns = field(default=None, kw_only=True)
    local: bool = field(default=False, kw_only=True)
    uses_covariates = True

    def __post_init__(self) -> None:
        if isinstance(self.g, InverseGamma):
            checks.numbers("The scale of the InverseGamma in Softmax", self.g.scale)
        elif self.g is not None:
            self._check("g", checks.positive)
        self._check("intercept", checks.flag)
        self._check("mean", checks.numbers, max_ndim=1)
        self._check("columns", _selectors)
        self._check("local", checks.flag)
        if self.local and (not self.intercept or np.any(self.mean)):
            raise InputError(
                "Softmax(local=True) works on ranks, which need an intercept and have no stated mean; leave "
                "out intercept and mean, or local."
            )

    def terms(self, view: View) -> RankTerms | None:
        return RankTerms.of(view, self.covariates(view)) if self.local else None

    def resolve(self, view: View, standardize: bool) -> Self:
        size = self._checked_size("weights", view, self.intercept or standardize) + self.intercept
        shape, scale = LOG_ODDS_VARIANCE
        return replace(self, g=self.g or InverseGamma(shape, scale * view.total / size))


@dataclass(frozen=True)
class Slopes(_OnCovariates, Prior):
    """Component means μ_k + γ_kᵀx, with γ_k ~ N(mean, σ²_k · covariance).

    Args:
        covariance: Λ₀, as a number, a diagonal or a matrix. An `InverseGamma` stands for Λ₀ = λ·diag(1 /
            var(x)) with that prior on λ. The default is InverseGamma(0.5, 0.02 / covariates).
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

    def resolve(self, view: View) -> Self:
        size = self._checked_size("slopes", view, True)
        return replace(self, covariance=self.covariance or InverseGamma(0.5, 0.02 / size))


@dataclass(frozen=True)
class Uniform(Prior):
    """A number of components that is uniform on low..high, both included."""

    low: int = 1
    high: int = 30

    def __post_init__(self) -> None:
        self._check("low", checks.whole_number, minimum=1)
        self._check("high", checks.whole_number, minimum=self.low)

    def log_law(self) -> Float[np.ndarray, " k"]:
        """log P(K = k) for k = 0..MAX_CAPACITY + 1."""
        k = np.arange(MAX_CAPACITY + 2)
        return np.where((self.low <= k) & (k <= self.high), -np.log(self.high - self.low + 1), -np.inf)


@dataclass(frozen=True)
class Poisson(Prior):
    """A number of components that is Poisson(rate), conditioned on being at least 1."""

    rate: float

    def __post_init__(self) -> None:
        self._check("rate", checks.positive)

    def log_law(self) -> Float[np.ndarray, " k"]:
        k = np.arange(MAX_CAPACITY + 2)
        log_poisson = k * np.log(self.rate) - self.rate - scipy.special.gammaln(k + 1)
        return np.where(k > 0, log_poisson - np.log(-np.expm1(-self.rate)), -np.inf)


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

    def prior_k(self, d: int = 1) -> Float[np.ndarray, " k"]:
        return np.exp((self.n_components or Uniform()).log_law())


def _selectors(name: str, value: Any) -> tuple[str | int, ...] | None:
    if value is None:
        return None
    items = list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else [value]
    if not items:
        raise InputError(f"{name} is empty; name at least one covariate, or leave this part out.")
    return tuple(str(i) if isinstance(i, str) else checks.whole_number(name, i, minimum=0) for i in items)
