"""The distances between the components of one draw, and between sets of them.

A separation Δ is √(8B) for Bhattacharyya's distance B. For two normals of one covariance that is the distance
between their means in standard deviations. Differences in spread or in category shares add to it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.posterior.chances import TINY, log_sum
from dppjax.posterior.mixture import Mixture


class Overlaps(NamedTuple):
    """Bhattacharyya's coefficients between weighted sets of components, at some rows of covariates."""

    log_products: Float[np.ndarray, "set set #row"]  # log Σ_ij √(w_i w_j) exp(-B_ij)
    log_weights: Float[np.ndarray, "set #row"]

    @classmethod
    def of(
        cls,
        draw: Mixture,
        slots: Int[np.ndarray, " set"],
        x: Float[np.ndarray, "#row covariate"],
        is_seen: Bool[np.ndarray, "#set d"],
        same_size: bool = False,
    ) -> "Overlaps":
        """With one component in each set. A column counts for a pair only if it is seen in both.

        With `same_size`, the wider of each pair is first shrunk to the volume of the narrower.
        """
        first, second = np.triu_indices(len(slots), 1)
        is_seen = np.broadcast_to(is_seen, (len(slots), draw.d))
        counted = (is_seen[first] & is_seen[second])[..., None]
        covariances = (draw.factors @ draw.factors.mT)[slots, 0]
        one, other = (
            np.where(counted & counted.mT, covariances[own], np.eye(draw.d)) for own in (first, second)
        )
        if same_size:
            log_sizes = np.linalg.slogdet([one, other])[1] / np.maximum(counted.sum(axis=(1, 2)), 1)
            factors = np.exp(log_sizes.min(axis=0) - log_sizes)[..., None, None]
            one, other = np.where(counted & counted.mT, factors, 1) * [one, other]
        means, pooled = draw.means_at(x)[slots, ..., 0], (one + other) / 2
        gaps = counted * (means[first] - means[second])
        log_dets = np.linalg.slogdet([pooled, one, other])[1]
        distances = (gaps * np.linalg.solve(pooled, gaps)).sum(axis=1) / 8
        log_weights = np.broadcast_to(draw.log_weights_at(x)[slots, :, 0], (len(slots), len(x)))
        distances = distances + (log_dets[0] / 2 - log_dets[1] / 4 - log_dets[2] / 4)[:, None]
        for shares in (own[slots, :, 0] for own in draw.by_category()):
            distances -= np.log(np.sqrt(shares[first] * shares[second]).sum(axis=1, keepdims=True) + TINY)

        log_products = (log_weights[:, None] + log_weights) / 2
        log_products[first, second] = log_products[second, first] = log_products[first, second] - distances
        return cls(log_products, log_weights)

    def separations(self) -> Float[np.ndarray, "set set"]:
        """exp(-B) is the cosine between the roots of two densities, and Σ √(w f) stands for a set's root.

        That is exact if the components within each set are either equal or far apart. With covariates it is
        averaged over the rows where both sets occur, or else the pieces of one curve would be groups.
        """
        own, log_weights = self.log_products.diagonal(), self.log_weights.T
        meetings = log_weights[:, None] + log_weights[..., None]
        log_cosines = self.log_products.T - (own[:, None] + own[..., None]) / 2
        return np.sqrt(8 * np.maximum(log_sum(meetings.copy()) - log_sum(meetings + log_cosines), 0))

    def take(self, sets: Int[np.ndarray, " chosen"]) -> "Overlaps":
        return Overlaps(self.log_products[np.ix_(sets, sets)], self.log_weights[sets])

    def joined(self, kept: int, added: int) -> "Overlaps":
        """With the union in place of the set `kept`."""
        log_products, log_weights = map(np.copy, self)
        for values in (log_products, log_products.swapaxes(0, 1), log_weights):
            values[kept] = np.logaddexp(values[kept], values[added])
        return Overlaps(log_products, log_weights)
