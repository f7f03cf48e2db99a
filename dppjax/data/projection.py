"""The law of a wide table's columns given its factors. docs/sampler.md derives it.

A row is y = m + Λz + r. Its scores are z = A(y - m), with AΛ = I, and r is N(0, Ψ) given Ar = 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# The variance of a score that a row's cells say nothing about; scores have variance 1 over the rows. It moves
# a log density by about its inverse. A larger one would swamp the components' own variances in float32.
OPEN_VARIANCE = 1e4
_RIDGE = 1e-9  # this multiple of a covariance of full rank is added to one that may be singular

Rows = Float[np.ndarray, "row d"]


class Projected(NamedTuple):
    """A row's density is that of its scores, seen with these errors, times exp(`log_rest`)."""

    scores: Float[np.ndarray, "row factor"]
    errors: Float[np.ndarray, "row factor factor"] | None
    log_rest: Float[np.ndarray, " row"]


@dataclass(frozen=True, eq=False)
class Projection:
    """A constant column has no weights, loadings or noise, and no part in any density."""

    means: Float[np.ndarray, " d"]  # m
    weights: Float[np.ndarray, "d factor"]  # Aᵀ
    loadings: Float[np.ndarray, "d factor"]  # Λ
    noise: Float[np.ndarray, " d"]  # the roots of Ψ's diagonal

    @property
    def n_factors(self) -> int:
        return self.weights.shape[1]

    @property
    def varies(self) -> Bool[np.ndarray, " d"]:
        return self.noise > 0

    @cached_property
    def score_noise(self) -> Float[np.ndarray, "factor factor"]:
        """AΨAᵀ."""
        return self._scaled_weights.T @ self._scaled_weights

    @cached_property
    def leverages(self) -> Float[np.ndarray, " d"]:
        """The share of each column's noise that goes into the scores."""
        return (self._basis**2).sum(axis=1)

    def project(self, y: Rows) -> Projected:
        """Only rows with blanks get errors. The noise of a complete row's scores is in the components."""
        z, is_blank, q = self._standardised(y), np.isnan(y) & self.varies, self.n_factors
        scores, gaps = z @ self._scaled_weights, np.flatnonzero(is_blank.any(axis=1))
        errors, log_volumes = np.zeros((len(y), q, q)) if gaps.size else None, np.zeros(len(y))
        for row in gaps:
            assert errors is not None
            scores[row], errors[row], log_volumes[row] = self._given_some(z[row], is_blank[row])
        z -= scores @ self._scaled_loadings.T
        z[is_blank] = 0
        log_scales = np.log(np.sqrt(2 * np.pi) * self.noise, where=self.varies, out=np.zeros(len(self.noise)))
        log_rest = log_volumes - np.einsum("rj,rj->r", z, z) / 2 - ~is_blank @ log_scales
        return Projected(scores, errors, log_rest + np.linalg.slogdet(2 * np.pi * self.score_noise)[1] / 2)

    def _given_some(
        self, z: Float[np.ndarray, " d"], is_blank: Bool[np.ndarray, " d"]
    ) -> tuple[Float[np.ndarray, " factor"], Float[np.ndarray, "factor factor"], float]:
        """For a row with blanks, the scores' likelihood: a normal law's mean, covariance and log factor.

        The cells that were seen make a regression. Ar = 0 is then one more observation, whose noise is that
        of the blanks: a step of Kalman's filter.
        """
        blank_loadings, blank_weights = self._scaled_loadings[is_blank], self._scaled_weights[is_blank]
        identity = np.eye(self.n_factors)
        precision = self._precision - blank_loadings.T @ blank_loadings + identity / OPEN_VARIANCE
        covariance = np.linalg.inv(precision)
        mean = covariance @ (z @ self._scaled_loadings)
        link, spread = identity - blank_weights.T @ blank_loadings, blank_weights.T @ blank_weights
        total, innovation = link @ covariance @ link.T + spread, z @ self._scaled_weights - link @ mean
        gain = np.linalg.solve(total, link @ covariance).T
        kept, shift = identity - gain @ link, gain @ innovation
        errors = kept @ covariance @ kept.T + gain @ spread @ gain.T
        # The regression's squares are counted at the new mean, so their rise from the old one comes off.
        squares = innovation @ np.linalg.solve(total, innovation) - shift @ np.linalg.solve(covariance, shift)
        squares += (mean + shift) @ (mean + shift) / OPEN_VARIANCE
        log_volume = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(total)[1] - squares
        return mean + shift, (errors + errors.T) / 2, log_volume / 2

    def covariance(self, columns: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen chosen"]:
        """The covariance of r in some columns. A constant one gets a tiny variance, to allow division."""
        basis, noise = self._basis[columns], np.maximum(self.noise[columns], 1e-150)
        return ((1 + _RIDGE) * np.eye(len(basis)) - basis @ basis.T) * noise * noise[:, None]

    @cached_property
    def residual_sds(self) -> Float[np.ndarray, " d"]:
        return self.noise * np.sqrt(np.maximum(1 - self.leverages, 0))

    def mean(self, scores: Float[np.ndarray, "*stack factor"]) -> Float[np.ndarray, "*stack d"]:
        return self.means + scores @ self.loadings.T

    def draw(
        self, scores: Float[np.ndarray, "*stack factor"], generator: np.random.Generator
    ) -> Float[np.ndarray, "*stack d"]:
        normals = generator.normal(size=(*scores.shape[:-1], len(self.means)))
        return self.mean(scores) + self.noise * (normals - normals @ self._basis @ self._basis.T)

    def blanks_given(
        self,
        y: Float[np.ndarray, " d"],
        scores: Float[np.ndarray, "copy factor"],
        generator: np.random.Generator | None = None,
    ) -> Float[np.ndarray, "copy blank"]:
        """A draw of one row's blank cells for each of its scores, or without a generator their means."""
        weights = self._scaled_weights[is_blank := np.isnan(y)]
        z = scores @ self._scaled_loadings[is_blank].T
        z += generator.normal(size=z.shape) if generator else 0
        lack = scores - self._standardised(y) @ self._scaled_weights - z @ weights
        z += lack @ np.linalg.solve(weights.T @ weights + _RIDGE * self.score_noise, weights.T)
        return self.means[is_blank] + self.noise[is_blank] * z

    def _standardised(self, y: Float[np.ndarray, "*row d"]) -> Float[np.ndarray, "*row d"]:
        """In units of the noise, with 0 for a blank."""
        return np.nan_to_num((y - self.means) * self._inverse_noise, copy=False)

    @cached_property
    def _inverse_noise(self) -> Float[np.ndarray, " d"]:
        return np.divide(1, self.noise, where=self.varies, out=np.zeros(len(self.noise)))

    @cached_property
    def _scaled_loadings(self) -> Float[np.ndarray, "d factor"]:
        """Λ, for columns in units of their noise."""
        return self.loadings * self._inverse_noise[:, None]

    @cached_property
    def _scaled_weights(self) -> Float[np.ndarray, "d factor"]:
        """Aᵀ, for columns in units of their noise."""
        return self.weights * self.noise[:, None]

    @cached_property
    def _basis(self) -> Float[np.ndarray, "d factor"]:
        return np.linalg.qr(self._scaled_weights)[0] * self.varies[:, None]

    @cached_property
    def _precision(self) -> Float[np.ndarray, "factor factor"]:
        return self._scaled_loadings.T @ self._scaled_loadings
