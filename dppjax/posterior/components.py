"""Every draw of the components, and a wide table's factors, under the names and shapes that users see."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from jaxtyping import Bool, Float

from dppjax.data import View
from dppjax.data.limits import MAX_DIMENSION
from dppjax.data.names import count
from dppjax.data.projection import Projection
from dppjax.engine.run import Run
from dppjax.posterior.arguments import covariates
from dppjax.posterior.mixture import local_terms

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Components:
    """Every draw of the components, with leading axes (chain, draw, slot).

    Locations, slopes and covariances are of the normal columns, in the data's units or on `fit.model.scales`.

    A slot has no identity from one draw to the next, so do not average over draws slot by slot. An unused
    slot has weight 0 and NaN elsewhere. A part that the model lacks is None. With one response there are no
    axes for its columns. Beyond 50 responses they would not fit in memory, so those axes are the factors'.

    Attributes:
        active: Whether the slot is in use.
        weights: The weights, at the covariates `centre`.
        locations: The component means, at the covariates `centre`.
        variances: The variance of each column of the response, or under `StudentT` its squared scale.
        covariances: The covariance matrices, for several columns.
        intercepts: The component means at x = 0, so that the mean is intercepts + x · slopes.
        slopes: One for each covariate.
        weight_intercepts: The weights are softmax(weight_intercepts + x · weight_slopes). For local
            weights that is their least-squares trend over the fitted rows, and `weights_at` is exact.
        weight_slopes: One for each covariate. Only differences between slots have a meaning.
        categories: For each categorical response, the probabilities of its levels in `data.categories`.
        centre: The covariates at which `weights` and `locations` hold. It has no leading axes.
        others: The other families' parameters, each with a last axis of its columns. Counts have `log_rates`,
            `dispersions` and `rate_slopes`; angles have `directions` and `direction_slopes` in radians, and
            `concentrations`; amounts with zeros have `zero_shares`. Subjects have `curves`, whose last
            axis docs/subjects.md describes.
    """

    active: Bool[np.ndarray, "chain draw slot"]
    weights: Float[np.ndarray, "chain draw slot"]
    locations: Float[np.ndarray, "chain draw slot ..."]
    variances: Float[np.ndarray, "chain draw slot ..."]
    covariances: Float[np.ndarray, "chain draw slot d d"] | None
    intercepts: Float[np.ndarray, "chain draw slot ..."] | None
    slopes: Float[np.ndarray, "chain draw slot covariate ..."] | None
    weight_intercepts: Float[np.ndarray, "chain draw slot"] | None
    weight_slopes: Float[np.ndarray, "chain draw slot covariate"] | None
    centre: Float[np.ndarray, " covariate"]
    categories: dict[str, Float[np.ndarray, "chain draw slot level"]]
    others: dict[str, Float[np.ndarray, "chain draw slot ..."]]
    _run: Run = field(repr=False)

    def weights_at(self, x: Any) -> Float[np.ndarray, "chain draw slot row"]:
        """The weights at rows of covariates, given as for `Fit.predict`. Each is as large as `weights`."""
        run, draws, rows = self._run, self._run.draws, covariates(self._run.view, x)
        terms = local_terms(run)
        u = terms.at(rows, run.centre) if terms else rows - run.centre
        logits = draws.log_weights[..., None] + draws.weight_slopes @ u.T[: draws.weight_slopes.shape[3]]
        return scipy.special.softmax(logits, axis=2)


def named_components(run: Run) -> Components:
    draws, active, one_column = run.draws, run.draws.active, run.view.d == 1
    none = np.empty((*active.shape, 0, 0))
    own = {"locations": none.sum(-1), "slopes": none, "covariances": none, "category_shares": none.sum(-1)}
    own |= draws.parameters
    if (projection := run.view.projection) and run.view.given.d <= MAX_DIMENSION:
        own, one_column = own | _in_columns(own, projection), run.view.given.d == 1

    def masked(values: np.ndarray) -> np.ndarray:
        return np.where(np.expand_dims(active, tuple(range(3, values.ndim))), values, np.nan)

    def by_column(values: np.ndarray) -> np.ndarray:
        return masked(values[..., 0] if one_column else values)

    weights = np.exp(draws.log_weights - draws.log_weights.max(axis=-1, keepdims=True))
    intercepts = slopes = weight_intercepts = weight_slopes = None
    if own["slopes"].shape[3]:
        intercepts = by_column(own["locations"] - run.centre @ own["slopes"])
        slopes = by_column(own["slopes"])
    if draws.weight_slopes.shape[3]:
        at_centre, trend = draws.log_weights, draws.weight_slopes
        if terms := local_terms(run):
            lines = trend @ terms.lines(run.view, run.centre)
            at_centre, trend = at_centre + lines[..., 0], lines[..., 1:]
        weight_intercepts, weight_slopes = masked(at_centre - trend @ run.centre), masked(trend)
    ends = np.cumsum([len(levels) for levels in run.view.categories.values()], dtype=int)
    shares = np.split(masked(own["category_shares"]), ends, axis=-1)
    others = {
        name: own[name]
        for name in own
        if name not in ("locations", "slopes", "covariances", "category_shares")
    }
    others["zero_shares"] = shares[-1][..., 1::2]
    return Components(
        active=active,
        weights=weights / weights.sum(axis=-1, keepdims=True),
        locations=by_column(own["locations"]),
        variances=by_column(np.diagonal(own["covariances"], axis1=-2, axis2=-1)),
        covariances=None if one_column else masked(own["covariances"]),
        intercepts=intercepts,
        slopes=slopes,
        weight_intercepts=weight_intercepts,
        weight_slopes=weight_slopes,
        centre=run.centre.copy(),
        categories=dict(zip(run.view.categories, shares, strict=False)),
        others={name: masked(values) for name, values in others.items() if values.size},
        _run=run,
    )


def _in_columns(own: dict[str, np.ndarray], projection: Projection) -> dict[str, np.ndarray]:
    loadings, residual = projection.loadings, projection.covariance(np.arange(len(projection.means)))
    return {
        "locations": projection.mean(own["locations"]),
        "slopes": own["slopes"] @ loadings.T,
        "covariances": loadings @ own["covariances"] @ loadings.T + residual,
    }


class Factors:
    """The factors of a fit, as `fit.factors` gives them. They were estimated once, before the chains ran."""

    def __init__(self, view: View) -> None:
        self._view = view

    @property
    def scores(self) -> Float[np.ndarray, "row factor"]:
        """Each row's scores. They are uncorrelated, with mean 0 and variance 1. A dropped row has NaN."""
        return self._view.data.align(self._view.response, np.nan)

    @property
    def loadings(self) -> pd.DataFrame:
        """A row for each numeric response: its change for a unit of each factor, and the sd that is left."""
        import pandas as pd

        view, projection = self._view, self._view.projection
        assert projection
        values = np.column_stack([projection.loadings, projection.residual_sds])
        return pd.DataFrame(
            values, pd.Index(view.given.y_names, name="column"), [*view.y_names, "residual sd"]
        )

    def transform(self, y: Any) -> Float[np.ndarray, "row factor"]:
        """The scores of new rows. With blanks they are the likeliest ones."""
        return self._view.see(y, partial=True)[:, : self._view.d]

    def __repr__(self) -> str:
        return f"{count(self._view.d, 'factor')} of {count(self._view.given.d, 'column')}"
