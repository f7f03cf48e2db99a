"""The distances between the components of one draw, and between sets of them.

A separation Δ is √(8B) for Bhattacharyya's distance B. For two normals of one covariance that is the distance
between their means in standard deviations. Differences in spread or in category shares add to it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.posterior.chances import log_sum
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
        """With one component in each set. A column counts for a pair only if it is seen in both."""
        first, second = np.triu_indices(len(slots), 1)
        is_seen, pair = np.broadcast_to(is_seen, (len(slots), draw.d)), (slots[first], slots[second])
        given = pair, x - draw.centre, is_seen[first] & is_seen[second], same_size
        distances = sum(law.distances(*given) for law in draw.laws)
        log_weights = np.broadcast_to(draw.log_weights_at(x)[slots, :, 0], (len(slots), len(x)))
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
