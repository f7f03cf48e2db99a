"""One data set under one model, ready to sample."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from dppjax.data import View
from dppjax.engine.size import Size
from dppjax.model.model import Model
from dppjax.numerics.tiles import as_type
from dppjax.parts.build import build_target
from dppjax.parts.state import Scales
from dppjax.parts.target import Target
from dppjax.parts.units import Counts, Tiling


class Problem(NamedTuple):
    view: View
    model: Model  # every default is filled in
    target: Target
    scales: Scales

    @classmethod
    def of(cls, view: View, model: Model, dtype: str) -> "Problem":
        target, scales = build_target(model, view, dtype)
        log_rest = view.counts @ view.log_rest
        return cls(view, model, target, scales._replace(log_jacobian=scales.log_jacobian + log_rest))

    @property
    def size(self) -> Size:
        return Size.of(self.model, self.view, self.target)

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

    def of_units(self, index: Int[np.ndarray, " chosen"]) -> "Problem":
        """With one observation from each of these rows of the target. Its priors, units and `data` stay."""
        target = _taken(self.target, index)
        return self._replace(
            target=target._replace(
                units=target.units._replace(present=np.ones_like(target.units.present), counts=Counts(1))
            )
        )

    def padded(self, size: Size) -> Target:
        target, n = self.target, len(self.target.units.present)
        if size.tile:
            target = _taken(target, np.random.default_rng(0).permutation(n))
            target = _in_float64(target) if size.is_long else target
        units = target.units.padded(size.room, size.q > 0, size.count_bound)
        if size.tile:
            whole = units.present.sum(dtype=target.dtype)
            units = units._replace(tiling=Tiling(np.int32(n), size.tile, size.is_long), whole=whole)
        return target._replace(units=units, observation=target.observation.padded(size.room, size.hidden))


def _in_float64(target: Target) -> Target:
    """All but the rows. A term that every row shares is multiplied by their number, with its rounding."""
    units, observation = target.units, target.observation
    bare = target._replace(units=units._replace(**dict.fromkeys(units.by_unit)), observation=None)  # type: ignore[arg-type]
    wide = as_type(bare, np.float64)
    return wide._replace(units=wide.units._replace(**units.by_unit), observation=observation)


def _taken(target: Target, index: Int[np.ndarray, " chosen"]) -> Target:
    units, observation = target.units, target.observation
    along = units.by_unit | ({"design": units.design} if units.design.shape[1] > 1 else {})
    of_units, seen = jax.tree.map(lambda own: own[..., index], (along, observation.by_unit))
    return target._replace(units=units._replace(**of_units), observation=observation.with_units(seen))
