"""Mixtures of lines with random effects, drawn from their prior as docs/subjects.md states it."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

import dppjax as dj
from tests.exactness.prior import _dpp

RHO, CAPACITY, REACH = 2.5, 6, 2.0
PRIOR = dj.Curves(window=(1 - REACH, 1 + REACH), residual=0.6, effects=0.4, resolution=2.0)
OWNERS, TIMES = np.array([0, 0, 0, 1, 1, 2, 3, 3]), np.array([0, 1, 3, 0, 2, 1, 0.5, 3])
TERMS = np.column_stack([np.ones(len(TIMES)), stats.zscore(TIMES)])
MODEL = dj.Model(locations=dj.PowerExponential(rho=RHO), curves=PRIOR)


class Mixtures(NamedTuple):
    """With the axes (draw, slot)."""

    weights: np.ndarray
    points: np.ndarray  # of the DPP, in its unit square
    logistics: np.ndarray  # of the residual spread, and of the effects' Cholesky factor

    @classmethod
    def drawn(cls, rng, size):
        k, points = _dpp(rng, np.full(size, RHO), np.full(size, 2.0), 2, CAPACITY)
        weights = rng.gamma(1, size=(size, CAPACITY)) * (np.arange(CAPACITY) < k.clip(1)[:, None])
        fields = weights / weights.sum(1, keepdims=True), points, rng.logistic(size=(size, CAPACITY, 4))
        return cls(*(own[(k >= 1) & (k <= CAPACITY)] for own in fields))

    @property
    def variances(self):
        return (PRIOR.residual * np.exp(self.logistics[..., 0])) ** 2 + PRIOR.resolution**2 / 12

    def laws(self, subject):
        """The means and covariances of its rows."""
        terms, (first, between, second) = (
            TERMS[subject == OWNERS],
            np.moveaxis(self.logistics[..., 1:], -1, 0),
        )
        entries = np.logaddexp(0, first), 0 * first, between / 2, np.logaddexp(0, second)
        roots = terms @ (PRIOR.effects * np.stack(entries, -1).reshape(*first.shape, 2, 2))
        means = 1 + REACH * (2 * self.points - 1) @ terms.T
        return means, roots @ roots.mT + self.variances[..., None, None] * np.eye(len(terms))

    def log_likelihood(self, y):
        total = 0
        for subject in np.unique(OWNERS):
            means, covariances = self.laws(subject)
            gaps = (y[..., None, subject == OWNERS] - means)[..., None]
            squares = (gaps * np.linalg.solve(covariances, gaps)).sum((-2, -1))
            terms = -(squares + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2
            total += special.logsumexp(terms, 1, b=self.weights)
        return total
