"""Cholesky's factors of many small matrices that lie on the first two axes, for NumPy and JAX alike."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Vector = Float[Any, "size *stack"]


class Cholesky(NamedTuple):
    lines: list[Float[Any, "rest *#stack"]]  # line j holds column j of L, from its diagonal down

    @classmethod
    def of(
        cls, matrix: Float[Any, "size size *#stack"], used: Bool[Any, "size *#stack"], xp: Any
    ) -> "Cholesky":
        """The rows and columns that are not `used` are the identity's."""
        identity = np.eye(len(used), dtype=matrix.dtype).reshape(len(used), len(used), *[1] * (used.ndim - 1))
        table, lines = xp.where(used[:, None] & used[None], matrix, identity), []
        for _ in range(len(used)):
            lines.append(line := table[0] / xp.sqrt(xp.maximum(table[0, :1], 1e-30)))
            table = table[1:, 1:] - line[1:, None] * line[None, 1:]
        return cls(lines)

    def transposed(self, xp: Any) -> Float[Any, "size size *#stack"]:
        return xp.stack(
            [xp.pad(line, [(j, 0)] + [(0, 0)] * (line.ndim - 1)) for j, line in enumerate(self.lines)]
        )

    def log_det(self, xp: Any) -> Float[Any, "*#stack"]:
        """Of L."""
        return sum(xp.log(line[0]) for line in self.lines)

    def solve(self, vector: Vector) -> list[Float[Any, "*stack"]]:
        """L⁻¹ vector."""
        found = []
        for line in self.lines:
            found.append(vector[0] / line[0])
            vector = vector[1:] - line[1:] * found[-1]
        return found

    def solve_transposed(self, vector: Any) -> list[Float[Any, "*stack"]]:
        """L⁻ᵀ vector."""
        found: list[Any] = []
        for j, line in reversed(list(enumerate(self.lines))):
            found.insert(0, (vector[j] - dot(line[1:], found)) / line[0])
        return found


def dot(first: Any, second: list[Any]) -> Any:
    """Along the first axis, written out."""
    return sum(first[j] * value for j, value in enumerate(second))
