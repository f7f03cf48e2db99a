"""Plots of the DPP that places the components: its spectral density and its pair correlation."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from dppjax import style
from dppjax.dpp import Spectral
from dppjax.errors import InputError
from dppjax.model.model import repulsion_of
from dppjax.numerics.sorting import spread
from dppjax.posterior.answers import Answers
from dppjax.posterior.arguments import Column, position

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 200
_POINTS = 201


def spectrum(answers: Answers, *, ax: Axes | None = None) -> Axes:
    """The spectral density φ, with a 90% band if ρ or ν is random."""
    process = _process(answers)
    # The axis ends where every curve has all but vanished.
    search = np.geomspace(0.5, 500, 61)
    tails = _curves(answers, process.phi, np.append(0, search))
    visible = (tails[:, 1:] > 0.01 * tails[:, :1]).any(axis=0)
    radii = np.linspace(0, 1.2 * search[visible].max(initial=1.0), _POINTS)

    ax = style.axes(ax)
    _draw(ax, radii, _curves(answers, process.phi, radii))
    style.label(ax, "Spectral density", "frequency (cycles per window)", "φ")
    return ax


def pair_correlation(answers: Answers, column: Column = 0, *, ax: Axes | None = None) -> Axes:
    """How common two locations are at each distance, where 1 is as common as without repulsion.

    Args:
        column: The response, or the factor, along which distance is measured.
    """
    process, names = _process(answers), answers.run.view.y_names
    index = position(column, names, "column")
    low, high = np.broadcast_to(answers.run.model.window, (len(names), 2))[index]
    distances = np.linspace(0, 0.5, _POINTS)  # the window is periodic, so no two points are further apart

    ax = style.axes(ax)
    ax.axhline(1, color=style.GREY, linewidth=0.8, linestyle="--")
    _draw(ax, distances * (high - low), _curves(answers, process.pair_correlation, distances))
    style.label(
        ax, "Pair correlation", f"distance between locations ({names[index]})", "g (1 is no repulsion)"
    )
    return ax


def _process(answers: Answers) -> Spectral:
    if (process := repulsion_of(answers.run.model)) is None:
        raise InputError(
            "This fit has independent locations, so it has no spectral density or repulsion to plot. "
            "Fit a model with locations=PowerExponential() for that."
        )
    return process


def _curves(
    answers: Answers, function: Callable[..., Any], grid: Float[np.ndarray, " point"]
) -> Float[np.ndarray, "draw point"]:
    """A function of the process under some draws of (ρ, ν), or just once if both are fixed."""
    random = {
        name: values.ravel()
        for name, values in answers.run.draws.hyperparameters.items()
        if name in ("rho", "nu") and _is_random(getattr(answers.run.model.locations, name, None))
    }
    index = spread(answers.run.draws.n_components.size, _DRAWS if random else 1)
    return np.array(
        [
            function(grid, d=answers.n_located, **{name: float(v[i]) for name, v in random.items()})
            for i in index
        ]
    )


def _is_random(prior: object) -> bool:
    return prior is not None and not np.isscalar(prior)


def _draw(ax: Axes, grid: Float[np.ndarray, " point"], curves: Float[np.ndarray, "draw point"]) -> None:
    ax.plot(grid, curves.mean(axis=0), color=style.INK, label="posterior mean")
    if len(curves) > 1:
        lower, upper = np.quantile(curves, [0.05, 0.95], axis=0)
        ax.fill_between(grid, lower, upper, color=style.BAND, alpha=0.25, linewidth=0, label="90% band")
        style.legend(ax)
    ax.set_xlim(grid[0], grid[-1])
    ax.set_ylim(bottom=0)
