"""The data as the sampler sees them. What carries a label is a unit, which is usually one row."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dppjax.data import View
from dppjax.numerics import tiles
from dppjax.numerics.binomial import binomial, count_bound
from dppjax.numerics.linalg import combine
from dppjax.numerics.noise import Noise, Words, with_noise
from dppjax.numerics.sums import over_rows
from dppjax.numerics.trees import pytree

T = TypeVar("T")
MOST_SAMPLED = 2**14  # units that shape a proposal. A GPU's tile may be the whole table.

Labels = Float[Array, "slot n"]  # how many of the unit's observations the slot holds


class Averages(NamedTuple):
    """Moments of the covariates over the units. They shape proposals, and play no part in the posterior."""

    x: Float[Any, " p"]
    design: Float[Any, " q"]
    design_square: Float[Any, " q"]
    design_slopes: Float[Any, "q p"]  # of each column's regression on x


@pytree
class Counts:
    bound: int = field(metadata={"static": True})  # no unit counts more


@pytree
class Tiling:
    """Units in tiles are in a random order, so that the first ones are a sample."""

    used: Int[Any, ""]  # units, from the first. The rest count 0, and so does the last.
    size: int = field(metadata={"static": True})  # of a tile
    is_long: bool = field(metadata={"static": True})  # if not, a small program matters more than a quick one

    @property
    def sample_size(self) -> int:
        return min(self.size, MOST_SAMPLED)


Step = Callable[[Any, "Units", Any, Any], tuple[Any, Any]]
"""From noise, some units, their marks and what is given: sums over those units, and arrays along them."""


class Units(NamedTuple):
    """Standardised, along the last axis. Labels and members say how many of a unit's count they hold."""

    y: Float[Any, "d n"]  # less γ₀ᵀx; a sweep draws the true values before it reads them
    x: Float[Any, "p n"]  # the covariates of the means
    design: Float[Any, "q #n"]  # the covariates of the weights, orthogonal; a single 1 if there are none
    present: Float[Any, " n"]  # each unit's count, and 0 for those that pad data sets to a common size
    features: dict[str, Float[Any, "feature n"]]  # by family, of those beside the normal one
    counts: Counts
    averages: Averages
    tiling: Tiling | None = None
    whole: Float[Any, ""] | None = None  # the observations of the table that these units are a part of

    @classmethod
    def of(
        cls,
        y: Float[np.ndarray, "n d"],
        x: Float[np.ndarray, "n p"],
        design: Float[np.ndarray, "#n q"],
        counts: Int[np.ndarray, " n"],
        features: dict[str, Float[np.ndarray, "n feature"]],
    ) -> "Units":
        shares, full = counts / counts.sum(), np.broadcast_to(design, (len(x), design.shape[1]))
        centred = [np.sqrt(shares)[:, None] * (columns - shares @ columns) for columns in (x, full)]
        slopes = np.linalg.lstsq(centred[0], centred[1])[0]
        averages = Averages(shares @ x, shares @ full, shares @ full**2, slopes.T)
        features = {name: 1.0 * own.T for name, own in features.items()}
        most = Counts(count_bound(counts.max()))
        return cls(np.nan_to_num(y).T, x.T, design.T, 1.0 * counts, features, most, averages)

    def padded(self, n: int, with_design: bool, bound: int) -> "Units":
        extra = (0, n - len(self.present))
        y, x, design = (np.pad(values, [(0, 0), extra], mode="edge") for values in self[:3])
        features = {name: np.pad(own, [(0, 0), extra]) for name, own in self.features.items()}
        design = design if with_design else self.design
        return Units(y, x, design, np.pad(self.present, extra), features, Counts(bound), self.averages)

    @property
    def n_observations(self) -> Float[Array, ""]:
        return self.present.sum() if self.whole is None else self.whole

    @property
    def is_long(self) -> bool:
        return self.tiling is not None and self.tiling.is_long

    @property
    def by_unit(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("y", "x", "present", "features")}

    def take(self, index: Int[Array, " chosen"], present: Array | None = None) -> "Units":
        """Some units, with their own counts or with those given. This is for weights without covariates."""
        taken = self._replace(
            tiling=None, **jax.tree.map(lambda own: jnp.asarray(own)[..., index], self.by_unit)
        )
        taken = taken if present is None else taken._replace(present=present.astype(self.y.dtype))
        return tiles.as_type(taken, jnp.result_type(float)) if self.tiling else taken

    def scores(self, logits: Float[Array, "*stack q"]) -> Float[Array, "*stack #n"]:
        """The log weight of each component at each unit, before normalising."""
        return combine(logits, self.design)

    def total(self, values: Float[Array, "*stack #n"]) -> Float[Array, "*stack"]:
        """The sum over the observations."""
        return (
            values[..., 0] * self.n_observations if values.shape[-1] == 1 else over_rows(values, self.present)
        )

    def add_up(self, values: Float[Array, "*stack n"]) -> Float[Array, "*stack"]:
        """The sum over the units, of what holds their counts already."""
        return over_rows(values, jnp.ones_like(self.present))

    def some_of(self, noise: Noise, members: Float[Array, " n"], chance: Float[Array, " n"]) -> Array:
        """Each of the members, with its unit's chance."""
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
        """A step over all the units, a tile at a time if there are tiles.

        Args:
            marks: Arrays along the units.
            noise: In tiles, it may be words that were drawn from it, outside a branch.
            given: All other floats that the step reads. A tile works in the units' own type unless `precise`.
            into: What the arrays along the units hold where no tile is used. It is 0 by default.
        """
        if not self.tiling:
            return step(noise, self, marks, given)
        size, dtype = self.tiling.size, jnp.result_type(float) if precise else self.y.dtype
        key, given = noise.words() if isinstance(noise, Noise) else noise, tiles.as_type(given, dtype)

        def of_tile(first: Int[Array, ""]) -> tuple[Any, Any]:
            by_unit, own = tiles.cut((self.by_unit, marks), first, size)
            arguments = *tiles.as_type((self._replace(tiling=None, **by_unit), own), dtype), given
            return (
                step(None, *arguments)
                if key is None
                else with_noise(step, key, first, *arguments, dtype=dtype)
            )

        return tiles.fold_tiles(of_tile, self.tiling.used, size, len(self.present), into)

    def first(self, used: Int[Array, ""]) -> "Units":
        """Of a long table: a sample, which stands for itself alone."""
        present = jnp.where(jnp.arange(len(self.present), dtype=jnp.int32) < used, self.present, 0)
        whole = self.add_up(present).astype(float)
        return self.up_to(used)._replace(present=present, whole=whole)

    def up_to(self, used: Int[Array, ""] | int) -> "Units":
        """In tiles: the same units, of which a pass takes only the tiles that hold the first ones."""
        assert self.tiling
        return self._replace(tiling=replace(self.tiling, used=jnp.asarray(used, jnp.int32)))

    def only_if(self, is_needed: Bool[Array, ""]) -> "Units":
        """For a pass whose results may go unused, whose tiles are then left out."""
        return self.up_to(jnp.where(is_needed, self.tiling.used, 0)) if self.tiling else self

    def narrowed(self, in_use: Bool[Array, " slot"], function: Callable[[int], T]) -> T:
        """`function(width)`, for a width that covers the slots in use. A long table takes a narrow one."""
        return tiles.narrowed(in_use, function) if self.is_long else function(len(in_use))

    def source(self, noise: Noise) -> Noise | Words:
        """What a pass may draw from within `narrowed`, whose branches cannot share out a block of noise."""
        return noise.words() if self.tiling else noise

    def rounded(self, values: T) -> T:
        """At the values that a tile sees."""
        return tiles.rounded(values, self.y.dtype) if self.tiling else values

    def among(self, members: Float[Array, " n"]) -> tuple["Units", Float[Array, " n"]]:
        """Units that hold these members, and the members there. In tiles they move to the front."""
        if not self.tiling:
            return self, members
        places, count = tiles.chosen_first(members > 0, self.tiling.used, size := self.tiling.size)

        def of_tile(first: Int[Array, ""]) -> tuple[tuple[()], dict[str, Array]]:
            own, by_unit = places(first), self.by_unit | {"present": members}
            return (), jax.tree.map(lambda values: jnp.take(values, own, -1, mode="clip"), by_unit)

        moved = self.up_to(count)._replace(**tiles.fold_tiles(of_tile, count, size, len(members))[1])
        return moved, moved.present

    def sample(self) -> "Units":
        """In tiles: the first units, as a table of one tile."""
        assert self.tiling
        size = self.tiling.sample_size
        return self._replace(tiling=replace(self.tiling, size=size), **tiles.cut(self.by_unit, 0, size))

    def lowest(self, values: Float[Array, " n"]) -> Int[Array, " chosen"]:
        """In tiles: for each place in a sample, the unit that has the lowest value there."""
        assert self.tiling
        size = self.tiling.sample_size
        return tiles.lowest(values, self.present, self.tiling.used, size)


def sampled_units(view: View) -> View:
    """Without the units that count 0. Each observation of a unit that hides values needs its own."""
    if (view.counts == 1).all():
        return view
    hides = view.observed.is_hidden.any(axis=1)
    index = np.repeat(np.arange(view.n), np.where(hides, view.counts, view.counts > 0))
    return view.take(index, np.where(hides, 1, view.counts)[index])
