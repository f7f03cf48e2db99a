"""Angles that follow von Mises's law."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e
from jaxtyping import Array, Float

from dppjax import checks
from dppjax.data import View
from dppjax.model.priors import VonMises
from dppjax.numerics.trees import pytree
from dppjax.parts.families.exponential import build_family
from dppjax.parts.families.regressions import CENTRE, SPREAD, ByCell, Cells, Regressions
from dppjax.parts.state import Components, Fields, Scales
from dppjax.parts.units import Units


@pytree
class Angles(Regressions):
    """In radians. The spread is 1 / κ."""

    log_concentration: Float[Any, ""]  # the prior's median
    rounding: Float[Any, " column"]  # the mean of 1 - cos of the error that rounding has made
    slope_scale: Float[Any, ""]
    name, is_circular, n_repelled = "angles", True, 0

    def centre(self, coordinate: Any, xp: Any) -> Any:
        return coordinate

    def log_spread(self, coordinate: Any, xp: Any) -> Any:
        return coordinate - self.log_concentration

    def log_kernel(self, cells: Cells, predictor: ByCell, log_spread: ByCell) -> ByCell:
        """Its mean over the rounding error, which keeps it bounded on ties."""
        concentration, rounding = jnp.exp(-log_spread), self.rounding[:, None]
        fall = rounding + (1 - rounding) * 2 * jnp.sin((cells.y - predictor) / 2) ** 2
        return -concentration * fall - jnp.log(i0e(concentration))

    def information(self, cells: Cells, predictor: ByCell, log_spread: ByCell) -> tuple[ByCell, ByCell]:
        square = jnp.exp(-2 * log_spread) + 0 * predictor
        return square * jnp.reciprocal(0.5 + jnp.sqrt(2.25 + square)), 0.6 * square / (1.2 + square)

    def shift(self, step: Array) -> Array:
        return jnp.clip(step, -1, 1)

    def linear(self, cells: Cells, xp: Any) -> list[Any]:
        return [cells.is_seen * xp.cos(cells.y), xp.sin(cells.y), cells.is_seen]

    def rough(self, sums: Any, xp: Any) -> tuple[Any, Any]:
        cosines, sines, count = sums
        length = (xp.hypot(cosines, sines) * (1 - self.rounding) + 0.3) / (count + 0.31 + 1 / (1 + count))
        concentration = length * (2 - length**2) / xp.maximum(1 - length**2, 1e-7)
        return xp.arctan2(sines, cosines) % (2 * math.pi), self.log_concentration - xp.log(concentration)

    def geometry(self, units: Units) -> Float[Array, "feature n"]:
        return jnp.concatenate(self.linear(self._cells(units), jnp)[:2])

    def to_user(self, components: Components, scales: Scales, xp: Any) -> Fields:
        return {
            "directions": components.angles[..., CENTRE],
            "concentrations": xp.exp(-self.log_spread(components.angles[..., SPREAD], xp)),
            "direction_slopes": self.slopes_for_user(components, scales, xp),
        }


@build_family.register
def _build(prior: VonMises, view: View) -> tuple[Angles, Any]:
    periods = np.array([view.kinds[name].period for name in prior.columns])
    y = (view.given.response[:, list(view.places(prior.columns))] / periods % 1).T * 2 * np.pi
    steps = checks.one_each("VonMises's resolution", prior.resolution, len(periods), "angles") / periods
    cells = Cells(y, ~np.isnan(y), 0 * y, 0 * y - np.log(periods)[:, None])
    return Angles(math.log(prior.concentration), 1 - np.sinc(steps), prior.slope_scale), cells.features()
