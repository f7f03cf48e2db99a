"""Whether two sets of components are distinct, for one pair in each of several draws."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from dppjax.numerics.host import invert_lower

N_BINS, REACH = 48, 2.5  # the bins cover this many standard deviations beyond each side
_TINY = 1e-300


class Lump(NamedTuple):
    """Components, or a set of them by its moments."""

    size: Float[np.ndarray, "*stack"]
    coefficients: Float[np.ndarray, "*stack 1+covariate d"]  # of its mean
    covariance: Float[np.ndarray, "*stack d d"]

    def take(self, draws: np.ndarray) -> "Lump":
        return Lump(*(field[draws] for field in self))

    def joined(self, members: Bool[np.ndarray, "draw slot"], design_squares: np.ndarray) -> "Lump":
        sizes = members * self.size
        shares = sizes / sizes.sum(axis=1, keepdims=True)
        coefficients = np.einsum("sk,skpd->spd", shares, self.coefficients)
        offsets = self.coefficients - coefficients[:, None]
        covariances = self.covariance + offsets.mT @ design_squares @ offsets
        return Lump(sizes.sum(axis=1), coefficients, np.einsum("sk,skij->sij", shares, covariances))


@cache
def confusion_at(separation: float) -> float:
    """The share of a label's variance that its row leaves unexplained, for equal normals this far apart."""
    scores, weights = np.polynomial.hermite_e.hermegauss(99)
    return float(weights @ (1 - np.tanh(separation * (scores + separation / 2) / 2)) / weights.sum())


def cross(one: Lump, other: Lump, separation: float) -> Bool[np.ndarray, " draw"]:
    """Whether they share a centre, and each is `separation` times as wide as the other in some direction."""
    d = one.covariance.shape[-1]
    if d == 1:
        return np.zeros(len(one.size), bool)
    whitener = _whitener(one, other)
    shares = np.linalg.eigvalsh(whitener @ one.covariance @ whitener.mT) / 2
    ratios = np.sqrt(np.clip(shares, 1e-12, 1) / np.clip(1 - shares, 1e-12, 1))
    # By chance alone, m rows look thinner in some direction by this factor (Marchenko and Pastur).
    chance = 1 - np.sqrt(d / np.minimum(one.size, other.size))
    gap = whitener @ (one.coefficients - other.coefficients)[:, 0, :, None]
    is_near = np.linalg.norm(gap, axis=(1, 2)) < separation
    return is_near & (chance * np.minimum(ratios[:, -1], 1 / ratios[:, 0]) > separation)


def positions(
    one: Lump, other: Lump, y: Float[np.ndarray, "row d"], design: np.ndarray, separation: float
) -> tuple[Float[np.ndarray, "draw row"], Float[np.ndarray, "draw #row"]]:
    """Each row's place on the line from one mean, at 0, to the other, at 1; and the variance about a mean.

    That variance is 0 for a row at whose covariates the means are too close to tell it anything.
    """
    whitener = _whitener(one, other)
    gaps = design @ (other.coefficients - one.coefficients) @ whitener.mT
    squares = (gaps**2).sum(axis=-1)
    variances = np.where(squares >= separation**2, 1 / np.maximum(squares, _TINY), 0)
    directions = (gaps * variances[..., None]) @ whitener
    along = directions[:, 0] @ y.T if len(design) == 1 else (directions * y).sum(axis=-1)
    return along - (directions * (design @ one.coefficients)).sum(axis=-1), variances


def valley_evidence(
    places: Float[np.ndarray, "draw row"],
    variances: Float[np.ndarray, "draw #row"],
    held: Float[np.ndarray, "draw slot row"],
    sides: Int[np.ndarray, "draw slot"],
    n_fitted: int,
) -> Float[np.ndarray, " draw"]:
    """The log likelihood ratio of a valley between sides 1 and 2, less what a search would find by chance.

    The rival is the nearest density that has no valley. The lesser side's first `n_fitted` rows say only
    where to look, and each component offered two places to look.
    """
    counted = np.broadcast_to(variances > 0, places.shape)
    sums = held @ np.stack([counted, places, places**2, np.broadcast_to(variances, places.shape)], axis=-1)
    sizes, firsts, seconds, typical = np.moveaxis(sums * (sides > 0)[..., None], -1, 0)
    means = firsts / (sizes + _TINY)
    # One more row's worth of the pair's variance keeps a tiny component from becoming a spike.
    pooled = (typical.sum(axis=1) + _TINY) / (sizes.sum(axis=1) + _TINY)
    sds = np.sqrt((np.maximum(seconds - firsts * means, 0) + pooled[:, None]) / (sizes + 1))

    by_side = (sides == np.array([1, 2])[:, None, None]) * sizes
    totals = by_side.sum(axis=-1) + _TINY
    centres = (by_side * means).sum(axis=-1) / totals
    reaches = REACH * np.sqrt((by_side * (sds**2 + (means - centres[..., None]) ** 2)).sum(axis=-1) / totals)
    low, high = (centres - reaches).min(axis=0), (centres + reaches).max(axis=0)
    width = (high - low + 1e-9) / N_BINS
    edges = low[:, None] + width[:, None] * np.arange(N_BINS + 1)
    below_edges = scipy.special.ndtr((edges[:, None] - means[..., None]) / sds[..., None])
    expected = np.diff(sizes[:, None] @ below_edges)[:, 0] + 1e-9

    bins = np.clip((places - low[:, None]) / width[:, None] + 1, 0, N_BINS + 1).astype(int)
    bins += (N_BINS + 2) * np.arange(len(bins))[:, None]
    weights = ((sides > 0)[:, None].astype(float) @ held)[:, 0] * counted
    with_tails = np.bincount(bins.ravel(), weights.ravel(), len(bins) * (N_BINS + 2))
    seen = with_tails.reshape(len(bins), -1)[:, 1:-1]

    peak = low + width * (expected.argmax(axis=1) + 0.5)
    turned = (peak > centres.mean(axis=0))[:, None]  # so that the lower peak comes after the higher
    seen, expected = (np.where(turned, counts[:, ::-1], counts) for counts in (seen, expected))
    log_ratio = (seen * np.log(expected / _falling_from_peak(expected))).sum(axis=1)
    fewer = np.maximum(totals.min(axis=0), n_fitted)
    return log_ratio * (1 - n_fitted / fewer) - np.log(2 * (sides > 0).sum(axis=1))


def _falling_from_peak(heights: Float[np.ndarray, "draw bin"]) -> Float[np.ndarray, "draw bin"]:
    """Isotonic regression beyond the highest bin, by its min-max formula."""
    bins, sums = np.arange(heights.shape[1]), np.pad(heights.cumsum(axis=1), [(0, 0), (1, 0)])
    lengths, is_beyond = bins - bins[:, None] + 1, bins >= heights.argmax(axis=1)[:, None]
    means = (sums[:, None, 1:] - sums[:, :-1, None]) / np.maximum(lengths, 1)  # from a bin to a later one
    highest = np.maximum.accumulate(means[..., ::-1], axis=2)[..., ::-1]
    levelled = highest.min(axis=1, where=(lengths > 0) & is_beyond[..., None], initial=np.inf)
    return np.where(is_beyond, np.maximum(levelled, 1e-9), heights)


def _whitener(one: Lump, other: Lump) -> Float[np.ndarray, "draw d d"]:
    mean = (one.covariance + other.covariance) / 2
    return invert_lower(np.linalg.cholesky(mean * (1 + 1e-6 * np.eye(mean.shape[-1]))))
