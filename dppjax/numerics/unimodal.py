"""How well a single skewed, heavy-tailed or flat law explains some rows.

In each column the log density is a concave quadratic, -a - bz - cz², in the row's normal score z, so it has
one peak. It is normal for (b, c) = (0, 1/2), lognormal for (σ, 1/2), uniform for (0, 0), and near Student's t
with ν degrees of freedom for (0, 1/2 + 1/2ν). The columns are tied by a normal or a t₄ copula.
"""

import math
from functools import lru_cache

import numpy as np
import scipy
from jaxtyping import Float, Int

SPARE_ROWS = 3  # it can be fitted if the rows outnumber the columns and covariates by more
_STEPS = 8  # for each unit of z. The density is constant within one, which costs under 0.001 a row.
_MOST_SCORE = 4  # beyond the normal score of every row in a sample of some thousands
_SCORES = np.arange(-_MOST_SCORE * _STEPS, _MOST_SCORE * _STEPS + 1) / _STEPS
# The grid of (b, c) reaches a lognormal with σ = 2, and the tails of t₂.
_SKEWS, _TAILS = (grid.reshape(-1, 1) for grid in np.meshgrid(np.arange(-20, 21) / 10, np.arange(16) / 20))
_LOG_SHAPES = -_SKEWS * _SCORES - _TAILS * _SCORES**2
_SHAPES = np.exp(_LOG_SHAPES)
_MARGIN_PARAMETERS = 4  # a column's location, a, b and c
_TINY_GAP = 1e-150  # keeps the scale positive in a column that is all ties
_RIDGE = 1e-9  # keeps the correlation matrix invertible when columns have the same ranks


def log_likelihood(y: Float[np.ndarray, "row d"], x: Float[np.ndarray, "row covariate"]) -> float:
    """The maximum, less half a unit for each parameter: on average, that of a draw from the posterior.

    Covariates shift the means linearly.
    """
    d, p = y.shape[1], x.shape[1]
    if p:
        centred = x - x.mean(axis=0)
        y = y - centred @ np.linalg.lstsq(centred, y - y.mean(axis=0))[0]
    total, uniforms = _margins(y)
    return total + (_copula(uniforms) if d > 1 else 0) - d * (_MARGIN_PARAMETERS + p + (d - 1) / 2) / 2


def gains_of_two_peaks(y: Float[np.ndarray, "row d"], fewest: int) -> Float[np.ndarray, " d"]:
    """By how much two normals of one variance, each of `fewest` rows or more, beat that law."""
    if len(y) < 2 * fewest:
        return np.full(y.shape[1], -np.inf)
    y, n = np.sort(y, axis=0), len(y)
    y = (y - y.mean(axis=0)) / (y.std(axis=0) + _TINY_GAP)
    shares = np.arange(fewest, n - fewest + 1)[:, None] / n
    sums = y.cumsum(axis=0)[fewest - 1 : n - fewest] / n
    within = np.maximum(1 - sums**2 / (shares * (1 - shares)), _RIDGE)
    cut = (np.log(within) / 2 + scipy.special.entr(shares) + scipy.special.entr(1 - shares)).argmin(axis=0)
    share, total, variance = shares[cut, 0], sums[cut, np.arange(len(cut))], within[cut, np.arange(len(cut))]
    terms = [
        np.log(own) - (y - sign * total / own) ** 2 / (2 * variance)
        for sign, own in ((1, share), (-1, 1 - share))
    ]
    of_two = np.logaddexp(*terms).sum(axis=0) - n * np.log(2 * np.pi * variance) / 2
    return of_two - _fitted(np.diff(y, axis=0) + _TINY_GAP)[0]


def _margins(y: Float[np.ndarray, "row d"]) -> tuple[float, Float[np.ndarray, "row d"]]:
    """The columns' log likelihood, and each value's probability under its fitted law."""
    (n, d), order = y.shape, y.argsort(axis=0)
    gaps = np.diff(np.take_along_axis(y, order, 0), axis=0) + _TINY_GAP
    log_likelihoods, rates = _fitted(gaps)
    running = (gaps * rates[_steps(n)]).cumsum(axis=0)
    uniforms = np.empty_like(y)
    np.put_along_axis(uniforms, order, (1 + np.vstack([np.zeros(d), running])) / (n + 1), 0)
    return log_likelihoods.sum(), uniforms


def _fitted(gaps: Float[np.ndarray, "gap d"]) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, "step d"]]:
    """Each column's best log likelihood, and the rate of its gaps at each step.

    The gaps between sorted values are nearly exponential, with rates n times the density (Pyke, 1965).
    """
    n = len(gaps) + 1
    used, firsts, mean_log_shapes = _by_step(n)
    sums = np.zeros((gaps.shape[1], len(_SCORES)))
    sums[:, used] = np.add.reduceat(gaps, firsts).T / (n - 1)
    scales = sums @ _SHAPES.T
    log_densities = mean_log_shapes - np.log(n * scales)
    best = log_densities.argmax(axis=1)
    # Sorted values have n! times the density of the rows, and the gaps' law holds all of that but √(2πn).
    log_likelihoods = n * log_densities.max(axis=1) - math.log(2 * math.pi * n) / 2
    return log_likelihoods, _SHAPES[best].T / scales[np.arange(len(best)), best]


@lru_cache(2048)
def _steps(n: int) -> Int[np.ndarray, " gap"]:
    """Of each gap's normal score."""
    scores = scipy.special.ndtri(np.arange(1, n) / n).clip(-_MOST_SCORE, _MOST_SCORE)
    return np.rint(_STEPS * (scores + _MOST_SCORE)).astype(int)


@lru_cache(2048)
def _by_step(
    n: int,
) -> tuple[Int[np.ndarray, " used"], Int[np.ndarray, " used"], Float[np.ndarray, " shape"]]:
    """The steps that hold gaps, and the first gap of each; and each shape's mean log over the gaps."""
    used, firsts, counts = np.unique(_steps(n), return_index=True, return_counts=True)
    return used, firsts, _LOG_SHAPES[:, used] @ counts / (n - 1)


def _copula(uniforms: Float[np.ndarray, "row d"]) -> float:
    """The log likelihood of the better of the normal and t₄ copulas. The constants are those of ν = 4."""
    n, d = uniforms.shape
    scores = scipy.special.ndtri(uniforms)
    scores -= scores.mean(axis=0)
    products = scores.T @ scores
    correlation = products / np.sqrt(np.outer(products.diagonal(), products.diagonal())) + _RIDGE * np.eye(d)
    normal = -n * np.linalg.slogdet(correlation)[1] / 2
    root = np.sqrt(4 * uniforms * (1 - uniforms))  # t₄ has its quantiles in closed form
    t = np.sign(uniforms - 0.5) * 2 * np.sqrt(np.maximum(np.cos(np.arccos(root) / 3) / root - 1, 0))
    squares = (t @ np.linalg.inv(correlation) * t).sum(axis=1)
    constant = math.lgamma(2 + d / 2) - d * math.lgamma(2.5)
    gain = n * constant - (2 + d / 2) * np.log1p(squares / 4).sum() + 2.5 * np.log1p(t**2 / 4).sum()
    return normal + max(gain, 0)
