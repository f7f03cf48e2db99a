"""The standard normal and Student densities, by a point's squared distance. For NumPy and JAX alike.

`size` is the number of dimensions, and `df` is None for the normal law.
"""

import math
from typing import Any

_SHIFT = 8  # from there on, three terms of Stirling's series are within 1e-9


def log_kernel(squares: Any, size: Any, df: Any, xp: Any) -> Any:
    """The log density, less the log determinant of the whitener."""
    return log_peak(size, df, xp) - log_fall(squares, size, df, xp)


def log_peak(size: Any, df: Any, xp: Any) -> Any:
    normal = -size * math.log(2 * math.pi) / 2
    return normal if df is None else normal + _log_gamma_excess(df / 2, size / 2, xp)


def log_fall(squares: Any, size: Any, df: Any, xp: Any) -> Any:
    """How far below its peak the log density is."""
    return squares / 2 if df is None else (df + size) / 2 * xp.log1p(squares / df)


def variance_factor(df: Any, xp: Any) -> Any:
    """The variance over the squared scale. Where it is infinite, the scale stands for the spread."""
    return 1.0 if df is None else xp.where(df > 2, df, 1) / xp.where(df > 2, df - 2, 1)


def _log_gamma_excess(low: Any, gap: Any, xp: Any) -> Any:
    """log Γ(low + gap) / Γ(low) low^gap. Every row adds it, so it must not be a difference of large terms."""

    def series(value: Any) -> Any:
        return (1 / 12 - (1 / 360 - 1 / (1260 * value**2)) / value**2) / value

    shifted = low + _SHIFT
    steps = math.prod(1 + gap / (low + step) for step in range(_SHIFT))
    stirling = (shifted + gap - 0.5) * xp.log1p(gap / shifted) - gap + gap * xp.log1p(_SHIFT / low)
    return stirling + series(shifted + gap) - series(shifted) - xp.log(steps)
