"""The data as the sampler sees them."""

from dataclasses import field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dppjax.data import Data
from dppjax.numerics.binomial import binomial, count_tier
from dppjax.numerics.linalg import combine
from dppjax.numerics.noise import Noise
from dppjax.numerics.sums import over_rows
from dppjax.numerics.trees import pytree

Labels = Float[Array, "slot n"]  # how many of the row's observations the slot holds


class Averages(NamedTuple):
    """Moments of the covariates over the rows. They shape proposals, and play no part in the posterior."""

    x: Float[Any, " p"]
    design: Float[Any, " q"]
    design_square: Float[Any, ""]  # the same for every column
    design_slopes: Float[Any, "q p"]  # of each column's regression on x


@pytree
class Counts:
    tier: int = field(metadata={"static": True})  # no row counts more


class Rows(NamedTuple):
    """Standardised rows, along the last axis. Labels and members say how many of a row's count they hold."""

    y: Float[Any, "d n"]  # less γ₀ᵀx; a sweep draws the true values before it reads them
    x: Float[Any, "p n"]  # the covariates of the means
    design: Float[Any, "q #n"]  # the covariates of the weights, orthogonal; a single 1 if there are none
    present: Float[Any, " n"]  # each row's count, and 0 for those that pad data sets to a common size
    levels: Float[Any, "level n"]  # indicators of the categorical responses, and none for a blank
    counts: Counts
    averages: Averages

    @classmethod
    def of(
        cls,
        y: Float[np.ndarray, "n d"],
        x: Float[np.ndarray, "n p"],
        design: Float[np.ndarray, "#n q"],
        counts: Int[np.ndarray, " n"],
        levels: Bool[np.ndarray, "n level"],
    ) -> "Rows":
        shares, full = counts / counts.sum(), np.broadcast_to(design, (len(x), design.shape[1]))
        centred = [np.sqrt(shares)[:, None] * (columns - shares @ columns) for columns in (x, full)]
        slopes = np.linalg.lstsq(centred[0], centred[1])[0]
        averages = Averages(shares @ x, shares @ full, (shares @ full**2).mean(), slopes.T)
        tier = Counts(count_tier(counts.max()))
        return cls(np.nan_to_num(y).T, x.T, design.T, 1.0 * counts, 1.0 * levels.T, tier, averages)

    def padded(self, n: int, with_design: bool, tier: int) -> "Rows":
        extra = (0, n - len(self.present))
        y, x, design = (np.pad(values, [(0, 0), extra], mode="edge") for values in self[:3])
        present, levels = np.pad(self.present, extra), np.pad(self.levels, [(0, 0), extra])
        design = design if with_design else self.design
        return Rows(y, x, design, present, levels, Counts(tier), self.averages)

    def take(self, index: Int[Array, " chosen"], present: Bool[Array, " chosen"]) -> "Rows":
        """Single observations, for weights without covariates."""
        y, x, levels = (jnp.asarray(values)[:, index] for values in (self.y, self.x, self.levels))
        return self._replace(y=y, x=x, levels=levels, present=present.astype(y.dtype))

    def scores(self, logits: Float[Array, "*stack q"]) -> Float[Array, "*stack #n"]:
        """The log weight of each component at each row, before normalising."""
        return combine(logits, self.design)

    def total(self, values: Float[Array, "*stack #n"]) -> Float[Array, "*stack"]:
        """The sum over the observations."""
        return over_rows(values, self.present)

    def add_up(self, values: Float[Array, "*stack n"]) -> Float[Array, "*stack"]:
        """The sum over the rows, of what holds their counts already."""
        return over_rows(values, jnp.ones_like(self.present))

    def some_of(self, noise: Noise, members: Float[Array, " n"], chance: Float[Array, " n"]) -> Array:
        """Each of the members, with its row's chance."""
        return binomial(noise, members, chance, self.counts.tier)


def sampled_rows(data: Data) -> Data:
    """Without the rows that count 0. Each observation of a row that hides values needs its own."""
    hides = data._observed.is_hidden.any(axis=1)
    index = np.repeat(np.arange(data.n), np.where(hides, data.counts, data.counts > 0))
    return data._rows(index, np.where(hides, 1, data.counts)[index])
