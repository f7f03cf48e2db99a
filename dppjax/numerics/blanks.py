"""The normal law of a row's blank cells given its others, for NumPy and JAX alike.

Let P be the precision, r the row's residual with 0 in the blank cells M, and g = Pr. With P_MM = LLᵀ, the
blanks' residuals are N(-P_MM⁻¹ g_M, P_MM⁻¹). So the work follows the number of blanks, not of columns.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


def blank_columns(blank: Bool[np.ndarray, "n d"]) -> Int[np.ndarray, "most n"]:
    """Each row's blank columns, and then -1."""
    order = np.argsort(~blank, axis=1, kind="stable")[:, : blank.sum(axis=1).max(initial=0)]
    return np.where(np.take_along_axis(blank, order, 1), order, -1).T.astype(np.int32)


class Blanks(NamedTuple):
    lines: list[Float[Any, "rest *stack"]]  # line j holds column j of L from its diagonal, and then (L⁻¹g)_j

    @classmethod
    def of(
        cls,
        precision: Float[Any, "most most *stack"],
        pull: Float[Any, "most *stack"],
        used: Bool[Any, "most *#stack"],
        xp: Any,
    ) -> "Blanks":
        """From P_MM and g_M. An entry that is not `used` counts for nothing."""
        idle = np.eye(len(pull), dtype=pull.dtype).reshape(len(pull), len(pull), *[1] * (pull.ndim - 1))
        precision = xp.where(used[:, None] & used[None], precision, 2 * math.pi * idle)
        table, lines = xp.concatenate([precision, xp.where(used, pull, 0)[:, None]], 1), []
        for _ in range(len(pull)):
            lines.append(line := table[0] * xp.maximum(table[0, :1], 1e-30) ** -0.5)
            table = table[1:, 1:] - line[1:-1, None] * line[None, 1:]
        return cls(lines)

    def log_integral(self, xp: Any) -> Float[Any, "*stack"]:
        """The log density of the other cells, less that of the row with its blanks at the mean."""
        return sum(line[-1] ** 2 / 2 - xp.log(line[0] / math.sqrt(2 * math.pi)) for line in self.lines)

    def residuals(self, normals: Any) -> list[Float[Any, "*stack"]]:
        """L⁻ᵀ(normals - L⁻¹g): a draw, or with zeros the mean."""
        found: list[Any] = []
        for j, line in reversed(list(enumerate(self.lines))):
            later = sum(line[1 + i] * value for i, value in enumerate(found))
            found.insert(0, (normals[j] - line[-1] - later) / line[0])
        return found
