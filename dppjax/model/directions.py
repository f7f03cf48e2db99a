"""The few directions of a wide table along which groups may lie. docs/sampler.md describes the search.

It never clusters the rows, since directions that were fitted to clusters would show them in noise too.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from dppjax.numerics.unimodal import gains_of_two_peaks

Rows = Float[np.ndarray, "n d"]
Weights = Float[np.ndarray, "d direction"]
"""Centred rows times these are scores."""

MOST_FACTORS = 20  # by default. A sweep's cost grows as the cube of their number.
ROWS_PER_FACTOR = 5  # so that a covariance of the factors can be learnt
EDGE_MARGIN = 1.2  # over the largest variance of pure noise, since the columns' noise is not quite equal
# One row's noise may raise a component's variance by this many times the noise edge. The allowance is divided
# by the effective number of rows that make up the component.
NOISY_ROW = 4
MOST_HIDDEN = 3  # directions of each kind that the leading components miss
LEAST_UNEXPLAINED = 0.01  # of a column's variance, or else a copied column would outweigh all the others
ROUNDING = 1e-10  # of the largest variance. Smaller ones come from collinear columns.
CORRELATION_TERMS = 4e10  # rows × pairs of columns, which take a few seconds
BLOCK_SIZE = 2**20  # correlations held at once
RARE = 0.15  # of the rows. Columns that are constant in all but so few are correlated by chance.
FALSE_ALARM = 0.01  # the chance that a screen of the columns passes one of noise
PURSUED, ROWS_FOR_EACH = 64, 10  # the most components among which two peaks are sought, and the rows for each
FEWEST_IN_PEAK = 5  # rows
SUMMED = 10  # columns, the nearest to having two peaks, whose sums are searched too
N_PLAIN = 5  # leading components of pure noise, of which the nearest to normal is kept
N_RESCALINGS = 3  # of the columns, by the noise that the last components left in them
N_STEPS = 30  # of the iterations here


class Principal(NamedTuple):
    variances: Float[np.ndarray, " rank"]  # falling
    weights: Weights  # whose scores have unit variance

    @classmethod
    def of(cls, x: Rows, units: Float[np.ndarray, " #d"], most: int = PURSUED) -> "Principal":
        """The principal components of x / units, found from the smaller of its two Gram matrices."""
        x, is_wide = x / units, x.shape[1] > len(x)
        variances, vectors = np.linalg.eigh((x @ x.T if is_wide else x.T @ x) / len(x))
        variances, vectors = variances[::-1][: len(x) - 1], vectors[:, ::-1]
        kept = slice(min(most, np.count_nonzero(variances > ROUNDING * variances[0])))
        vectors = x.T @ vectors[:, kept] / np.sqrt(len(x) * variances[kept]) if is_wide else vectors[:, kept]
        return cls(variances, vectors / np.sqrt(variances[kept]) / units[:, None])

    def parted(self, x: Rows) -> tuple[Weights, Weights]:
        """The components above the Marchenko–Pastur edge, and the rest. That law's median is 1 - ratio/3."""
        ratio, squares = len(self.variances) / max(len(x) - 1, x.shape[1]), (x @ self.weights) ** 2 / len(x)
        edge = (1 + math.sqrt(ratio)) ** 2 * np.median(self.variances) / (1 - ratio / 3)
        margins = np.maximum(EDGE_MARGIN, 1 + NOISY_ROW * (squares**2).sum(axis=0))
        is_real = self.variances[: len(margins)] > margins * edge
        return self.weights[:, is_real], self.weights[:, ~is_real]


def find_weights(x: Rows, n_factors: int | None) -> Weights:
    """For centred columns that all vary. There are fewer than `n_factors` only if the rows span fewer."""
    most = n_factors or min(MOST_FACTORS, max(len(x) // ROWS_PER_FACTOR, 1))
    # In units of its range a column with two peaks counts for more, and one with a few far values for less.
    # Rounding makes peaks that are no groups, so a column counts as blurred by half of its step.
    blurs = _steps(x) / 2
    ranges = np.ptp(x, axis=0) + 5 * blurs
    real, rest = Principal.of(x, ranges).parted(x)
    for _ in range(N_RESCALINGS * bool(real.size)):
        real, rest = Principal.of(x, ranges * np.sqrt(_unexplained(x, real))).parted(x)
    count, leading, minor = real.shape[1], _denoised(x, real[:, :most]), np.hstack([real[:, most:], rest])

    blurred = x + blurs * np.random.default_rng(0).standard_normal(x.shape, np.float32)
    blurred -= blurred.mean(axis=0)
    peaked = np.hstack([_peaked_columns(blurred, leading), _peaked_directions(blurred, minor, count - most)])
    linked = _linked_columns(x, leading) if count < most else leading[:, :0]
    others = np.hstack([leading, linked])[:, : most - min(peaked.shape[1], (most + 1) // 2)]
    found = _independent(x, np.hstack([others, peaked]))
    if n_factors:
        return _independent(x, np.hstack([found, minor, real]))[:, :n_factors]
    # A mixture needs one factor. If there is none, take the most nearly normal, so that it makes no groups.
    plainest = np.abs(np.log(_flatness(x @ rest[:, :N_PLAIN]) / 3)).argsort()[:1]
    return found if found.size else rest[:, plainest]


def _steps(x: Rows) -> Float[np.ndarray, " d"]:
    """The least gap between each column's distinct values."""
    gaps = np.diff(np.sort(x, axis=0), axis=0)
    return gaps.min(axis=0, where=gaps > ROUNDING * gaps.max(axis=0), initial=np.inf)


def _independent(x: Rows, weights: Weights) -> Weights:
    """These directions, without any whose scores are a linear combination of earlier ones."""
    basis, kept = np.zeros((len(x), 0)), []
    for position, scores in enumerate((x @ weights).T):
        rest = scores - basis @ (basis.T @ scores)
        if rest @ rest > ROUNDING * (scores @ scores):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(position)
    return weights[:, kept]


def _residuals(x: Rows, weights: Weights) -> Rows:
    basis = np.linalg.qr(x @ weights)[0]
    return x - basis @ (basis.T @ x)


def _unexplained(x: Rows, weights: Weights) -> Float[np.ndarray, " d"]:
    """The share of each column's variance that the components would leave, were they made without it."""
    leverages = (weights * (x.T @ (x @ weights))).sum(axis=1) / len(x)
    variances = _residuals(x, weights).var(axis=0) / np.maximum(1 - leverages, ROUNDING) ** 2
    return np.clip(variances / x.var(axis=0), LEAST_UNEXPLAINED, 1)


def _denoised(x: Rows, weights: Weights) -> Weights:
    """Each weight times the chance that its column has any part in that component.

    With many columns, the weights that the rest get by chance would add more noise than the few have signal.
    """
    scores, (n, d) = x @ weights, x.shape
    if not weights.size:
        return weights
    noise = np.maximum(_residuals(x, weights).var(axis=0), ROUNDING * x.var(axis=0))
    squares = (x.T @ scores) ** 2 / n / noise[:, None]  # of t statistics
    strength = np.maximum(squares.sum(axis=0) / n - d / n - 1, math.sqrt(d / n))
    by_chance = (1 + 1 / strength) ** 2  # a column helped to make the scores that it is tested against
    share, variance = np.full((2, weights.shape[1]), 0.1)
    variance = by_chance + np.maximum(squares.mean(axis=0) - by_chance, 0.1) / share
    for _ in range(N_STEPS):
        log_odds = (squares * (1 / by_chance - 1 / variance) - np.log(variance / by_chance)) / 2
        chances = 1 / (1 + np.exp(-log_odds) * (1 - share) / share)
        share = np.maximum(chances.mean(axis=0), 1 / d)
        variance = np.maximum((chances * squares).mean(axis=0) / share, by_chance)
    return weights * chances


def _linked_columns(x: Rows, leading: Weights) -> Weights:
    """The components of the columns that are still correlated in pairs. Among all, noise would hide them."""
    residuals, d = _residuals(x, leading), x.shape[1]
    sample = residuals[:: math.ceil(residuals.size * d / CORRELATION_TERMS)]
    n = len(sample)
    # Normal scores, so that two far values in one row make no pair.
    scores = scipy.special.ndtri((scipy.stats.rankdata(sample, axis=0) - 0.5) / n)
    scores = (scores - scores.mean(axis=0)) / (scores.std(axis=0) * math.sqrt(n) + 1e-30)
    scores *= np.less(*np.quantile(x, [RARE, 1 - RARE], axis=0))
    # Taking the leading components out made their own columns correlated. Their basis undoes that.
    basis = np.linalg.qr(leading * (x.std(axis=0) * np.sqrt(_unexplained(x, leading)))[:, None])[0].T
    scores = np.vstack([scores * np.sqrt(np.maximum(1 - (basis**2).sum(axis=0), 0)), basis]).astype(
        np.float32
    )
    least = math.tanh(-scipy.special.ndtri(FALSE_ALARM / d**2) / math.sqrt(max(n - 3, 1)))
    blocks = np.array_split(scores, math.ceil(d * d / BLOCK_SIZE), axis=1)
    is_linked = np.concatenate([(np.abs(own.T @ scores) > least).sum(axis=1) > 1 for own in blocks])
    if not is_linked.any():
        return np.zeros((d, 0))
    own = residuals[:, is_linked]
    principal = Principal.of(own, own.std(axis=0), MOST_HIDDEN)
    count = np.count_nonzero(principal.variances > (1 + math.sqrt(own.shape[1] / len(own))) ** 2)
    weights = np.zeros((d, min(count, principal.weights.shape[1])))
    weights[is_linked] = principal.weights[:, :count]
    return weights


def _flatness(scores: Float[np.ndarray, "n direction"]) -> Float[np.ndarray, " direction"]:
    """Kurtosis less squared skewness: 3 for a normal law, and 1 for two points of any weights."""
    z = (scores - scores.mean(axis=0)) / (scores.std(axis=0) + 1e-150)
    return np.where(z.any(axis=0), (z * z * z * z).mean(axis=0) - (z * z * z).mean(axis=0) ** 2, 3)


def _peaked_columns(x: Rows, leading: Weights) -> Weights:
    """Columns with two peaks of any sizes, beyond what chance and the others show; or a sum of a few."""
    residuals, d = _residuals(x, leading), x.shape[1]
    blocks = np.array_split(residuals, math.ceil(residuals.size / BLOCK_SIZE), axis=1)
    gains = np.concatenate([gains_of_two_peaks(own, FEWEST_IN_PEAK) for own in blocks])
    by_chance = math.log(d) + max(np.median(gains), 0)
    (left,) = np.nonzero(residuals.var(axis=0) > LEAST_UNEXPLAINED * x.var(axis=0))
    best = left[np.argsort(-gains[left])[: min(SUMMED, len(x) // ROWS_FOR_EACH)]]
    columns = (np.arange(d)[:, None] == best) / x[:, best].std(axis=0)
    if (is_peaked := gains[best] > by_chance - math.log(FALSE_ALARM)).any():
        return columns[:, is_peaked][:, :MOST_HIDDEN]
    columns -= leading @ np.linalg.lstsq(x @ leading, x @ columns)[0]
    return _pursued(x, _independent(x, columns), by_chance)


def _peaked_directions(x: Rows, minor: Weights, n_real: int) -> Weights:
    """Directions with two peaks among the minor components. The `n_real` above the noise are tried first."""
    most = len(x) // ROWS_FOR_EACH
    found = _pursued(x, minor[:, : np.clip(n_real, 0, most)])
    return found if found.size else _pursued(x, minor[:, :most])


def _pursued(x: Rows, minor: Weights, by_chance: float = 0) -> Weights:
    """Directions with two peaks, by FastICA's fixed-point iteration from each component.

    On noise, the search gains about 1/2 in the log likelihood for each of them. It must gain twice that.
    """
    found = minor[:, :0]
    if minor.size:  # scores of variance 1, which are not correlated
        minor = minor @ np.linalg.inv(np.linalg.qr(x @ minor, "r")) * math.sqrt(len(x))
    while found.shape[1] < MOST_HIDDEN and minor.size:
        z, starts = x @ minor, np.eye(minor.shape[1])
        for _ in range(N_STEPS):
            bent = np.tanh(z @ starts)
            starts = z.T @ bent / len(z) - starts * (1 - bent**2).mean(axis=0)
            starts /= np.linalg.norm(starts, axis=0) + 1e-150
        gains = gains_of_two_peaks(z @ starts, FEWEST_IN_PEAK)
        if not gains.max() > by_chance + len(gains) - math.log(FALSE_ALARM):
            break
        basis = minor @ np.linalg.svd(starts[:, [gains.argmax()]])[0]
        found, minor = np.hstack([found, basis[:, :1]]), basis[:, 1:]
    return found
