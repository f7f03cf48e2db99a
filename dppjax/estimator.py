"""A scikit-learn estimator. Nothing else in the package imports that library."""

import multiprocessing
import warnings
from collections.abc import Callable
from contextvars import copy_context
from dataclasses import replace
from functools import wraps
from numbers import Integral, Real
from typing import Any, Self, TypeVar, cast

import numpy as np
from jaxtyping import Bool, Float, Int
from sklearn import exceptions
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from dppjax import api, checks, errors
from dppjax.data import Data
from dppjax.data.kinds import read_kinds
from dppjax.data.responses import read_counts
from dppjax.data.table import Table
from dppjax.errors import DataWarning, InputError
from dppjax.model.defaults import needs_spread
from dppjax.model.model import Model
from dppjax.numerics.platform import claims_the_card
from dppjax.posterior.grouping.cut import SEPARATION, Cut
from dppjax.posterior.grouping.groups import Groups

Method = TypeVar("Method", bound=Callable[..., Any])


class ConvergenceWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):
    """Either library's filter catches it."""


def _warning_as_both(method: Method) -> Method:
    @wraps(method)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        context = copy_context()
        context.run(errors.unconverged_kind.set, ConvergenceWarning)
        return context.run(method, *arguments, **options)

    return cast(Method, wrapped)


class RepulsiveMixture(DensityMixin, BaseEstimator):
    """A Bayesian mixture that infers its number of groups, with the methods of `BayesianGaussianMixture`.

    Args:
        separation: How distinct groups must be, as in `Fit.groups`.
        n_groups: Their number, in place of a separation. By default it is inferred.
        sample_size: The rows that each fit sees when it finds the groups, as in `Fit.groups`.
        n_components: Holds K at this number, as in `Model`. The groups are then the components.
        kinds: The columns' kinds, as in `Data`, by name or position.
        missing: "marginalize" accepts NaN, and uses the cells that a row has.
        random_state: An integer gives the fit that `run_chains` gives for that seed.

    The other arguments are those of `run_chains`. A constant column is left out of the fit and its scores.

    Attributes:
        fit_: The `Fit`.
        labels_: Each row's group, as in `fit_.groups().labels`.
        n_groups_, weights_, means_, covariances_: The groups' number, and the moments of their rows.
        converged_: The verdict of `fit_.diagnostics()`.
    """

    def __init__(
        self,
        *,
        model: Model | None = None,
        separation: float = SEPARATION,
        n_groups: int | None = None,
        sample_size: int | None = None,
        n_components: int | None = None,
        kinds: Any = None,
        missing: str = "error",
        n_chains: int | None = None,
        n_warmup: int | None = None,
        n_draws: int | None = None,
        thin: int | None = None,
        min_ess: int | None = None,
        until: str | None = None,
        max_seconds: float | None = None,
        capacity: int | None = None,
        dtype: Any = "float32",
        progress: bool = False,
        random_state: Any = None,
    ) -> None:
        self.model, self.separation, self.n_groups, self.missing = model, separation, n_groups, missing
        self.n_chains, self.n_warmup, self.n_draws, self.thin = n_chains, n_warmup, n_draws, thin
        self.min_ess, self.capacity, self.dtype = min_ess, capacity, dtype
        self.sample_size, self.n_components, self.kinds = sample_size, n_components, kinds
        self.until, self.max_seconds = until, max_seconds
        self.progress, self.random_state = progress, random_state

    @_warning_as_both
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Sample the posterior given the rows of X. `y` is ignored.

        Args:
            sample_weight: How many times each row was observed, in whole numbers.
        """
        self.__dict__.pop("_members", None)  # so that a fit which fails leaves none
        _check_worker()
        options = self.get_params(deep=False)
        self._cut = Cut.of(options.pop("separation"), options.pop("n_groups"), options.pop("sample_size"))
        if (n_components := options.pop("n_components")) is not None and isinstance(self.model, Model | None):
            options["model"] = replace(self.model or Model(), n_components=n_components)
        rows = self._checked(X, reset=True, ensure_min_samples=2)
        counts = _counts(sample_weight, rows)
        self._constants = _constants(rows[counts > 0], self.model)
        names = getattr(self, "feature_names_in_", [f"y{j}" for j in range(rows.shape[1])])
        named = {name: own for name, own, varies in zip(names, rows.T, self._varies, strict=True) if varies}
        is_plain = self._varies.all() and not hasattr(self, "feature_names_in_")
        kinds = read_kinds(options.pop("kinds"), list(names), ())
        places = {name: j for j, name in enumerate(named)}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "counts is 0")  # as a weight it means just that
            data = Data(
                rows if is_plain else named,
                missing=options.pop("missing"),
                counts=counts,
                kinds={places[name]: own for name, own in kinds.items() if name in places},
            )
        self.fit_ = api.run_chains(_seed(options.pop("random_state")), data, **options)

        self.labels_, self.converged_ = self._groups().labels, self.fit_._converged
        self.n_groups_ = int(self.labels_.max()) + 1
        rows = self._widened(self.fit_.impute().to_numpy(float)) if np.isnan(rows).any() else rows.copy()
        members = [(rows[own], counts[own]) for own in self.labels_ == np.arange(self.n_groups_)[:, None]]
        self.weights_ = np.array([times.sum() / data.total for _, times in members])
        self.means_ = np.array([np.average(own, 0, times) for own, times in members])
        self._members = members
        return self

    @property
    def covariances_(self) -> Float[np.ndarray, "group d d"]:
        """Made when asked for, since a wide table's are large."""
        check_is_fitted(self)
        return np.array(
            [np.atleast_2d(np.cov(own.T, ddof=0, fweights=times)) for own, times in self._members]
        )

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Int[np.ndarray, " row"]:
        return self.fit(X, sample_weight=sample_weight).labels_.copy()

    def predict(self, X: Any) -> Int[np.ndarray, " row"]:
        """Each row's likeliest group. A wholly blank row has -1, as in `labels_`."""
        rows = self._new_rows(X)
        return np.where(np.isnan(rows).all(axis=1), -1, self._groups().probabilities(rows).argmax(axis=1))

    def predict_proba(self, X: Any) -> Float[np.ndarray, "row group"]:
        rows = self._new_rows(X)
        return self._groups().probabilities(rows)

    @_warning_as_both
    def score_samples(self, X: Any) -> Float[np.ndarray, " row"]:
        """Each row's log posterior predictive density."""
        rows = self._new_rows(X)
        return self.fit_.log_predictive_density(rows)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean of `score_samples`."""
        return float(np.average(self.score_samples(X), weights=sample_weight))

    @_warning_as_both
    def sample(self, n_samples: int = 1) -> tuple[Float[np.ndarray, "row d"], Int[np.ndarray, " row"]]:
        """New rows from the posterior predictive distribution, and a group drawn for each."""
        check_is_fitted(self)
        size, seed = checks.whole_number("n_samples", n_samples, minimum=1), _seed(self.random_state)
        rows = self.fit_.predict_draws(seed, n_draws=size, frame=True).to_numpy(float)
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # tails pass the window
            running = self._groups().probabilities(rows).cumsum(axis=1)
        uniforms = np.random.default_rng([seed, 1]).random((size, 1))
        return self._widened(rows), (running[:, :-1] < uniforms).sum(axis=1)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_members")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "marginalize"
        return tags

    @property
    def _varies(self) -> Bool[np.ndarray, " d"]:
        return np.isnan(self._constants)

    def _widened(self, rows: Float[np.ndarray, "row varying"]) -> Float[np.ndarray, "row d"]:
        wide = np.tile(self._constants, (len(rows), 1))
        wide[:, self._varies] = rows
        return wide

    def _new_rows(self, X: Any) -> Float[np.ndarray, "row varying"]:
        check_is_fitted(self)
        return self._checked(X, reset=False)[:, self._varies]

    @_warning_as_both
    def _groups(self) -> Groups:
        return self.fit_.groups(**self._cut._asdict())

    def _checked(self, X: Any, **options: Any) -> Float[np.ndarray, "row d"]:
        finite = "allow-nan" if self.missing == "marginalize" else True
        return validate_data(self, X, dtype=np.float64, ensure_all_finite=finite, **options)


def _check_worker() -> None:
    if multiprocessing.parent_process() is not None and claims_the_card():
        raise InputError(
            "This fit runs in a worker process, as under n_jobs, and JAX takes three quarters of the GPU's "
            "memory in each process. Leave n_jobs out, since one fit fills the card, or set "
            "XLA_PYTHON_CLIENT_PREALLOCATE=false before Python starts."
        )


def _counts(sample_weight: Any, rows: Float[np.ndarray, "row d"]) -> Int[np.ndarray, " row"]:
    sample_weight = np.full(len(rows), sample_weight) if isinstance(sample_weight, Real) else sample_weight
    counts = read_counts(sample_weight, Table("X", {}, np.arange(len(rows))), "sample_weight")
    if not counts.any():
        raise InputError("Every sample_weight is zero, which leaves no data. Check the weights.")
    return counts


def _constants(rows: Float[np.ndarray, "row d"], model: Any) -> Float[np.ndarray, " d"]:
    """The value of each column to leave out, and NaN for the others. If all are constant, the fit says so."""
    low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
    is_left_out = (low == high) & (low < high).any() & (not isinstance(model, Model) or needs_spread(model))
    return np.where(is_left_out, low, np.nan)


def _seed(random_state: Any) -> int:
    return int(
        random_state
        if isinstance(random_state, Integral)
        else check_random_state(random_state).randint(2**31)
    )
