"""The data as the sampler sees them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dppjax.numerics.linalg import combine
from dppjax.numerics.sums import over_rows


class Averages(NamedTuple):
    """Moments of the covariates over the rows. They shape proposals, and play no part in the posterior."""

    x: Float[Any, " p"]
    design: Float[Any, " q"]
    design_square: Float[Any, ""]  # the same for every column
    design_slopes: Float[Any, "q p"]  # of each column's regression on x


class Rows(NamedTuple):
    """Standardised rows, along the last axis."""

    y: Float[Any, "d n"]  # less γ₀ᵀx
    x: Float[Any, "p n"]  # the covariates of the means
    design: Float[Any, "q #n"]  # the covariates of the weights, orthogonal; a single 1 if there are none
    present: Float[Any, " n"]  # 0 for the rows that pad data sets to a common size
    averages: Averages

    @classmethod
    def of(
        cls, y: Float[np.ndarray, "n d"], x: Float[np.ndarray, "n p"], design: Float[np.ndarray, "#n q"]
    ) -> "Rows":
        centred = np.broadcast_to(design - design.mean(axis=0), (len(x), design.shape[1]))
        slopes = np.linalg.lstsq(x - x.mean(axis=0), centred, rcond=None)[0]
        averages = Averages(x.mean(axis=0), design.mean(axis=0), (design**2).mean(), slopes.T)
        return cls(y.T, x.T, design.T, np.ones(len(y)), averages)

    def padded(self, n: int, with_design: bool) -> "Rows":
        extra = (0, n - len(self.present))
        y, x, design = (np.pad(values, [(0, 0), extra], mode="edge") for values in self[:3])
        return Rows(y, x, design if with_design else self.design, np.pad(self.present, extra), self.averages)

    def take(self, index: Int[Array, " chosen"], present: Bool[Array, " chosen"]) -> "Rows":
        """For weights without covariates."""
        y, x = (jnp.asarray(values)[:, index] for values in (self.y, self.x))
        return self._replace(y=y, x=x, present=present.astype(y.dtype))

    def scores(self, logits: Float[Array, "*stack q"]) -> Float[Array, "*stack #n"]:
        """The log weight of each component at each row, before normalising."""
        return combine(logits, self.design)

    def total(self, values: Float[Array, "*stack #n"]) -> Float[Array, "*stack"]:
        """The sum over the rows that are present."""
        return over_rows(values, self.present)
