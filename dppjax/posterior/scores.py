"""How well a fit describes its data: LPML, lppd, WAIC and the sum of squared errors."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from dppjax.data.names import name_rows
from dppjax.engine.run import Run
from dppjax.errors import InputError
from dppjax.numerics.host import in_threads
from dppjax.numerics.sorting import distinct_rows
from dppjax.posterior.arguments import require_numeric
from dppjax.posterior.arrays import TILE_SIZE, blocks, log_mean
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.predictive import conditional_mean
from dppjax.posterior.thinning import BUDGET, Budget

# Importance ratios have heavy tails, so LPML needs more draws than any other answer.
SCORE_BUDGET = Budget(fewest=512, most=10_000, terms=5e7)
PARETO_LIMIT = 0.7
NO_SCORES = (
    "A fit with factors has no LPML, WAIC or lppd: its own rows chose the factors, so those would favour "
    "more factors than new rows do. Fit without some rows, and call log_predictive_density on them."
)
_BLOCK_SIZE = 3 * 2**17  # small enough that even small data give each thread a block
_FEWEST_DRAWS = 30  # six ratios in the top fifth, so that their first quartile is not their least
_EVEN_RATIOS = 2.0  # ratios that stay below this multiple of their mean have no tail to smooth
_PRIOR_SHAPE, _PRIOR_SIZE = 0.5, 10


def smoothed_loo(
    log_likelihood: Float[np.ndarray, "row draw"],
) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, " row"]]:
    """log p(y_i | the other rows), and the Pareto shape k of the ratios 1 / f(y_i | draw).

    k is -inf where the ratios need no smoothing, and inf where they need it and cannot be fitted. This is
    Vehtari, Simpson, Gelman, Yao and Gabry's (2024) smoothing, and the tests hold it equal to arviz-stats.
    That library takes seconds to import and fits one row at a time, which is too slow for a summary.
    """
    n_rows, n_draws = log_likelihood.shape
    estimate = -log_mean(-log_likelihood)  # the harmonic mean, which stands where nothing is smoothed
    if n_draws < _FEWEST_DRAWS:
        return estimate, np.full(n_rows, np.inf)
    pareto_k = np.full(n_rows, -np.inf)
    uneven = np.flatnonzero(estimate - log_likelihood.min(axis=1) > np.log(_EVEN_RATIOS))
    for block in blocks(len(uneven), n_draws, TILE_SIZE):
        rows = uneven[block]
        with np.errstate(all="ignore"):  # the fit fails on tails that are tied or that underflow
            smoothed, shape = _smooth(log_likelihood[rows])
        fitted = np.isfinite(smoothed) & np.isfinite(shape)
        estimate[rows[fitted]] = smoothed[fitted]
        pareto_k[rows] = np.where(fitted, shape, np.inf)
    return estimate, pareto_k


def _smooth(
    log_likelihood: Float[np.ndarray, "row draw"],
) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, " row"]]:
    """Replace the largest ratios by the quantiles of a generalised Pareto law that is fitted to them."""
    n_draws = log_likelihood.shape[1]
    n_tail = int(min(n_draws / 5, 3 * np.sqrt(n_draws)))
    least = log_likelihood.min(axis=1)
    ratios = np.sort(np.exp(least[:, None] - log_likelihood), axis=1)  # the largest is 1
    body, tail = ratios[:, :-n_tail], ratios[:, -n_tail:]
    cutoff = body[:, -1:]
    shape, scale = _fit_pareto(tail - cutoff)
    log_survival = np.log1p(-(np.arange(n_tail) + 0.5) / n_tail)
    smoothed = np.minimum(cutoff + scale * np.expm1(-shape * log_survival) / shape, 1)
    # In the body, a ratio times its likelihood is exp(least) in every draw.
    weighted_likelihood = body.shape[1] + (smoothed / tail).sum(axis=1)
    total_weight = body.sum(axis=1) + smoothed.sum(axis=1)
    return least + np.log(weighted_likelihood / total_weight), shape[:, 0]


def _fit_pareto(
    excess: Float[np.ndarray, "row tail"],
) -> tuple[Float[np.ndarray, "row 1"], Float[np.ndarray, "row 1"]]:
    """The shape and scale of sorted values, from the posterior mean of θ = -shape / scale on a grid."""
    n = excess.shape[1]
    n_points = 30 + int(np.sqrt(n))
    offsets = 1 - np.sqrt(n_points / (np.arange(n_points) + 0.5))
    quartile = excess[:, [int(n / 4 + 0.5) - 1]]
    grid = 1 / excess[:, -1:] + offsets / (3 * quartile)
    shapes = np.log1p(-grid[:, :, None] * excess[:, None]).mean(axis=2)
    log_profile = n * (np.log(-grid / shapes) - shapes - 1)
    weights = np.exp(log_profile - log_profile.max(axis=1, keepdims=True))
    theta = (weights * grid).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    shape = np.log1p(-theta * excess).mean(axis=1, keepdims=True)
    return (n * shape + _PRIOR_SIZE * _PRIOR_SHAPE) / (n + _PRIOR_SIZE), -shape / theta


class Score(float):
    """A sum of log densities over the fitted rows; higher is better.

    Attributes:
        pointwise: The terms of the sum, one for each row that was fitted. It adds each as often as it counts.
        pareto_k: For LPML, the tail shape of each row's importance ratios. Above 0.7 the row's term is
            unreliable; -inf marks ratios so even that they have no tail. None for other scores.
    """

    pointwise: Float[np.ndarray, " row"]
    pareto_k: Float[np.ndarray, " row"] | None
    _counts: Int[np.ndarray, " row"]

    def __new__(
        cls,
        pointwise: Float[np.ndarray, " row"],
        pareto_k: Float[np.ndarray, " row"] | None = None,
        counts: Any = 1,
    ) -> Self:
        score = super().__new__(cls, (counts * pointwise).sum())
        score.pointwise, score._counts = pointwise.copy(), np.broadcast_to(counts, pointwise.shape)
        score.pareto_k = None if pareto_k is None else pareto_k.copy()
        return score

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.pointwise, self.pareto_k, self._counts)

    @property
    def standard_error(self) -> float:
        """How much the sum would vary between data sets of this size. It is not the Monte Carlo error."""
        n = self._counts.sum()
        squares = self._counts @ (self.pointwise - self / n) ** 2
        return float(np.sqrt(n / (n - 1) * squares)) if n > 1 else float("nan")


@dataclass(frozen=True)
class PointwiseScores:
    """All that the scores need from the rows × draws log likelihood, which is never held whole."""

    within_sample: Float[np.ndarray, " row"]
    variance: Float[np.ndarray, " row"]
    leave_one_out: Float[np.ndarray, " row"]
    pareto_k: Float[np.ndarray, " row"]
    row_labels: np.ndarray
    counts: Int[np.ndarray, " row"]

    def lppd(self) -> Score:
        return Score(self.within_sample, None, self.counts)

    def waic(self) -> Score:
        return Score(self.within_sample - self.variance, None, self.counts)

    def lpml(self) -> Score:
        return Score(self.leave_one_out, self.pareto_k, self.counts)

    def unreliable_rows(self) -> np.ndarray:
        """The labels of the rows whose term of LPML cannot be trusted, the worst first."""
        worst_first = np.argsort(-self.pareto_k, kind="stable")
        return self.row_labels[worst_first[: np.count_nonzero(self.pareto_k > PARETO_LIMIT)]]

    def warning(self) -> str | None:
        if not len(rows := self.unreliable_rows()):
            return None
        return f"LPML may be too high: Pareto k exceeds {PARETO_LIMIT} for {name_rows(rows)}."


def pointwise_scores(run: Run, index: Int[np.ndarray, " draw"]) -> PointwiseScores:
    view = run.view
    if view.projection:
        raise InputError(NO_SCORES)
    distinct, inverse = distinct_rows(np.hstack([view.seen, view.x]))
    y, x = np.hsplit(distinct, [view.seen.shape[1]])
    mixture = Mixture.from_run(run, index)

    def score(rows: slice) -> Float[np.ndarray, "4 row"]:
        log_likelihood = mixture.log_density(y[rows], x[rows])
        variance = log_likelihood.var(axis=1, ddof=min(1, mixture.n_draws - 1))
        smoothed = smoothed_loo(log_likelihood)  # first, since log_mean writes over its argument
        return np.array([log_mean(log_likelihood), variance, *smoothed])

    found = np.hstack(list(in_threads(score, blocks(len(distinct), mixture.n_draws, _BLOCK_SIZE))))
    within_sample, variance, leave_one_out, pareto_k = found[:, inverse]
    within_sample, leave_one_out = within_sample + view.log_rest, leave_one_out + view.log_rest
    unseen = view.counts == 0  # such a row has been left out already
    leave_one_out[unseen], pareto_k[unseen] = within_sample[unseen], -np.inf
    return PointwiseScores(within_sample, variance, leave_one_out, pareto_k, view.row_labels, view.counts)


def squared_error(run: Run, residuals: str, max_draws: int | None) -> float | Float[np.ndarray, " d"]:
    if residuals not in ("predictive", "component"):
        raise InputError(f'residuals must be "predictive" or "component", not {residuals!r}.')
    require_numeric(run.view.given.y_names)
    if run.view.subjects and residuals == "component":
        raise InputError('With subjects, residuals must be "predictive". groups().means() gives the curves.')
    view, mixture = run.view, BUDGET.mixture(run, max_draws)
    errors = view.rows.response - conditional_mean(
        mixture, view.rows.x, view, view.seen if residuals == "component" else None
    )
    for j, period in view.periods.items():
        errors[:, j] -= period * np.rint(errors[:, j] / period)
    total = view.rows.counts @ np.nan_to_num(errors) ** 2
    return float(total[0]) if len(total) == 1 else total
