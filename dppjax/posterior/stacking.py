"""A mixture of fits: the weights that best predict rows left out (Yao et al. 2018), and its quantiles."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from dppjax.engine.run import Run
from dppjax.numerics.sorting import distinct_rows
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.predictive import _QUANTILE_BUDGET, quantile
from dppjax.posterior.subsets import TILE_SIZE, blocks

# Each weight counts as that many rows of its own. The last leaves the score within this, for each fit, of its
# maximum. Fits that predict alike then share their weight equally.
_BARRIERS = 10.0 ** -np.arange(7)
_MOST_STEPS = 50  # for one barrier; Newton's method takes about ten
_MOST_HALVINGS = 40  # of a step, after which rounding hides its gain
_MOST_SHRINKAGE = 0.99  # of a weight in one step, so that it stays positive
_NEGLIGIBLE_ROWS = 0.01  # a fit that some row cannot do without has the weight of a whole row
_NORMAL_DF = 1e10  # stands for normal components among Student's, well within a quantile's tolerance


def stacking_weights(
    log_densities: Float[np.ndarray, "row fit"], counts: Int[np.ndarray, " row"]
) -> Float[np.ndarray, " fit"]:
    """The w on the simplex that maximises Σ_i count_i · log Σ_m w_m exp(log_densities[i, m])."""
    log_densities, counts = log_densities[counts > 0], counts[counts > 0]
    densities = np.exp(log_densities - log_densities.max(axis=1, keepdims=True))
    weights = np.full(densities.shape[1], 1 / densities.shape[1])
    for barrier in _BARRIERS:
        weights = _maximise(densities, counts, weights, barrier)
    weights[weights * counts.sum() < _NEGLIGIBLE_ROWS * weights.max()] = 0
    return weights / weights.sum()


def _maximise(
    densities: Float[np.ndarray, "row fit"],
    counts: Int[np.ndarray, " row"],
    weights: Float[np.ndarray, " fit"],
    barrier: float,
) -> Float[np.ndarray, " fit"]:
    """The score, plus barrier · Σ log w, less total · Σ w. That is concave, and at its peak Σ w = 1."""
    total = counts.sum() + barrier * len(weights)
    for _ in range(_MOST_STEPS):
        # Derivatives are in each weight's relative change, where they stay bounded as it nears 0.
        shares = densities * weights / (densities @ weights)[:, None]
        gradient = counts @ shares + barrier - total * weights
        step = np.linalg.solve((counts * shares.T) @ shares + barrier * np.eye(len(weights)), gradient)
        if gradient @ step < barrier**2:
            break
        step /= max(1, -step.min() / _MOST_SHRINKAGE)
        for _ in range(_MOST_HALVINGS):
            gain = counts @ np.log1p(shares @ step) + barrier * np.log1p(step).sum() - total * weights @ step
            if gain > gradient @ step / 4:
                break
            step /= 2
        weights = weights * (1 + step)
    return weights


def stacked_quantiles(
    parts: Sequence[tuple[float, Run, Float[np.ndarray, "row covariate"]]],
    column: int,
    levels: Float[np.ndarray, " level"],
    max_draws: int | None,
) -> Float[np.ndarray, "row level"]:
    """Of one response. Each run comes with its weight, and with its own covariates of the same rows."""
    shares, runs, designs = zip(*parts, strict=True)
    distinct, inverse = distinct_rows(np.hstack(designs))
    ends = np.cumsum([design.shape[1] for design in designs])[:-1]
    mixtures = [_QUANTILE_BUDGET.mixture(run, max_draws).marginal([column]) for run in runs]
    result = np.empty((len(distinct), len(levels)))
    for rows in blocks(len(distinct), sum(mixture.size for mixture in mixtures), TILE_SIZE):
        terms = map(_terms, shares, mixtures, np.hsplit(distinct[rows], ends))
        weights, means, scales, dfs = map(np.concatenate, zip(*terms, strict=True))
        df = None if (dfs == _NORMAL_DF).all() else dfs
        result[rows] = np.transpose([quantile(weights, means, scales, level, df) for level in levels])
    return result[inverse]


def _terms(
    share: float, mixture: Mixture, x: Float[np.ndarray, "row covariate"]
) -> tuple[Float[np.ndarray, "term #row"], ...]:
    """The slots of all draws as one long mixture for each row: their weights, means, scales and df."""
    slot, draw = np.nonzero(np.isfinite(mixture.log_weights))
    weights, means = (
        np.broadcast_to(values, (mixture.n_slots, len(x), mixture.n_draws))[slot, :, draw]
        for values in (mixture.weights_at(x), mixture.means_at(x)[:, 0])
    )
    df = np.full(len(draw), _NORMAL_DF) if mixture.df is None else mixture.df[draw]
    scales = np.sqrt(mixture.covariances[slot, 0, 0, draw])
    return weights * (share / mixture.n_draws), means, scales[:, None], df[:, None]
