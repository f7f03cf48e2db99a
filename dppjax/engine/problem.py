"""One data set under one model, ready to sample."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from dppjax.data import Data
from dppjax.engine.size import Size
from dppjax.model.model import Model
from dppjax.numerics.tiles import as_type
from dppjax.parts.build import build_target
from dppjax.parts.rows import Counts, Tiling
from dppjax.parts.target import Target
from dppjax.parts.units import Units


class Problem(NamedTuple):
    data: Data
    model: Model  # every default is filled in
    target: Target
    units: Units

    @classmethod
    def of(cls, data: Data, model: Model, dtype: str) -> "Problem":
        target, units = build_target(model, data, dtype)
        log_rest = data.counts @ data._log_rest
        return cls(data, model, target, units._replace(log_jacobian=units.log_jacobian + log_rest))

    @property
    def size(self) -> Size:
        return Size.of(self.model, self.data, self.target)

    @property
    def kind(self) -> Any:
        """The same for problems that can share a program: those alike in all but their numbers and length."""
        target, size = self.target, self.size
        leaves, structure = jax.tree.flatten((target.locations, target.family, target.weights, target.stated))
        return (
            structure,
            *(leaf.shape for leaf in leaves),
            type(target.observation),
            size.q,
            size.count_bound > 1,
            size.tile,
        )

    def of_rows(self, index: Int[np.ndarray, " chosen"]) -> "Problem":
        """With one observation from each of these rows of the target. Its priors, units and `data` stay."""
        target = _taken(self.target, index)
        return self._replace(
            target=target._replace(
                rows=target.rows._replace(present=np.ones_like(target.rows.present), counts=Counts(1))
            )
        )

    def padded(self, size: Size) -> Target:
        target = _in_tiles(self.target) if size.tile else self.target
        rows = target.rows.padded(size.room, size.q > 0, size.count_bound)
        if size.tile:
            rows = rows._replace(tiling=Tiling(np.int32(len(target.rows.present)), size.tile))
        return target._replace(rows=rows, observation=target.observation.padded(size.room, size.hidden))


def _in_tiles(target: Target) -> Target:
    """With the rows in a random order, and all else in float64.

    A term that every row shares is multiplied by their number, and so is its rounding error.
    """
    target = _taken(target, np.random.default_rng(0).permutation(len(target.rows.present)))
    rows, observation = target.rows, target.observation
    bare = target._replace(rows=rows._replace(**dict.fromkeys(rows.by_row)), observation=None)  # type: ignore[arg-type]
    wide = as_type(bare, np.float64)
    return wide._replace(rows=wide.rows._replace(**rows.by_row), observation=observation)


def _taken(target: Target, index: Int[np.ndarray, " chosen"]) -> Target:
    rows, observation = target.rows, target.observation
    along = rows.by_row | ({"design": rows.design} if rows.design.shape[1] > 1 else {})
    of_rows, seen = jax.tree.map(lambda own: own[..., index], (along, observation.by_row))
    return target._replace(rows=rows._replace(**of_rows), observation=observation.with_rows(seen))
