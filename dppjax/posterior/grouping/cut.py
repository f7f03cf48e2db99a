"""Which groups a user asks for."""

from typing import Any, NamedTuple

from dppjax import checks
from dppjax.errors import InputError

SEPARATION = 1.5  # in standard deviations. Two equal normals so near differ from one by 0.001 a row.
_MOST_SEPARATION = 20
_FEWEST_ROWS = 10


class Cut(NamedTuple):
    separation: float = SEPARATION
    n: int | None = None
    sample_size: int | None = None

    @classmethod
    def of(cls, separation: Any, n: Any, sample_size: Any = None, n_name: str = "n_groups") -> "Cut":
        separation = checks.positive(
            "separation", separation, "It is in standard deviations: try 3.", below=_MOST_SEPARATION
        )
        if sample_size is not None:
            hint = "It is the number of rows that each fit sees: try 200, or leave it out."
            sample_size = checks.whole_number("sample_size", sample_size, minimum=_FEWEST_ROWS, hint=hint)
        if n is None:
            return cls(separation, None, sample_size)
        if separation != SEPARATION:
            raise InputError(f"Pass {n_name} or separation, not both: each says how many groups to keep.")
        return cls(SEPARATION, checks.whole_number(n_name, n, minimum=1), sample_size)

    @property
    def options(self) -> dict[str, Any]:
        """As `Fit.summary` and the plots take them."""
        return {"separation": self.separation, "n_groups": self.n, "sample_size": self.sample_size}
