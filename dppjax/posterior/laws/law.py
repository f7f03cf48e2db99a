"""What the answers may ask of a family, and all of that from a SciPy distribution.

Arrays have the slots on their first axis and the draws on their last. Covariates come less their centre.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, singledispatch
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from dppjax.data import View
from dppjax.data.observed import Observed
from dppjax.numerics import unimodal
from dppjax.posterior.arrays import TINY

Parameters = dict[str, Float[np.ndarray, "slot ... draw"]]
Terms = Float[np.ndarray, "slot #row draw"]
Covariates = Float[np.ndarray, "#row covariate"]
Index = Int[np.ndarray, "*stack"]
Pair = tuple[Int[np.ndarray, " pair"], Int[np.ndarray, " pair"]]
_OVERLAP_POINTS = 32


class Moments(NamedTuple):
    """On the scale on which the means are linear in the covariates."""

    means: Float[np.ndarray, "slot column draw"]  # at the centre of the covariates
    variances: Float[np.ndarray, "slot column draw"]
    slopes: Float[np.ndarray, "slot column covariate draw"]


class Pooled(Protocol):
    """Some components' laws of one column, at some rows."""

    is_whole: ClassVar[bool] = False
    has_atom: ClassVar[bool] = False  # at its least value

    def of_rows(self, rows: Int[np.ndarray, " chosen"]) -> Self: ...

    def among(self, pools: Sequence[tuple[Float[np.ndarray, "term row"], Any]]) -> Self:
        """As a part of the mixture of all these."""
        return self

    def bracket(self, level: float) -> tuple[Any, Any]:
        """For each term and row, values between which its quantile lies."""

    def tails(self, values: Float[np.ndarray, " row"], is_upper: bool) -> tuple[Any, Any]:
        """Each term's probability below each row's value, or above it; and its density there."""


@dataclass(frozen=True)
class Law(ABC):
    """Of a block of columns, in each slot of some draws. An unused slot has the parameters of another."""

    parameters: Parameters
    columns: tuple[int, ...]  # positions among the user's cells, in which the numeric ones come first

    is_numeric: ClassVar[bool] = True

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Self:
        return replace(self, parameters={name: function(own) for name, own in self.parameters.items()})

    def for_draws(self) -> Parameters:
        """Its parameters under their names in `Draws`, with their own axes in that order."""
        return self.parameters

    @property
    def width(self) -> int:
        """The number of its cells."""
        return len(self.columns)

    @property
    def reach(self) -> int:
        """The entries of a unit that are its own."""
        return self.width

    @property
    def n_temporaries(self) -> int:
        """The numbers that its density holds at once, for one component and unit."""
        return self.width * self.is_numeric

    @property
    def n_parameters(self) -> int:
        return sum(own[0, ..., 0].size for own in self.parameters.values())

    @property
    @abstractmethod
    def moments(self) -> Moments: ...

    @abstractmethod
    def log_terms(self, observed: Observed, x: Covariates, log_factors: Terms, n_points: int) -> Terms:
        """The factors plus the log densities of what was seen. Any integral takes `n_points`."""

    @abstractmethod
    def draw(self, slots: Index, draws: Index, x: Any, generator: np.random.Generator) -> np.ndarray:
        """From each of a stack of components, with a last axis of cells. `x` has one of covariates."""

    def draw_hidden(
        self, observed: Observed, x: Covariates, slots: Index, draws: Index, generator: np.random.Generator
    ) -> Float[np.ndarray, "copy row cell"]:
        """The rows' true values, given the components of each copy."""
        return np.where(np.isnan(observed.y), self.draw(slots, draws, x, generator), observed.y)

    def raw_moments(self, x: Covariates) -> Float[np.ndarray, "2 slot column #row draw"]:
        """Two expectations in the user's units, whose averages over components give `mean_and_sd`."""
        means, variances, _ = self.moments
        return np.array([means, variances + means**2])[:, :, :, None]

    def mean_and_sd(self, raw: Float[np.ndarray, "2 *stack column"]) -> tuple[np.ndarray, np.ndarray]:
        return raw[0], np.sqrt(np.maximum(raw[1] - raw[0] ** 2, 0))

    def fill(
        self, slots: Index, draws: Index, weights: Float[np.ndarray, "term row"], x: Covariates
    ) -> np.ndarray:
        """The best guess of a blank in each row and cell, given the weights of these components."""
        raw = np.einsum("tr,tmcr->mrc", weights, self.raw_moments(x)[:, slots, :, :, draws])
        return self.nearest(self.mean_and_sd(raw)[0])

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """Those that its columns can have."""
        return values

    def grid(self, values: Float[np.ndarray, " row"], n_points: int) -> Float[np.ndarray, " point"]:
        """For a law of one column: points that cover these values."""
        margin = 3 * np.sqrt(np.median(self.moments.variances[0]))  # of the heaviest component
        return np.unique(self.nearest(covering(values, margin, n_points)))

    def margin(self, own: list[int]) -> Self:
        """Of some of its `columns`, by their places. By default each parameter has an entry for each."""
        return replace(self.map(lambda values: values[:, own]), columns=tuple(self.columns[j] for j in own))

    def margins(self, own: list[int]) -> tuple["Law", ...]:
        """The same, as independent laws of a row."""
        return (self.margin(own),)

    def pooled(self, slots: Index, draws: Index, x: Covariates) -> Pooled:
        """For the quantiles of a law of one numeric column."""
        raise NotImplementedError

    @abstractmethod
    def distances(
        self, pair: Pair, x: Covariates, is_seen: Bool[np.ndarray, "pair d"], same_size: bool
    ) -> Float[np.ndarray, "pair #row"]:
        """Bhattacharyya's, between slots of a single draw."""

    def refitted(
        self,
        first: Self,
        chances: Float[np.ndarray, "slot row"],
        y: np.ndarray,
        x: Covariates,
        prior_rows: int,
    ) -> Self:
        """A step of EM for a single draw, in which the `first` one counts as `prior_rows` of each slot."""
        return self

    def log_likelihood_of_one(
        self, y: Float[np.ndarray, "row cell"], x: Covariates, terms: Covariates
    ) -> float:
        """Under the best single law with one peak, less half a unit for each of its parameters.

        Its means may be linear in these `terms` of the covariates.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Linked(Law):
    """Of independent columns with linear predictors. It has their `centres`, `spreads` and `slopes`."""

    covariates: tuple[int, ...]  # those that have slopes
    names: ClassVar[tuple[str, str, str]]  # of the three in `Draws`

    @classmethod
    def own(cls, parameters: Parameters) -> Parameters:
        centres, spreads, slopes = (parameters[name] for name in cls.names)
        return {"centres": centres, "spreads": spreads, "slopes": slopes.swapaxes(1, 2)}

    @property
    def n_parameters(self) -> int:
        return self.width * (2 + len(self.covariates))

    def for_draws(self) -> Parameters:
        own = self.parameters
        return dict(
            zip(self.names, (own["centres"], own["spreads"], own["slopes"].swapaxes(1, 2)), strict=True)
        )

    def predictors(self, x: Covariates) -> Float[np.ndarray, "slot column #row draw"]:
        centres = self.parameters["centres"][:, :, None]
        return centres + x @ self.parameters["slopes"] if self.covariates else centres

    def predictors_of(self, slots: Index, draws: Index, x: Any) -> Float[np.ndarray, "*stack column"]:
        centres, slopes = (self.parameters[name][slots, ..., draws] for name in ("centres", "slopes"))
        return centres + (slopes @ x[..., None])[..., 0] if self.covariates else centres

    def with_shifts(
        self, shifts: Float[np.ndarray, "slot column"], spreads: Float[np.ndarray, "slot column"]
    ) -> Self:
        own = {"centres": self.parameters["centres"] + shifts[..., None], "spreads": spreads[..., None]}
        return replace(self, parameters=self.parameters | own)


class Columnwise(Law):
    """Of numeric columns that are independent given the component, and free of the covariates."""

    @abstractmethod
    def distribution(self, **parameters: np.ndarray) -> Any:
        """A frozen one of `scipy.stats`, from parameters that all have one shape."""

    @cached_property
    def moments(self) -> Moments:
        means, variances = self.distribution(**self.parameters).stats("mv")
        return Moments(means, variances, means[:, :, None][:, :, :0])

    def log_terms(self, observed: Observed, x: Covariates, log_factors: Terms, n_points: int) -> Terms:
        y = observed.y.T[..., None]
        found = _log_density(self._at(np.s_[:, :, None]), np.nan_to_num(y))
        return log_factors + np.where(np.isnan(y), 0, found).sum(axis=1)

    def draw(self, slots: Index, draws: Index, x: Any, generator: np.random.Generator) -> np.ndarray:
        shape = (*np.broadcast(slots, draws).shape, self.width)
        return self._at(np.s_[slots, :, draws]).rvs(shape, generator)

    def pooled(self, slots: Index, draws: Index, x: Covariates) -> Pooled:
        frozen = self._at(np.s_[slots, :, draws])
        return (_Whole if _is_whole(frozen) else _Frozen)(frozen)

    def distances(
        self, pair: Pair, x: Covariates, is_seen: Bool[np.ndarray, "pair d"], same_size: bool
    ) -> Float[np.ndarray, "pair #row"]:
        """The coefficient is the mean of 2√(pq) / (p + q) over the quantiles of both."""
        one, other = (self._at(slots) for slots in pair)
        levels = (np.arange(_OVERLAP_POINTS) + 0.5) / _OVERLAP_POINTS
        points = np.concatenate([one.ppf(levels), other.ppf(levels)], axis=-1)
        gaps = np.abs(_log_density(one, points) - _log_density(other, points))
        return -np.log((2 * np.exp(-gaps / 2) / (1 + np.exp(-gaps))).mean(axis=-1) + TINY).sum(
            1, keepdims=True
        )

    def log_likelihood_of_one(
        self, y: Float[np.ndarray, "row cell"], x: Covariates, terms: Covariates
    ) -> float:
        """Whole numbers are spread over their steps."""
        jitter = _is_whole(self._at(0)) * np.random.default_rng(0).random(y.shape)
        return unimodal.log_likelihood(y + jitter, terms)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        return np.rint(values) if _is_whole(self._at(0)) else values

    def _at(self, index: Any) -> Any:
        return self.distribution(**{name: own[index] for name, own in self.parameters.items()})


@dataclass(frozen=True)
class _Frozen(Pooled):
    frozen: Any

    def of_rows(self, rows: Int[np.ndarray, " chosen"]) -> Self:
        return self

    def bracket(self, level: float) -> tuple[Any, Any]:
        return (self.frozen.ppf(level),) * 2

    def tails(self, values: Float[np.ndarray, " row"], is_upper: bool) -> tuple[Any, Any]:
        tails = (self.frozen.sf if is_upper else self.frozen.cdf)(values)
        return tails, 0 * tails if self.is_whole else self.frozen.pdf(values)


class _Whole(_Frozen):
    is_whole = True


def covering(values: Float[np.ndarray, " row"], margin: float, n_points: int) -> Float[np.ndarray, " point"]:
    low, high = values.min() - margin, values.max() + margin
    inner_low, inner_high = np.quantile(values, [0.05, 0.95], method="nearest")
    bulk_low, bulk_high = inner_low - margin, inner_high + margin
    if high - low < 10 * (bulk_high - bulk_low):
        return np.linspace(low, high, n_points)
    # An outlier would leave the rest of the data between two points of an even grid.
    pad = (bulk_high - bulk_low) / 2
    bulk = np.linspace(max(low, bulk_low - pad), min(high, bulk_high + pad), n_points * 3 // 4)
    return np.union1d(bulk, np.linspace(low, high, n_points // 4))


def _is_whole(frozen: Any) -> bool:
    return isinstance(frozen.dist, scipy.stats.rv_discrete)


def _log_density(frozen: Any, values: np.ndarray) -> np.ndarray:
    """Finite, since a row that no component could give must still have probabilities."""
    return np.maximum((frozen.logpmf if _is_whole(frozen) else frozen.logpdf)(values), -1e30)


@singledispatch
def build_law(prior: Any, parameters: Parameters, view: View, covariates: tuple[int, ...]) -> Law:
    """From the parameters of all families, and the covariates of the means. Each prior registers its own."""
    raise NotImplementedError(f"No law is registered for {prior!r}.")
