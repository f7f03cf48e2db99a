"""Exact simulation on the host, by the spectral method.

A DPP is a mixture of projection processes: keep each frequency k with probability φ(k), then place as many
points as frequencies were kept, one at a time.
"""

import math

import numpy as np
from jaxtyping import Float, Int


def keep_from_grid(
    generator: np.random.Generator, phi: Float[np.ndarray, " frequency"], nonempty: bool
) -> Int[np.ndarray, " kept"]:
    """The indices of independent successes, given at least one if `nonempty`."""
    kept = generator.random(len(phi)) < phi
    if nonempty:
        # Drawing the first success directly takes the same time however rare it is.
        chance = phi * np.concatenate([[1], np.cumprod(1 - phi[:-1])])
        first = generator.choice(len(phi), p=chance / chance.sum())
        kept[:first], kept[first] = False, True
    return np.flatnonzero(kept)


def keep_from_gaussian(
    generator: np.random.Generator, peak: float, decay: float, d: int, nonempty: bool
) -> Int[np.ndarray, "kept d"]:
    """Keep each k of the whole lattice with probability φ(k) = c exp(-a²‖k‖²), without listing the lattice.

    A Poisson(-log(1 - φ)) count is positive with probability φ. That rate is Σ_m φ^m / m, and each φ^m is a
    product over the axes, so the Poisson process is a mixture of ones with independent coordinates.
    """
    orders = np.arange(1, math.ceil(-40 / math.log(peak)) + 1)
    reach = math.ceil(math.sqrt(45 / decay))
    line = np.arange(-reach, reach + 1)
    terms = np.exp(-decay * np.outer(orders, line**2))
    theta = terms.sum(axis=1)
    rates = peak**orders * theta**d / orders
    total = rates.sum()
    if nonempty:
        first_arrival = -math.log1p(generator.random() * math.expm1(-total))
        count = 1 + generator.poisson(max(total - first_arrival, 0))
    else:
        count = generator.poisson(total)
    rows = generator.choice(len(orders), size=count, p=rates / total)
    hits = [generator.choice(line, size=d, p=terms[row] / theta[row]) for row in rows]
    return np.unique(np.array(hits, int).reshape(count, d), axis=0)


def place_points(
    generator: np.random.Generator, frequencies: Int[np.ndarray, "kept d"]
) -> Float[np.ndarray, "kept d"]:
    """Draw from the projection process with features v(t) = exp(2πi k·t) / √K on [-1/2, 1/2]^d.

    The next point's density is proportional to the squared distance of v(t) from the span of the earlier
    points' features. That is at most 1, so uniform proposals can be accepted with that probability.
    """
    count, d = frequencies.shape
    points, basis = np.empty((count, d)), np.empty((count, count), complex)
    placed = 0
    while placed < count:
        proposals = generator.random((2 * count // (count - placed), d)) - 0.5
        features = np.exp(2j * np.pi * proposals @ frequencies.T) / math.sqrt(count)
        residuals = features - features @ basis[:placed].conj().T @ basis[:placed]
        squared_norms = np.sum(np.abs(residuals) ** 2, axis=1)
        accepted = np.flatnonzero(generator.random(len(proposals)) < squared_norms)
        if accepted.size:
            first = accepted[0]
            points[placed] = proposals[first]
            basis[placed] = residuals[first] / math.sqrt(squared_norms[first])
            placed += 1
    return points
