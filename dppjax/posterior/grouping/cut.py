"""Where the tree of joins is cut, as a user states it."""

from typing import Any, NamedTuple

from dppjax import checks
from dppjax.errors import InputError
from dppjax.posterior.grouping.tree import SEPARATION

_MOST_SEPARATION = 20  # in standard deviations


class Cut(NamedTuple):
    separation: float = SEPARATION
    n: int | None = None

    @classmethod
    def of(cls, separation: Any, n: Any, n_name: str = "n_groups") -> "Cut":
        separation = checks.positive(
            "separation", separation, "It is in standard deviations: try 2.", below=_MOST_SEPARATION
        )
        if n is None:
            return cls(separation)
        if separation != SEPARATION:
            raise InputError(f"Pass {n_name} or separation, not both: each says where to cut the same tree.")
        return cls(n=checks.whole_number(n_name, n, minimum=1))
