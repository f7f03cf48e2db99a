"""Leave-one-out densities by Pareto smoothed importance sampling, for many rows at once.

It follows Vehtari, Simpson, Gelman, Yao and Gabry (2024), and the tests hold it equal to arviz-stats. That
library takes seconds to import and fits one row at a time, which is too slow for a summary.
"""

import numpy as np
from jaxtyping import Float

from dppjax.posterior.arrays import TILE_SIZE, blocks, log_mean

_FEWEST_DRAWS = 30  # six ratios in the top fifth, so that their first quartile is not their least
_EVEN_RATIOS = 2.0  # ratios that stay below this multiple of their mean have no tail to smooth
_PRIOR_SHAPE, _PRIOR_SIZE = 0.5, 10


def leave_one_out(
    log_likelihood: Float[np.ndarray, "row draw"],
) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, " row"]]:
    """log p(y_i | the other rows), and the Pareto shape k of the ratios 1 / f(y_i | draw).

    k is -inf where the ratios need no smoothing, and inf where they need it and cannot be fitted.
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
