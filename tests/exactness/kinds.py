"""Mixtures of a count and an angle, drawn from their prior as docs/kinds.md states it, with SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

import dppjax as dj
from tests.exactness.prior import _dpp

RHO, WINDOW, PERIOD, CAPACITY = 2.5, (0.5, 12.0), 24, 6
RATES = dj.NegativeBinomial(variation=0.4, window=WINDOW, slope_scale=0.2)
ANGLES = dj.VonMises(concentration=2, resolution=0, slope_scale=0.2)
X = np.array([-1.5, -0.5, 0, 0.5, 1.5])  # with mean 0 and variance 1
EXPOSURES = np.array([1, 2, 0.5, 1, 3])


class Mixtures(NamedTuple):
    """With the axes (draw, slot)."""

    weights: np.ndarray
    points: np.ndarray  # of the DPP, in its unit cube. The last coordinate is the count's.
    variations: np.ndarray
    rate_slopes: np.ndarray
    directions: np.ndarray
    concentrations: np.ndarray
    direction_slopes: np.ndarray

    @classmethod
    def drawn(cls, rng, size, d=1):
        k, points = _dpp(rng, np.full(size, RHO), np.full(size, 2.0), d, CAPACITY)
        usable, shape = (k >= 1) & (k <= CAPACITY), (size, CAPACITY)
        weights = rng.gamma(1, size=shape) * (np.arange(CAPACITY) < k.clip(1)[:, None])
        fields = (
            weights / weights.sum(1, keepdims=True),
            points,
            rng.exponential(RATES.variation, shape),
            rng.logistic(0, RATES.slope_scale, shape),
            rng.uniform(0, 2 * np.pi, shape),
            ANGLES.concentration * np.exp(rng.logistic(size=shape)),
            rng.logistic(0, ANGLES.slope_scale, shape),
        )
        return cls(*(own[usable] for own in fields))

    @property
    def log_rates(self):
        return np.log(WINDOW[0]) + np.log(WINDOW[1] / WINDOW[0]) * self.points[..., -1]

    def counts(self, x):
        """Their laws, with the axes (draw, slot, row)."""
        log_rates = np.minimum(
            self.log_rates[..., None] + self.rate_slopes[..., None] * x, np.log(10 * WINDOW[1])
        )
        sizes = 1 / (self.variations[..., None] ** 2 + 1e-9)
        return stats.nbinom(sizes, sizes / (sizes + EXPOSURES * np.exp(log_rates)))

    def angles(self, x):
        return stats.vonmises(
            self.concentrations[..., None], self.directions[..., None] + self.direction_slopes[..., None] * x
        )

    def log_likelihood(self, log_densities):
        return special.logsumexp(log_densities, 1, b=self.weights[..., None]).sum(1)
