"""What the plots share: colours, axes, labels, and the choice of rows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from dppjax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK = "#1f3a5f"
GREY = "#8a929c"
PALE = "#dfdfdc"
BAND = "#3d8fd9"
# Okabe and Ito's colours, which colour-blind readers can tell apart, then three more.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#7a4fa3", "#8c6d31", "#b5b800")
# For curves that must not be mistaken for groups.
SEQUENCE = ("#1a1040", "#8c2981", "#f0605d", "#b3a06b")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def cluster_colours(sizes: Int[np.ndarray, " cluster"]) -> list[str]:
    """By label, so that it has one colour in every plot. With too many, the small ones are grey.

    A large one whose label has no colour takes that of a small one.
    """
    largest = np.sort(np.argsort(-sizes, kind="stable")[: len(COLOURS)])
    spare = (own for label, own in enumerate(COLOURS) if label not in largest)
    chosen = {label: COLOURS[label] if label < len(COLOURS) else next(spare) for label in largest}
    return [chosen.get(label, GREY) for label in range(len(sizes))]


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """The given axes or new ones, without the top and right of their frame."""
    from matplotlib.axes import Axes

    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes or None, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: object) -> str:
    """Text that Matplotlib prints as it is, where it would read a formula between two dollar signs."""
    return str(text).replace("$", r"\$")


def label(ax: Axes, title: str = "", x: str = "", y: str = "") -> None:
    ax.set_title(plain(title), loc="left", fontsize="medium", fontweight="bold")
    ax.set_xlabel(plain(x))
    ax.set_ylabel(plain(y))


def legend(ax: Axes, **options: Any) -> None:
    defaults = {"fontsize": "small", "title_fontsize": "small", "edgecolor": "none", "loc": "best"}
    ax.legend(**(defaults | options))


def clear_legend(ax: Axes) -> None:
    """Lengthen the horizontal axis, so that a legend at its right end covers nothing."""
    legend, (left, right) = ax.get_legend(), ax.get_xlim()
    assert legend is not None
    share = min(legend.get_window_extent().width / ax.get_window_extent().width + 0.02, 0.5)
    ax.set_xlim(left, left + (right - left) / (1 - share))


def name_ticks(ax: Axes, names: Iterable[object]) -> None:
    """Put names at 0, 1, ... along the horizontal axis, slanted if level ones would run together."""
    texts = list(map(plain, names))
    ax.set_xticks(range(len(texts)), texts)
    labels, step = ax.get_xticklabels(), ax.get_window_extent().width / np.ptp(ax.get_xlim())
    sizes = np.array([own.get_window_extent().size for own in labels])
    if sizes[:, 0].max() > 0.9 * step:
        slanted = {"rotation": 40, "horizontalalignment": "right", "rotation_mode": "anchor"}
        for own in labels:
            own.set(**(slanted if step > 1.6 * sizes[:, 1].max() else {"rotation": 90}))


def shade(ax: Axes, grid: Any, lower: Any, upper: Any, colour: str, label: str | None = None) -> None:
    ax.fill_between(grid, lower, upper, color=colour, alpha=0.25, linewidth=0, label=label)


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def sample_rows(labels: Int[np.ndarray, " row"], most: int) -> Int[np.ndarray, " chosen"]:
    """About `most` rows at random, always the same ones, with at least one from each cluster."""
    if len(labels) <= most:
        return np.arange(len(labels))
    chosen = np.random.default_rng(0).choice(len(labels), most, replace=False)
    return np.union1d(chosen, np.unique(labels, return_index=True)[1])


def sample_note(shown: int, total: int) -> str:
    return f" ({shown:,} of {total:,} rows)" if shown < total else ""
