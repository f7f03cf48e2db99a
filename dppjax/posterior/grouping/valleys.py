"""How far a draw's density dips between two sets of its components."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.posterior.mixture import Mixture

_N_POINTS = 9  # on the line between two locations: the ends, the midpoint and the other eighths
_STEPS = np.linspace(0, 1, _N_POINTS)[:, None, None]


class Valleys(NamedTuple):
    log_heights: Float[np.ndarray, "leaf leaf"]  # the least density on the line between two locations

    @classmethod
    def of(cls, draw: Mixture, slots: Int[np.ndarray, " leaf"]) -> "Valleys":
        locations, (first, second) = draw.locations[slots, :, 0], np.triu_indices(len(slots))
        points = locations[first] + _STEPS * (locations[second] - locations[first])
        along = draw.log_density(points.reshape(-1, draw.d), draw.centre[None]).reshape(_N_POINTS, -1)
        log_heights = np.empty((len(slots), len(slots)))
        log_heights[first, second] = log_heights[second, first] = along.min(axis=0)
        return cls(log_heights)

    def between(self, one: Bool[np.ndarray, " leaf"], other: Bool[np.ndarray, " leaf"]) -> float:
        """The density in the shallowest valley between two sets, over that at the lower of their peaks."""
        lower_peak = min(self.log_heights.diagonal()[own].max() for own in (one, other))
        return float(np.exp(min(self.log_heights[np.ix_(one, other)].max() - lower_peak, 0)))
