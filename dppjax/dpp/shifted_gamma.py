"""The prior of a power exponential density's intensity."""

import math
from dataclasses import dataclass

from dppjax import checks
from dppjax.errors import InputError

MAX_RHO = 10_000


@dataclass(frozen=True)
class ShiftedGamma:
    """The prior ρ = M(s, ε, ν) + Gamma(shape, rate) of a `PowerExponential`'s intensity.

        M = 4 c Γ(1/ν + 1) / log(c / ε)^(1/ν)

    where c = s^d is the peak of φ. At d = 1, M is the least ρ with φ(2) ≥ ε, which keeps C away from
    singular. By default M = 1.17.
    """

    shape: float = 1.0
    rate: float = 1.0
    epsilon: float = 0.05

    def __post_init__(self) -> None:
        for name, below in (("shape", math.inf), ("rate", math.inf), ("epsilon", 1)):
            remedy = "The default is ShiftedGamma(shape=1, rate=1, epsilon=0.05)."
            object.__setattr__(self, name, checks.positive(name, getattr(self, name), remedy, below))
        if max(self.shape, 1) / self.rate >= MAX_RHO:
            raise InputError(
                f"`shape` = {self.shape:g} and `rate` = {self.rate:g} spread rho, the expected number of "
                f"points, past the limit of {MAX_RHO:,}. Raise `rate`."
            )
