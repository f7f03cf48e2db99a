"""A scikit-learn estimator. Nothing else in the package imports that library."""

import warnings
from numbers import Integral
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from dppjax import api, checks
from dppjax.data import Data
from dppjax.errors import DataWarning
from dppjax.model.model import Model
from dppjax.posterior.grouping.cut import Cut
from dppjax.posterior.grouping.groups import Groups
from dppjax.posterior.grouping.tree import SEPARATION


class RepulsiveMixture(DensityMixin, BaseEstimator):
    """A Bayesian mixture that infers its number of groups, with the methods of `BayesianGaussianMixture`.

    Args:
        separation: How distinct groups must be, as in `Fit.groups`.
        n_groups: Their number, in place of a separation. By default it is inferred.
        missing: "marginalize" accepts NaN, and uses the cells that a row has.
        random_state: An integer gives the fit that `run_chains` gives for that seed.

    The other arguments are those of `run_chains`.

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
        self.until, self.max_seconds = until, max_seconds
        self.progress, self.random_state = progress, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior given the rows of X. `y` is ignored."""
        options = self.get_params(deep=False)
        self._cut = Cut.of(options.pop("separation"), options.pop("n_groups"))
        rows = self._checked(X, reset=True, ensure_min_samples=2)
        names = getattr(self, "feature_names_in_", None)
        data = Data(
            rows if names is None else dict(zip(names, rows.T, strict=True)), missing=options.pop("missing")
        )
        self.fit_ = api.run_chains(_seed(options.pop("random_state")), data, **options)

        self.labels_, self.converged_ = self._groups().labels, self.fit_.diagnostics().converged
        self.n_groups_ = int(self.labels_.max()) + 1
        rows = self.fit_.impute().to_numpy() if np.isnan(rows).any() else rows
        members = [rows[self.labels_ == group] for group in range(self.n_groups_)]
        self.weights_ = np.array([len(own) / data.n for own in members])
        self.means_ = np.array([own.mean(axis=0) for own in members])
        self.covariances_ = np.array([np.atleast_2d(np.cov(own.T, ddof=0)) for own in members])
        return self

    def fit_predict(self, X: Any, y: Any = None) -> Int[np.ndarray, " row"]:
        return self.fit(X).labels_.copy()

    def predict(self, X: Any) -> Int[np.ndarray, " row"]:
        """Each row's likeliest group."""
        return self.predict_proba(X).argmax(axis=1)

    def predict_proba(self, X: Any) -> Float[np.ndarray, "row group"]:
        check_is_fitted(self, "fit_")
        return self._groups().probabilities(self._checked(X, reset=False))

    def score_samples(self, X: Any) -> Float[np.ndarray, " row"]:
        """Each row's log posterior predictive density."""
        check_is_fitted(self, "fit_")
        return self.fit_.log_predictive_density(self._checked(X, reset=False))

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`."""
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> tuple[Float[np.ndarray, "row d"], Int[np.ndarray, " row"]]:
        """New rows from the posterior predictive distribution, and a group drawn for each."""
        check_is_fitted(self, "fit_")
        size, seed = checks.whole_number("n_samples", n_samples, minimum=1), _seed(self.random_state)
        rows = self.fit_.predict_draws(seed, n_draws=size).reshape(size, -1)
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # tails pass the window
            running = self._groups().probabilities(rows).cumsum(axis=1)
        return rows, (running[:, :-1] < np.random.default_rng([seed, 1]).random((size, 1))).sum(axis=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "marginalize"
        return tags

    def _groups(self) -> Groups:
        return self.fit_.groups(self._cut.separation, n=self._cut.n)

    def _checked(self, X: Any, **options: Any) -> Float[np.ndarray, "row d"]:
        finite = "allow-nan" if self.missing == "marginalize" else True
        return validate_data(self, X, dtype=np.float64, ensure_all_finite=finite, **options)


def _seed(random_state: Any) -> int:
    return int(
        random_state
        if isinstance(random_state, Integral)
        else check_random_state(random_state).randint(2**31)
    )
