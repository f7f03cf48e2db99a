"""One data set under one model, ready to sample."""

from typing import Any, NamedTuple

import jax

from dppjax.data import Data
from dppjax.engine.budget import Size
from dppjax.model.model import Model
from dppjax.parts.build import build_target
from dppjax.parts.target import Target
from dppjax.parts.units import Units


class Problem(NamedTuple):
    data: Data
    model: Model  # every default is filled in
    target: Target
    units: Units

    @classmethod
    def of(cls, data: Data, model: Model, dtype: str) -> "Problem":
        return cls(data, model, *build_target(model, data, dtype))

    @property
    def size(self) -> Size:
        return Size.of(self.model, self.data, self.target)

    @property
    def kind(self) -> Any:
        """The same for problems that can share a program: those alike in all but their numbers and length."""
        target, size = self.target, self.size
        leaves, structure = jax.tree.flatten((target.locations, target.family, target.weights))
        return structure, *(leaf.shape for leaf in leaves), type(target.observation), size.q, size.tier > 1

    def padded(self, size: Size) -> Target:
        rows = self.target.rows.padded(size.n, size.q > 0, size.tier)
        return self.target._replace(
            rows=rows, observation=self.target.observation.padded(size.n, size.hidden)
        )
