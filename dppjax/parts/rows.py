"""The data as the sampler sees them."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dppjax.data import Data
from dppjax.numerics import tiles
from dppjax.numerics.binomial import binomial, count_bound
from dppjax.numerics.linalg import combine
from dppjax.numerics.noise import Noise, Words, with_noise
from dppjax.numerics.sums import over_rows
from dppjax.numerics.trees import pytree

MOST_SAMPLED = 2**14  # rows that shape a proposal. A GPU's tile may be the whole table.

Labels = Float[Array, "slot n"]  # how many of the row's observations the slot holds


class Averages(NamedTuple):
    """Moments of the covariates over the rows. They shape proposals, and play no part in the posterior."""

    x: Float[Any, " p"]
    design: Float[Any, " q"]
    design_square: Float[Any, " q"]
    design_slopes: Float[Any, "q p"]  # of each column's regression on x


@pytree
class Counts:
    bound: int = field(metadata={"static": True})  # no row counts more


@pytree
class Tiling:
    """Of a long table. Its rows are in a random order, so that the first ones are a sample."""

    used: Int[Any, ""]  # rows, from the first. The rest count 0, and so does the last.
    size: int = field(metadata={"static": True})  # of a tile

    @property
    def sample_size(self) -> int:
        return min(self.size, MOST_SAMPLED)


Step = Callable[[Any, "Rows", Any, Any], tuple[Any, Any]]
"""From noise, some rows, their marks and what is given: sums over those rows, and arrays along them."""


class Rows(NamedTuple):
    """Standardised rows, along the last axis. Labels and members say how many of a row's count they hold."""

    y: Float[Any, "d n"]  # less γ₀ᵀx; a sweep draws the true values before it reads them
    x: Float[Any, "p n"]  # the covariates of the means
    design: Float[Any, "q #n"]  # the covariates of the weights, orthogonal; a single 1 if there are none
    present: Float[Any, " n"]  # each row's count, and 0 for those that pad data sets to a common size
    levels: Float[Any, "level n"]  # indicators of the categorical responses, and none for a blank
    counts: Counts
    averages: Averages
    tiling: Tiling | None = None
    whole: Float[Any, ""] | None = None  # the observations of the table that these rows are a part of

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
        averages = Averages(shares @ x, shares @ full, shares @ full**2, slopes.T)
        most = Counts(count_bound(counts.max()))
        return cls(np.nan_to_num(y).T, x.T, design.T, 1.0 * counts, 1.0 * levels.T, most, averages)

    def padded(self, n: int, with_design: bool, bound: int) -> "Rows":
        extra = (0, n - len(self.present))
        y, x, design = (np.pad(values, [(0, 0), extra], mode="edge") for values in self[:3])
        present, levels = np.pad(self.present, extra), np.pad(self.levels, [(0, 0), extra])
        design = design if with_design else self.design
        return Rows(y, x, design, present, levels, Counts(bound), self.averages)

    @property
    def n_observations(self) -> Float[Array, ""]:
        return self.present.sum() if self.whole is None else self.whole

    @property
    def by_row(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("y", "x", "present", "levels")}

    def take(self, index: Int[Array, " chosen"], present: Array | None = None) -> "Rows":
        """Some rows, with their own counts or with those given. This is for weights without covariates."""
        taken = self._replace(
            tiling=None,
            **{name: own[..., index] for name, own in jax.tree.map(jnp.asarray, self.by_row).items()},
        )
        taken = taken if present is None else taken._replace(present=present.astype(self.y.dtype))
        return tiles.as_type(taken, jnp.result_type(float)) if self.tiling else taken

    def scores(self, logits: Float[Array, "*stack q"]) -> Float[Array, "*stack #n"]:
        """The log weight of each component at each row, before normalising."""
        return combine(logits, self.design)

    def total(self, values: Float[Array, "*stack #n"]) -> Float[Array, "*stack"]:
        """The sum over the observations."""
        return (
            values[..., 0] * self.n_observations if values.shape[-1] == 1 else over_rows(values, self.present)
        )

    def add_up(self, values: Float[Array, "*stack n"]) -> Float[Array, "*stack"]:
        """The sum over the rows, of what holds their counts already."""
        return over_rows(values, jnp.ones_like(self.present))

    def some_of(self, noise: Noise, members: Float[Array, " n"], chance: Float[Array, " n"]) -> Array:
        """Each of the members, with its row's chance."""
        return binomial(noise, members, chance, self.counts.bound)

    def scan(
        self,
        step: Step,
        marks: Any = (),
        given: Any = (),
        noise: Noise | Words | None = None,
        precise: bool = False,
        into: Any = None,
    ) -> tuple[Any, Any]:
        """A step over all the rows, which a long table takes a tile at a time.

        Args:
            marks: Arrays along the rows.
            noise: A long table can also take words that were drawn from it, outside a branch.
            given: All other floats that the step reads. A tile works in the rows' own type unless `precise`.
            into: What the arrays along the rows hold where no tile is used. It is 0 by default.
        """
        if not self.tiling:
            return step(noise, self, marks, given)
        size, dtype = self.tiling.size, jnp.result_type(float) if precise else self.y.dtype
        key, given = noise.words() if isinstance(noise, Noise) else noise, tiles.as_type(given, dtype)

        def of_tile(first: Int[Array, ""]) -> tuple[Any, Any]:
            by_row, own = tiles.cut((self.by_row, marks), first, size)
            arguments = *tiles.as_type((self._replace(tiling=None, **by_row), own), dtype), given
            return (
                step(None, *arguments)
                if key is None
                else with_noise(step, key, first, *arguments, dtype=dtype)
            )

        return tiles.fold_tiles(of_tile, self.tiling.used, size, len(self.present), into)

    def first(self, used: Int[Array, ""]) -> "Rows":
        """Of a long table: a sample, which stands for itself alone."""
        present = jnp.where(jnp.arange(len(self.present), dtype=jnp.int32) < used, self.present, 0)
        whole = self.add_up(present).astype(float)
        return self.up_to(used)._replace(present=present, whole=whole)

    def up_to(self, used: Int[Array, ""] | int) -> "Rows":
        """Of a long table: the same rows, of which a pass takes only the tiles that hold the first ones."""
        assert self.tiling
        return self._replace(tiling=replace(self.tiling, used=jnp.asarray(used, jnp.int32)))

    def among(self, members: Float[Array, " n"]) -> "Rows":
        """Of a long table: these observations alone, moved to the front."""
        assert self.tiling
        size, (index, count) = self.tiling.size, tiles.chosen_first(members > 0)

        def of_tile(first: Int[Array, ""]) -> tuple[tuple[()], dict[str, Array]]:
            own, by_row = tiles.cut(index, first, size), self.by_row | {"present": members}
            return (), {name: jnp.take(values, own, -1, mode="clip") for name, values in by_row.items()}

        return self.up_to(count)._replace(**tiles.fold_tiles(of_tile, count, size, len(members))[1])

    def sample(self) -> "Rows":
        """Of a long table: its first rows, as a table of one tile."""
        assert self.tiling
        size = self.tiling.sample_size
        return self._replace(tiling=replace(self.tiling, size=size), **tiles.cut(self.by_row, 0, size))

    def lowest(self, values: Float[Array, " n"]) -> Int[Array, " chosen"]:
        """Of a long table cut into samples: for each place in one, the row with the lowest value there."""
        assert self.tiling
        size = self.tiling.sample_size
        by_sample = jnp.where(self.present > 0, values, jnp.inf).reshape(-1, size)
        return jax.lax.argmin(by_sample, 0, jnp.int32) * size + jnp.arange(size, dtype=jnp.int32)


def sampled_rows(data: Data) -> Data:
    """Without the rows that count 0. Each observation of a row that hides values needs its own."""
    if (data.counts == 1).all():
        return data
    hides = data._observed.is_hidden.any(axis=1)
    index = np.repeat(np.arange(data.n), np.where(hides, data.counts, data.counts > 0))
    return data._rows(index, np.where(hides, 1, data.counts)[index])
