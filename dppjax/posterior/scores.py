"""How well a fit describes its data: LPML, lppd, WAIC and the sum of squared errors."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from dppjax.engine.run import Run
from dppjax.errors import DppjaxWarning, InputError, warn
from dppjax.posterior.mixture import BUDGET, Budget, Mixture, blocks, log_sum, sample_slots
from dppjax.posterior.predictive import conditional_mean
from dppjax.posterior.results import Score

# Importance ratios have heavy tails, so LPML needs more draws than any other answer.
SCORE_BUDGET = Budget(fewest=512, most=2**16, terms=2e8)
PARETO_LIMIT = 0.7
_FEWEST_TO_SMOOTH = 25  # a Pareto fit needs five ratios in the top fifth
_EVEN_RATIOS = 2.0  # ratios that stay below this multiple of their mean have no tail to smooth


@dataclass(frozen=True)
class PointwiseScores:
    """All that the scores need from the rows × draws log likelihood, which is never held whole."""

    log_mean: Float[np.ndarray, " row"]
    variance: Float[np.ndarray, " row"]
    leave_one_out: Float[np.ndarray, " row"]
    pareto_k: Float[np.ndarray, " row"]
    original_rows: Int[np.ndarray, " row"]

    def lppd(self) -> Score:
        return Score(self.log_mean)

    def waic(self) -> Score:
        return Score(self.log_mean - self.variance)

    def lpml(self) -> Score:
        unreliable = np.flatnonzero(self.pareto_k > PARETO_LIMIT)
        if len(unreliable):
            worst = unreliable[np.argsort(-self.pareto_k[unreliable], kind="stable")]
            listed = ", ".join(map(str, self.original_rows[worst[:5]])) + (", ..." if len(worst) > 5 else "")
            warn(
                f"LPML may be too high: Pareto k exceeds {PARETO_LIMIT} for {len(worst)} of {len(self.pareto_k)} "
                f"rows (positions {listed}; largest k {self.pareto_k.max():.2f}). Such rows sway the posterior, "
                "or the draws are too few. For an exact term, fit without the row and call "
                "log_predictive_density on it.",
                DppjaxWarning,
            )
        return Score(self.leave_one_out, self.pareto_k)


def pointwise_scores(run: Run, index: Int[np.ndarray, " draw"]) -> PointwiseScores:
    data, mixture = run.data, Mixture.from_run(run, index)
    distinct, inverse = np.unique(np.hstack([data.response, data.x]), axis=0, return_inverse=True)
    y, x = np.hsplit(distinct, [data.d])
    log_mean, variance, leave_one_out, pareto_k = np.empty((4, len(distinct)))
    for rows in blocks(len(distinct), mixture.n_draws):
        log_likelihood = mixture.log_density(y[rows], x[rows])
        variance[rows] = log_likelihood.var(axis=1, ddof=min(1, mixture.n_draws - 1))
        leave_one_out[rows], pareto_k[rows] = _leave_one_out(log_likelihood)
        log_mean[rows] = _log_mean(log_likelihood)
    per_row = (values[inverse] for values in (log_mean, variance, leave_one_out, pareto_k))
    return PointwiseScores(*per_row, original_rows=np.flatnonzero(data.kept))


def _log_mean(log_terms: Float[np.ndarray, "... draw"]) -> Float[np.ndarray, "..."]:
    """The log of the mean over draws. It overwrites its argument."""
    return log_sum(log_terms.T) - np.log(log_terms.shape[-1])


def _leave_one_out(
    log_likelihood: Float[np.ndarray, "row draw"],
) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, " row"]]:
    """log p(y_i | the other rows) and Pareto k, by smoothing the ratios 1 / f(y_i | draw).

    Vehtari, Simpson, Gelman, Yao and Gabry (2024), Pareto smoothed importance sampling.
    """
    from arviz_stats.base import array_stats

    n_rows, n_draws = log_likelihood.shape
    estimate = -_log_mean(-log_likelihood)  # the harmonic mean, which stands where nothing is smoothed
    if n_draws < _FEWEST_TO_SMOOTH:
        return estimate, np.full(n_rows, np.inf)
    pareto_k = np.full(n_rows, -np.inf)
    for row in np.flatnonzero(estimate - log_likelihood.min(axis=1) > np.log(_EVEN_RATIOS)):
        pareto_k[row] = np.inf  # unless the fit succeeds: it fails on tails that are tied or that underflow
        try:
            with np.errstate(all="ignore"):
                log_weights, shape = array_stats.psislw(log_likelihood[row])  # it negates its argument
        except ValueError:
            continue
        if np.isfinite(shape) and not np.isnan(log_weights).any():
            estimate[row], pareto_k[row] = log_sum(log_weights + log_likelihood[row]), shape
    return estimate, pareto_k


def squared_error(run: Run, residuals: str, max_draws: int | None) -> float | Float[np.ndarray, " d"]:
    if residuals not in ("predictive", "component"):
        raise InputError(f'residuals must be "predictive" or "component", not {residuals!r}.')
    y, x, mixture = run.data.response, run.data.x, BUDGET.mixture(run, max_draws)
    if residuals == "predictive":
        fitted = conditional_mean(mixture, x)
    else:
        fitted = np.zeros_like(y)
        for rows, _, piece in mixture.tiles(len(y)):
            fitted[rows] += np.einsum(
                "krs,kdrs->rd", piece.memberships(y[rows], x[rows]), piece.means_at(x[rows])
            )
        fitted /= mixture.n_draws
    total = ((y - fitted) ** 2).sum(axis=0)
    return float(total[0]) if run.data.d == 1 else total


def _label_conditional_lpml(run: Run, max_draws: int = 5000) -> float:
    """Σ log of the harmonic mean of each row's density under its own component, with labels redrawn.

    Only for comparison with the paper's tables, whose chains have 5,000 draws. The limit is the true LPML, but
    the mean is carried by labels too rare to be drawn, so the value is far too high and falls with `max_draws`.
    """
    y, x, mixture = run.data.response, run.data.x, BUDGET.mixture(run, max_draws)
    generator = np.random.default_rng(0)
    log_total = np.full(len(y), -np.inf)
    for rows, _, piece in mixture.tiles(len(y)):
        memberships = piece.memberships(y[rows], x[rows])
        slot = sample_slots(memberships, generator.random(memberships.shape[1:]))[None]
        log_joint = np.take_along_axis(piece.log_joint(y[rows], x[rows]), slot, axis=0)
        log_weight = np.take_along_axis(piece.log_weights_at(x[rows]), slot, axis=0)
        log_total[rows] = np.logaddexp(log_total[rows], log_sum((log_weight - log_joint)[0].T))
    return float((np.log(mixture.n_draws) - log_total).sum())
