"""Plots of the clustering: rows by cluster, and the co-clustering matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dppjax.errors import InputError
from dppjax.posterior.answers import Answers
from dppjax.posterior.arguments import Column, position
from dppjax.posterior.clustering.clusters import level_names
from dppjax.posterior.clustering.search import Loss
from dppjax.report.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 4000
_MATRIX_ROWS = 300


class Labelling(NamedTuple):
    labels: Int[np.ndarray, " row"]
    certainty: Float[np.ndarray, " row"]
    noun: str

    @classmethod
    def of(cls, answers: Answers, loss: Loss | None) -> Labelling:
        """The clusters under a loss, or with none the groups."""
        if loss is None:
            groups, kept = answers.groups(), answers.data.kept
            return cls(groups.labels[kept], groups.certainty[kept], "group")
        return cls(answers.clusterings.best(loss).labels, answers.clusterings.best(loss).certainty, "cluster")


def best_columns(answers: Answers) -> list[int]:
    """The numeric responses, in order of how well they tell the groups apart."""
    d = answers.data.d
    return [int(j) for j in answers.groups()._best_columns if j < d] if d > 1 else [0]


def covariate_position(answers: Answers, covariate: Column | None) -> int:
    """By default, that of the first that the model uses."""
    first = min(sum(answers.run.model._covariates(answers.data), ()), default=0)
    return position(first if covariate is None else covariate, answers.data.x_names, "covariate")


def at_medians(x: Float[np.ndarray, "row covariate"], varied: int, values: np.ndarray) -> np.ndarray:
    """Rows with these values of one covariate. The medians occur in the data, so an indicator is 0 or 1."""
    rows = np.tile(np.quantile(x, 0.5, axis=0, method="lower"), (len(values), 1))
    rows[:, varied] = values
    return rows


def clusters(
    answers: Answers,
    horizontal: Column | None = None,
    vertical: Column | None = None,
    *,
    loss: Loss | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The rows, coloured by group and fainter where that is less certain.

    Args:
        horizontal, vertical: Each a response, a covariate or "certainty". The default is the response over
            the first covariate; without covariates, the two responses that best tell the groups apart, or
            certainty over the only one.
        loss: To show the clusters of `partition(loss)` instead.
    """
    data = answers.data
    names = [*data.y_names, *data.x_names, "certainty"]
    best = [*best_columns(answers), 1]
    across, up = (data.d, best[0]) if data.x_names else sorted(best[:2])
    if horizontal is not None:
        across = position(horizontal, names, "horizontal")
    if vertical is not None:
        up = position(vertical, names, "vertical")
    if across == up and (horizontal is None or vertical is None):
        other = 0 if up else 1
        across, up = (other, up) if horizontal is None else (across, other)

    labels, certainty, noun = Labelling.of(answers, loss)
    columns = [*data.response.T, *data.x.T, certainty]
    ax = style.axes(ax)
    shown = scatter(ax, columns[across], columns[up], labels, certainty)
    style.label(ax, f"{noun.title()}s" + style.sample_note(shown, data.n), names[across], names[up])
    cluster_legend(ax, labels, noun)
    return ax


def scatter(
    ax: Axes,
    across: Float[np.ndarray, " row"],
    up: Float[np.ndarray, " row"],
    labels: Int[np.ndarray, " row"],
    certainty: Float[np.ndarray, " row"],
    scale: float = 1.0,
) -> int:
    """Draw the rows, or a sample if they are many, and return how many were drawn."""
    from matplotlib.colors import to_rgba_array

    rows = style.sample_rows(labels, _POINTS)
    colours = to_rgba_array(style.cluster_colours(labels))[labels[rows]]
    colours[:, 3] = 0.25 + 0.65 * certainty[rows] ** 2
    size = scale * np.clip(5000 / len(rows), 5, 26)
    ax.scatter(across[rows], up[rows], s=size, c=colours, linewidths=0, zorder=2)
    return len(rows)


def cluster_legend(ax: Axes, labels: Int[np.ndarray, " row"], noun: str, **options: object) -> None:
    """Name the largest clusters, with their sizes."""
    from matplotlib.lines import Line2D

    sizes, colours = np.bincount(labels), style.cluster_colours(labels)
    largest = [k for k, colour in enumerate(colours) if colour != style.GREY]
    handles = [
        Line2D([], [], marker="o", linestyle="", color=colours[k], label=f"{k} ({sizes[k]:,})")
        for k in largest
    ]
    title = f"{noun} (rows)" if len(largest) == len(sizes) else f"largest {noun}s (rows)"
    style.legend(ax, handles=handles, title=title, ncols=1 + (len(handles) > 5), handletextpad=0.1, **options)


def coclustering(answers: Answers, *, loss: Loss | None = None, ax: Axes | None = None) -> Axes:
    """The probability that two rows share a component, with rows sorted by group and then by response."""
    from matplotlib.patches import Rectangle

    data, (labels, _, noun) = answers.data, Labelling.of(answers, loss)
    rows = style.sample_rows(labels, _MATRIX_ROWS)
    rows = rows[np.lexsort((data.response[rows, 0], labels[rows]))]
    matrix = answers.clusterings.coclustering(np.flatnonzero(data.kept)[rows])

    ax = style.axes(ax, (5.4, 4.4))
    extent = (0, len(rows), 0, len(rows))
    image = ax.imshow(
        matrix, cmap="Blues", vmin=0, vmax=1, origin="lower", extent=extent, interpolation="none"
    )
    sizes = np.bincount(labels[rows])
    starts, depth = sizes.cumsum() - sizes, 0.025 * len(rows)
    for start, size, colour in zip(starts, sizes, style.cluster_colours(labels), strict=True):
        # A strip of the cluster's colour along both edges ties the blocks to the other plots.
        for corner, wide, high in [
            ((start, -1.3 * depth), size, depth),
            ((-1.3 * depth, start), depth, size),
        ]:
            ax.add_patch(Rectangle(corner, wide, high, color=colour, linewidth=0, clip_on=False))
    roomy = np.flatnonzero(sizes >= 0.03 * len(rows))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks((starts + sizes / 2)[roomy], [str(k) for k in roomy])
    ax.tick_params(length=0, pad=11)
    ax.spines[:].set(visible=True, color=style.PALE)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.04, 1)), label="P(same component)")
    bar.outline.set_visible(False)
    style.label(ax, "Co-clustering" + style.sample_note(len(rows), data.n), f"rows, by {noun}")
    return ax


def categories(answers: Answers, *, ax: Axes | None = None) -> Axes:
    """Each group's share of every level of the categorical responses, with 90% intervals."""
    if not (names := level_names(answers.data)):
        raise InputError("This fit has no categorical response. Name one in Data(y, categorical=[...]).")
    table, labels = answers.groups().table, Labelling.of(answers, None).labels
    shares, lower, upper = (
        table[[f"share {name}{end}" for name in names]].to_numpy() for end in ("", " lower", " upper")
    )

    ax, width = style.axes(ax), 0.8 / len(table)
    for group, colour in enumerate(style.cluster_colours(labels)):
        places = np.arange(len(names)) + (group + 0.5) * width - 0.4
        ax.bar(places, shares[group], width, color=colour)
        ax.vlines(places, lower[group], upper[group], color="black", linewidth=0.8)
    ax.set_xticks(range(len(names)), list(map(style.plain, names)), rotation=90 * (len(names) > 5))
    style.label(ax, "Categories by group, with 90% intervals", "", "share of the group")
    cluster_legend(ax, labels, "group")
    return ax
