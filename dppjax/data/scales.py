"""The scale on which a positive column is normal."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dppjax.data.observed import Cells, Observed

NAMES = {0.0: "log", 0.5: "square root", 1.0: "plain"}  # by power
REACH = 4.0  # the factor by which the power holds beyond the data, on each side


class Scale(NamedTuple):
    """y to a power, or its log for the power 0, from `low` to `high`.

    Above that it goes on as a straight line, or the predicted mean would be infinite. Below, it goes on as a
    log if the column `is_positive`, and otherwise as a line, so that a new row may have any value.
    """

    column: str
    power: float
    low: float
    high: float
    is_positive: bool
    has_zeros: bool  # which are then a mass of their own

    @classmethod
    def of(cls, column: str, values: Float[np.ndarray, " n"], power: float, is_stated: bool) -> "Scale":
        above, has_zeros = values[values > 0], bool((values == 0).any())
        ends = float(above.min() / REACH), float(above.max() * REACH)
        return cls(column, power, *ends, is_stated or has_zeros, has_zeros)

    def forward(self, y: Any) -> np.ndarray:
        """A value that it cannot have is at -inf."""
        inside = np.clip(y, self.low, self.high)
        beyond = (y - inside) / inside
        if self.is_positive:
            with np.errstate(divide="ignore"):
                beyond = np.where(y < self.low, np.log(np.maximum(y, 0) / self.low), beyond)
        return self._power(inside) + self._gain(inside) * beyond

    def backward(self, z: Any) -> np.ndarray:
        held = np.clip(z, self._power(self.low), self._power(self.high))
        inside = held ** (1 / self.power) if self.power else np.exp(held)
        beyond = (z - held) / self._gain(inside)
        return inside * np.where(self.is_positive & (beyond < 0), np.exp(beyond.clip(-700, 0)), 1 + beyond)

    def slope(self, y: Any) -> np.ndarray:
        inside = np.clip(y, self.low, self.high)
        return self._gain(inside) / (
            np.where(y > 0, np.minimum(y, inside), 1) if self.is_positive else inside
        )

    def __repr__(self) -> str:
        return f"{NAMES[self.power]} of {self.column}" + " with zeros" * self.has_zeros

    def _power(self, y: Any) -> Any:
        return y**self.power if self.power else np.log(y)

    def _gain(self, y: Any) -> Any:
        """The derivative in log y."""
        return self.power * y**self.power if self.power else 1.0


def rescaled(
    observed: Observed, scales: Sequence[Scale | None]
) -> tuple[Observed, Cells, Float[np.ndarray, " row"]]:
    """On these scales, with a blank for a zero; whether each value that was seen is 0; the log Jacobian."""
    y, below, above = (np.array(own) for own in (observed.y, observed.below, observed.above))
    is_zero, log_jacobian = np.where(np.isnan(y), np.nan, y == 0), np.zeros(len(y))
    for j, scale in enumerate(scales):
        if scale:
            values = observed.y[:, j]
            found = scale.forward(values)
            is_off = np.isneginf(found)
            y[:, j] = np.where(is_off, np.nan, found)
            below[is_off, j] = above[is_off, j] = 0  # the other ends are infinite, or at the value itself
            log_jacobian += np.where(observed.has_density[:, j] & ~is_off, np.log(scale.slope(values)), 0)
            log_jacobian[is_off & ~((values == 0) & scale.has_zeros)] = -np.inf
    return observed._replace(y=y, below=below, above=above), is_zero, log_jacobian
