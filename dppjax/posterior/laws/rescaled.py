"""A normal law of rescaled columns, in the user's units."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import scipy
from jaxtyping import Float, Int

from dppjax.data.observed import Observed
from dppjax.data.scales import Scale, rescaled
from dppjax.posterior.arrays import TINY
from dppjax.posterior.laws.law import Covariates, Index, Law, Pooled, Terms, covering
from dppjax.posterior.laws.normal import Normal

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_GRID_REACH = 2.0  # times the largest value. Three standard deviations of its log would dwarf the data.


def in_user_units(law: Law) -> Law:
    if not isinstance(law, Normal):
        return law
    return (Rescaled if any(law.scales) else Normal)(*(getattr(law, own.name) for own in fields(law)))


class Rescaled(Normal):
    def log_terms(self, observed: Observed, x: Covariates, log_factors: Terms, n_points: int) -> Terms:
        """A zero has a probability, and any other value a density."""
        observed, is_zero, log_jacobian = rescaled(observed, self.scales)
        log_factors = log_factors + log_jacobian.clip(-1e30)[:, None]
        if (shares := self.parameters.get("zero_shares")) is not None:
            is_zero = np.where([bool(own and own.has_zeros) for own in self.scales], is_zero, np.nan)
            log_factors = (
                log_factors
                + (is_zero == 1) @ np.log(shares + TINY)
                + (is_zero == 0) @ np.log(1 - shares + TINY)
            )
        return super().log_terms(observed, x, log_factors, n_points)

    def raw_moments(self, x: Covariates) -> Float[np.ndarray, "2 slot 1 #row draw"]:
        """Of one column, by Gauss and Hermite's rule."""
        means, sds = self._means_at(x), np.sqrt(self.parameters["covariances"])
        found = np.zeros((2, *means.shape))
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            score = (
                node
                if self.df is None
                else np.sign(-node) * scipy.special.stdtrit(self.df, scipy.special.ndtr(-abs(node)))
            )
            values = self._scale.backward(means + score * sds)
            found += weight * np.array([values, values**2])
        return found * (1 - self._zero_shares[:, :, None])

    def grid(self, values: Float[np.ndarray, " row"], n_points: int) -> Float[np.ndarray, " point"]:
        margin, scale = 3 * np.sqrt(np.median(self.moments.variances[0])), self._scale
        points = covering(
            scale.forward(values[values > 0] if scale.is_positive else values), margin, n_points
        )
        return scale.backward(
            np.interp(
                points,
                points[[0, -1]],
                [points[0], min(points[-1], scale.forward(_GRID_REACH * values.max()))],
            )
        )

    def pooled(self, slots: Index, draws: Index, x: Covariates) -> Pooled:
        return _Stretched(super().pooled(slots, draws, x), self._scale, self._zero_shares[slots, :, draws])

    @property
    def _scale(self) -> Scale:
        (scale,) = filter(None, self.scales)
        return scale

    @property
    def _zero_shares(self) -> Float[np.ndarray, "slot 1 draw"]:
        return self.parameters.get("zero_shares", 0 * self.parameters["locations"])


@dataclass(frozen=True)
class _Stretched(Pooled):
    normal: Pooled
    scale: Scale
    zero_shares: Float[np.ndarray, "term 1"]
    has_atom = True

    def of_rows(self, rows: Int[np.ndarray, " chosen"]) -> Self:
        return replace(self, normal=self.normal.of_rows(rows))

    def bracket(self, level: float) -> tuple[Any, Any]:
        own = (level - self.zero_shares) / (1 - self.zero_shares + TINY)
        return (np.where(own > 0, self.scale.backward(self.normal.bracket(own.clip(TINY))[0]), 0),) * 2

    def tails(self, values: Float[np.ndarray, " row"], is_upper: bool) -> tuple[Any, Any]:
        tails, heights = self.normal.tails(self.scale.forward(values).clip(-1e100), is_upper)
        rest = 1 - self.zero_shares
        return rest * tails + (not is_upper) * self.zero_shares, rest * heights * self.scale.slope(values)
