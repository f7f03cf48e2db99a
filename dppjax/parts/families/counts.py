"""Negative binomial counts, with a log link."""

from dataclasses import field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dppjax.data import View
from dppjax.model.priors import NegativeBinomial
from dppjax.numerics import counts
from dppjax.numerics.trees import pytree
from dppjax.parts.families.exponential import build_family
from dppjax.parts.families.regressions import CENTRE, SPREAD, ByCell, Cells, Regressions
from dppjax.parts.families.scoring import log_factor, logit
from dppjax.parts.state import Components, Fields, Scales
from dppjax.parts.units import Units


@pytree
class Counts(Regressions):
    """The log rate is uniform on (low, high), and the root of the dispersion φ is exponential.

    Exposures are in units of their mean, so that the sampler's rates are on the scale of the counts.
    """

    low: Float[Any, " column"]
    high: Float[Any, " column"]
    log_exposure: Float[Any, " column"]  # that mean
    variation: Float[Any, ""]
    slope_scale: Float[Any, ""]
    n_repelled: int = field(metadata={"static": True})
    name = "rates"

    def centre(self, coordinate: Any, xp: Any) -> Any:
        return self.low + (self.high - self.low) * (1 + xp.tanh(coordinate / 2)) / 2

    def log_spread(self, coordinate: Any, xp: Any) -> Any:
        return xp.log((self.variation * xp.logaddexp(coordinate, 0)) ** 2 + counts.LEAST_DISPERSION)

    def log_kernel(self, cells: Cells, predictor: ByCell, log_spread: ByCell) -> ByCell:
        return counts.log_kernel(cells.y, self._mean(cells, predictor), jnp.exp(log_spread), jnp)

    def information(self, cells: Cells, predictor: ByCell, log_spread: ByCell) -> tuple[ByCell, ByCell]:
        mean, dispersion = self._mean(cells, predictor), jnp.exp(log_spread)
        of_predictor = mean / (1 + mean * dispersion)
        # Small counts tell less of a large dispersion than the normal law's information would have it.
        return of_predictor, (of_predictor * dispersion) ** 2 / (2 + 2 * dispersion / (1 + mean))

    def shift(self, step: Array) -> Array:
        return log_factor(step)

    def linear(self, cells: Cells, xp: Any) -> list[Any]:
        exposure = cells.is_seen * xp.exp(cells.offset)
        return [cells.y, exposure, (cells.y * xp.exp(-self.high)[:, None]) ** 2, exposure**2]

    def rough(self, sums: Any, xp: Any) -> tuple[Any, Any]:
        total, exposure, squares, squared_exposure = sums
        log_rate = xp.log((total + 0.3) / (exposure + 1e-6))
        expected = xp.exp(2 * (log_rate - self.high)) * squared_exposure + 1e-30
        dispersion = (squares - total * xp.exp(-2 * self.high)) / expected - 1
        softplus = xp.clip(xp.sqrt(xp.maximum(dispersion, 0)) / (self.variation + 1e-9), 0.1, 8)
        centre = xp.where(exposure > 0, logit((log_rate - self.low) / (self.high - self.low), xp), 0)
        return centre, xp.log(xp.expm1(softplus)) * (self.variation > 0)

    def geometry(self, units: Units) -> Float[Array, "column n"]:
        cells = self._cells(units)
        return (
            6
            * (jnp.log(cells.y + 0.5) - cells.offset)
            / (self.high - self.low).astype(cells.y.dtype)[:, None]
        )

    def to_user(self, components: Components, scales: Scales, xp: Any) -> Fields:
        return {
            "log_rates": self.centre(components.rates[..., CENTRE], xp) - self.log_exposure,
            "dispersions": xp.exp(self.log_spread(components.rates[..., SPREAD], xp)),
            "rate_slopes": self.slopes_for_user(components, scales, xp),
        }

    def _mean(self, cells: Cells, predictor: ByCell) -> ByCell:
        return jnp.exp(jnp.clip(predictor, -50, self.high[:, None] + counts.MOST_GROWTH) + cells.offset)


@build_family.register
def _build(prior: NegativeBinomial, view: View) -> tuple[Counts, Any]:
    y, exposures = view.given.response[:, list(view.places(prior.columns))].T, view.exposures(prior.columns).T
    log_mean = np.log(exposures.mean(axis=1))
    low, high = np.log(np.atleast_2d(prior.window)).T + log_mean
    cells = Cells(y, ~np.isnan(y), np.log(exposures) - log_mean[:, None], counts.log_constant(y))
    return Counts(low, high, log_mean, prior.variation, prior.slope_scale, 1), cells.features()
