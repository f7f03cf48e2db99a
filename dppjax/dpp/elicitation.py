"""The power exponential prior whose K has a stated mean and standard deviation.

A fixed ρ gives K some spread of its own. A random ρ adds to it, and stronger repulsion takes from it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from dppjax.dpp import counts, lattice, theta
from dppjax.dpp.shifted_gamma import MAX_RHO, ShiftedGamma
from dppjax.errors import InputError

# The relative error that is allowed in the standard deviation. The mean is met far more closely.
TOLERANCE = 1e-4
# The gamma law's shapes, from nearly a fixed ρ to where half of its mass is below a hundredth of its mean.
SHAPES = (1e8, 100, 10, 3, 1, 0.3, 0.1)
# The path of (peak, ν) along which repulsion grows. The peak goes first, since ν = 2 needs no grid.
CORNERS = ((0.5, 2), (0.9, 2), (0.9, 20), (0.999, 100))
GRIDLESS_CORNERS = ((0.5, 2), (theta.MAX_PEAK - 1e-9, 2))  # the margin is for the rounding of s^d
SMALLEST_RHO = 1e-80  # at which only frequency 0 is left, for any ν and d that matter


def match_moments(
    density: Any, mean: float, sd: float | None, d: int, nonempty: bool, may_set_nu: bool
) -> Any:
    """`density`, a `PowerExponential`, with another ρ; and if K must vary less, another `s` and perhaps ν."""

    def moments(prior: Any) -> tuple[float, float]:
        return counts.count_moments(prior._mixture(d), nonempty)

    def with_mean(at: Callable[[float], Any], guess: float, most: float) -> Any:
        """`at(x)` for the x below `most` that gives the mean, which grows with x."""
        if mean <= (least := moments(at(SMALLEST_RHO))[0]) * (1 + 1e-12):
            raise InputError(f"The mean of K must be above {least:.4g} for such a prior. Raise it.")
        high = min(guess, most)
        while (reached := moments(at(high))[0]) < mean:
            if high == most:
                raise InputError(
                    f"A mean of {mean:g} is more than this grid can give ({reached:.4g}). Lower it, or raise "
                    f"`n_frequencies`."
                )
            high = min(2 * high, most)
        ends = math.log(SMALLEST_RHO), math.log(high) + 1e-12
        return at(math.exp(_root(lambda log: moments(at(math.exp(log)))[0] - mean, *ends)))

    def fixed(prior: Any) -> Any:
        return with_mean(lambda rho: replace(prior, rho=rho), mean, MAX_RHO - 1)

    def random(log_shape: float) -> Any:
        shape = math.exp(log_shape)
        return with_mean(
            lambda excess: replace(density, rho=ShiftedGamma(shape, shape / excess)),
            mean,
            (MAX_RHO - 1) * min(shape, 1),
        )

    def repelling(place: float) -> Any:
        can_use_grid = d == 1 or (may_set_nu and d in lattice.DEFAULT_FREQUENCIES)
        corners = CORNERS if can_use_grid else GRIDLESS_CORNERS
        peak, nu = (
            np.interp(place, np.linspace(0, 1, len(corners)), own) for own in zip(*corners, strict=True)
        )
        return fixed(replace(density, s=density.s or peak ** (1 / d), nu=nu if may_set_nu else density.nu))

    plain = fixed(density)
    natural = moments(plain)[1]
    if sd is None or abs(natural / sd - 1) < TOLERANCE:
        return plain
    path: Callable[[float], Any]
    if sd > natural:
        path, places = random, np.log(SHAPES)
        if mean <= (least := moments(replace(density, rho=ShiftedGamma(1, 1 / SMALLEST_RHO)))[0]):
            raise InputError(
                f"With a mean of {mean:g}, the sd of K can be at most {_rounded(natural, math.floor)}: more "
                f"needs a random rho, whose mean of K is above {least:.4g}. Lower it, or raise the mean."
            )
    else:
        path, places = repelling, np.linspace(0, 1, len(CORNERS))

    def gap(place: float) -> float:
        return moments(path(place))[1] - sd

    gaps = [gap(places[0])]
    for before, after in pairwise(places):
        gaps.append(gap(after))
        if gaps[-2] * gaps[-1] <= 0:
            found = path(_root(gap, before, after))
            if abs(moments(found)[1] / sd - 1) < TOLERANCE:
                return found
    # The path can jump over the goal: from a fixed ρ to a random one, or from the lattice to a grid.
    if min(gaps) < 0 < max(gaps) or (natural - sd) * gaps[0] < 0:
        raise InputError(f"No prior on this grid gives K an sd of {sd:g}. Raise `n_frequencies`.")
    most, least_sd = _rounded(sd + max(gaps), math.floor), _rounded(sd + min(gaps), math.ceil)
    if sd > natural:
        raise InputError(
            f"With a mean of {mean:g}, the sd of K can be at most {most}. Lower it, or raise the mean."
        )
    raise InputError(
        f"With a mean of {mean:g}, the sd of K must be at least {least_sd}. Raise it"
        + ("." if may_set_nu and density.s is None else ", or leave `nu` and `s` to be chosen.")
    )


def _rounded(limit: float, inward: Callable[[float], int]) -> str:
    """To three decimals, on the side that is allowed."""
    return f"{inward(1000 * limit) / 1000:g}"


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    return scipy.optimize.brentq(function, low, high, xtol=1e-10)
