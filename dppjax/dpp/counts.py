"""The law of the number of points: a sum of independent Bernoulli(φ(k)) variables."""

import math
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

NEGLIGIBLE = 1e-18


def count_law(
    phi: Float[np.ndarray, "case shell"], sizes: Float[np.ndarray, " shell"]
) -> Float[np.ndarray, "case k"]:
    """P(K = k) from k = 0 for each row of eigenvalues, each of which occurs `sizes` times."""
    matters = phi.max(axis=0) * sizes > NEGLIGIBLE * (phi @ sizes).min()
    phi, sizes = phi[:, matters], sizes[matters]
    # The variance is below the mean, so Bernstein's inequality leaves under 1e-17 beyond this count.
    mean = (phi @ sizes).max()
    length = 1 + int(min(sizes.sum(), mean + 9 * math.sqrt(mean) + 27))
    if sizes.max() <= 2:
        return _by_convolution(np.repeat(phi, sizes.astype(int), axis=1), length)
    return _by_generating_function(phi, sizes, length)


def _by_convolution(phi: Float[np.ndarray, "case frequency"], length: int) -> Float[np.ndarray, "case k"]:
    law = np.zeros((length, len(phi)))
    law[0] = 1
    for seen, chance in enumerate(np.ascontiguousarray(phi.T), start=1):
        reached = law[: seen + 1]
        moved = reached[:-1] * chance
        reached *= 1 - chance
        reached[1:] += moved
    return law.T


def _by_generating_function(
    phi: Float[np.ndarray, "case shell"], sizes: Float[np.ndarray, " shell"], length: int
) -> Float[np.ndarray, "case k"]:
    """Invert E(z^K) = Π (1 - φ (1 - z)) at the roots of unity."""
    gap = 1 - np.exp(-2j * np.pi * np.arange(length // 2 + 1) / length)
    large = phi.max(axis=0) > 0.02
    factors = 1 - gap[:, None] * phi[:, None, large]
    with np.errstate(divide="ignore"):
        log_transform = np.log(np.abs(factors)) @ sizes[large] + 1j * (np.angle(factors) @ sizes[large])
    # Small eigenvalues can number 1e20 and more, so they go through the series of the logarithm.
    powers = np.arange(1, 13)
    power_sums = phi[:, None, ~large] ** powers[:, None] @ sizes[~large]
    log_transform -= power_sums / powers @ gap ** powers[:, None]
    return np.maximum(np.fft.irfft(np.exp(log_transform), length), 0)


def mean_count(phi: Float[np.ndarray, " shell"], sizes: Float[np.ndarray, " shell"], nonempty: bool) -> float:
    """E(K), or E(K | K ≥ 1) = E(K) / (1 - e^-D)."""
    return float(phi @ sizes / (-np.expm1(np.log1p(-phi) @ sizes) if nonempty else 1))


def count_moments(
    blocks: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]], nonempty: bool
) -> tuple[float, float]:
    """The mean and sd of K, from blocks of (weights [case], φ [case, shell], sizes [shell])."""
    first = second = 0.0
    for weights, phi, sizes in blocks:
        mean, variance = phi @ sizes, (phi * (1 - phi)) @ sizes
        weights = weights / (-np.expm1(np.log1p(-phi) @ sizes) if nonempty else 1)
        first, second = first + weights @ mean, second + weights @ (variance + mean**2)
    return float(first), math.sqrt(max(second - first**2, 0))


def gamma_quadrature(
    shape: float, rate: float, step: float
) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """Nodes and weights for a mean over Gamma(shape, rate): the trapezoid rule in u = log(e^x - 1).

    The integrand is smooth and falls exponentially both ways in u, for any shape, so the error falls
    exponentially with 1 / step. A small shape puts mass too near 0 to tell apart, and one node takes it.
    """
    width, reach = step * max(1, math.sqrt(shape) / 2), 20 + 7 * math.sqrt(shape)
    u = np.arange(max(shape - reach, -20), shape + reach, width)
    x = np.logaddexp(0, u)
    weights = width * np.exp((shape - 1) * np.log(x) + u - 2 * x - math.lgamma(shape))
    x, weights = np.append(0, x), np.append(1 - weights.sum() if shape < 1 else 0, weights)
    matters = weights > 1e-9 * step
    return x[matters] / rate, weights[matters] / weights[matters].sum()
