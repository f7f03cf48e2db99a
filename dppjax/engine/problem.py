"""One data set under one model, ready to sample."""

from typing import Any, NamedTuple

import jax
import numpy as np

from dppjax.data import Data
from dppjax.engine.size import Size
from dppjax.model.model import Model
from dppjax.numerics.tiles import as_type
from dppjax.parts.build import build_target
from dppjax.parts.rows import Tiling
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
        leaves, structure = jax.tree.flatten((target.locations, target.family, target.weights))
        return (
            structure,
            *(leaf.shape for leaf in leaves),
            type(target.observation),
            size.q,
            size.count_bound > 1,
            size.tile,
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
    rows, observation = target.rows, target.observation
    order = np.random.default_rng(0).permutation(len(rows.present))
    of_rows, seen = jax.tree.map(lambda own: own[..., order], (rows.by_row, observation.by_row))
    bare = target._replace(rows=rows._replace(**dict.fromkeys(of_rows)), observation=None)  # type: ignore[arg-type]
    wide = as_type(bare, np.float64)
    return wide._replace(rows=wide.rows._replace(**of_rows), observation=observation.with_rows(seen))
