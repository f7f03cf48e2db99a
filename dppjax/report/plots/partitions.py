"""Plots of the clustering: rows by cluster, and the co-clustering matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dppjax import style
from dppjax.data import View
from dppjax.errors import InputError
from dppjax.posterior.answers import Answers
from dppjax.posterior.arguments import Column, position, require_numeric
from dppjax.posterior.clustering.search import Loss
from dppjax.posterior.statistics import level_names
from dppjax.report.plots.covariates import Covariate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 4000
_MOST_SAMPLED, _CELLS = 20_000, 160  # rows; and the cells along each axis that show the density of more
_MATRIX_ROWS = 300


class Labelling(NamedTuple):
    labels: Int[np.ndarray, " row"]
    certainty: Float[np.ndarray, " row"]
    noun: str
    sizes: Int[np.ndarray, " cluster"]  # in observations
    unit: str = "rows"

    @classmethod
    def of(cls, answers: Answers, loss: Loss | None) -> Labelling:
        """The clusters under a loss, or with none the groups."""
        found = answers.groups()._consensus if loss is None else answers.clusterings.best(loss)
        sizes = np.bincount(found.labels, answers.run.view.counts).astype(int)
        rows = answers.run.view.unit_of_rows
        return cls(
            found.labels[rows],
            found.certainty[rows],
            "group" if loss is None else "cluster",
            sizes,
            _unit(answers.run.view),
        )

    @property
    def colours(self) -> list[str]:
        return style.cluster_colours(self.sizes)


def _unit(view: View) -> str:
    return "subjects" if view.subjects else "rows" if view.total == view.n else "total count"


def best_columns(answers: Answers) -> list[int]:
    """The numeric responses, in order of how well they tell the groups apart."""
    require_numeric(answers.given.y_names)
    d = answers.given.d
    return [int(j) for j in answers.groups()._best_columns if j < d] if d > 1 else [0]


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
            certainty over the only one. With factors it is the plane that parts the groups best.
        loss: To show the clusters of `partition(loss)` instead.
    """
    view = answers.given
    if answers.run.view.projection and horizontal is None and vertical is None:
        return _plane(answers, Labelling.of(answers, loss), ax)
    uncoded = [name for name in view.x_coding.variables if name not in view.x_names]
    names = [*view.y_names, *view.x_names, "certainty", *uncoded]
    best = [*best_columns(answers), 1]
    across, up = sorted(best[:2])
    if view.x_names:
        across, up = names.index(view.x_coding.sources[0][0], view.d), best[0]
    if horizontal is not None:
        across = position(horizontal, names, "horizontal")
    if vertical is not None:
        up = position(vertical, names, "vertical")
    if across == up and (horizontal is None or vertical is None):
        other = 0 if up else 1
        across, up = (other, up) if horizontal is None else (across, other)

    labelling, ax = Labelling.of(answers, loss), style.axes(ax)
    columns = [
        *(
            Covariate(name, values)
            for name, values in zip(view.y_names, view.observed.telling.T, strict=True)
        ),
        *(Covariate.at(view, j) for j in range(len(view.x_names))),
        Covariate("certainty", labelling.certainty),
        *(Covariate.named(view, name) for name in uncoded),
    ]
    shown = scatter(ax, columns[across].values, columns[up].values, labelling)
    title = f"{labelling.noun.title()}s" + style.sample_note(shown, view.n)
    style.label(ax, title, columns[across].name, columns[up].name)
    columns[across].mark(ax.xaxis)
    columns[up].mark(ax.yaxis)
    cluster_legend(ax, labelling)
    return ax


def _plane(answers: Answers, labelling: Labelling, ax: Axes | None) -> Axes:
    scores, ax = discriminants(answers.run.view.response, labelling.labels), style.axes(ax)
    up = (scores[:, 1], "second discriminant") if scores.shape[1] > 1 else (labelling.certainty, "certainty")
    title = f"{labelling.noun.title()}s" + style.sample_note(
        scatter(ax, scores[:, 0], up[0], labelling), len(scores)
    )
    style.label(ax, title, "first discriminant", up[1])
    cluster_legend(ax, labelling)
    return ax


def discriminants(
    scores: Float[np.ndarray, "row factor"], labels: Int[np.ndarray, " row"]
) -> Float[np.ndarray, "row direction"]:
    """Fisher's, the best first. Scores are uncorrelated, so those are the axes of the groups' means."""
    sizes = np.bincount(labels)
    means = np.array([np.bincount(labels, own) for own in scores.T]) / sizes
    leading_first = 1e-9 * np.diag(np.arange(len(means), 0, -1))  # where the means leave the choice open
    return scores @ np.linalg.eigh(means * sizes @ means.T / len(labels) + leading_first)[1][:, ::-1]


def scatter(
    ax: Axes,
    across: Float[np.ndarray, " row"],
    up: Float[np.ndarray, " row"],
    labelling: Labelling,
    scale: float = 1.0,
) -> int:
    """Draw the rows, a sample if they are many, or else their density. Returns how many that shows."""
    from matplotlib.colors import to_rgba_array

    is_seen = ~np.isnan(across + up)
    if is_seen.sum() > _MOST_SAMPLED:
        _shade(ax, across[is_seen], up[is_seen], to_rgba_array(labelling.colours), labelling.labels[is_seen])
        return len(across)
    rows = style.sample_rows(labelling.labels, _POINTS)
    colours = to_rgba_array(labelling.colours)[labelling.labels[rows]]
    colours[:, 3] = 0.25 + 0.65 * labelling.certainty[rows] ** 2
    size = scale * np.clip(5000 / len(rows), 5, 26)
    ax.scatter(across[rows], up[rows], s=size, c=colours, linewidths=0, zorder=2)
    return len(rows)


def _shade(
    ax: Axes,
    across: Float[np.ndarray, " row"],
    up: Float[np.ndarray, " row"],
    palette: Float[np.ndarray, "cluster 4"],
    labels: Int[np.ndarray, " row"],
) -> None:
    """Each cell has its rows' mean colour. It darkens with the log of their number, so a rare group shows."""
    edges = [np.histogram_bin_edges(values, _CELLS) for values in (up, across)]
    row, column = (np.digitize(values, own[1:-1]) for values, own in zip((up, across), edges, strict=True))
    cells = row * _CELLS + column
    counts = np.bincount(cells, minlength=_CELLS**2)
    colours = [np.bincount(cells, own[labels], _CELLS**2) / np.maximum(counts, 1) for own in palette.T[:3]]
    image = np.stack([*colours, np.log1p(counts) / np.log1p(counts.max())], -1).clip(0, 1)
    ax.pcolormesh(*edges[::-1], image.reshape(_CELLS, _CELLS, 4), rasterized=True, zorder=2)


def cluster_legend(ax: Axes, labelling: Labelling, **options: object) -> None:
    """Name the largest clusters, with their sizes."""
    from matplotlib.lines import Line2D

    sizes, colours, noun = labelling.sizes, labelling.colours, labelling.noun
    largest = [k for k, colour in enumerate(colours) if colour != style.GREY]
    handles = [
        Line2D([], [], marker="o", linestyle="", color=colours[k], label=f"{k} ({sizes[k]:,})")
        for k in largest
    ]
    unit = labelling.unit
    title = f"{noun} ({unit})" if len(largest) == len(sizes) else f"largest {noun}s ({unit})"
    defaults = {"title": title, "ncols": 1 + (len(handles) > 5), "handletextpad": 0.1}
    style.legend(ax, handles=handles, **(defaults | options))


def side_legend(ax: Axes, labelling: Labelling) -> None:
    """For a plot that fills its axes, and so has no empty corner."""
    cluster_legend(ax, labelling, loc="upper right", ncols=1)
    style.clear_legend(ax)


def coclustering(answers: Answers, *, loss: Loss | None = None, ax: Axes | None = None) -> Axes:
    """The probability that two rows share a component, with rows sorted by group and then by response."""
    from matplotlib.patches import Rectangle

    view, labelling = answers.given, Labelling.of(answers, loss)
    labels = labelling.labels
    rows = style.sample_rows(labels, _MATRIX_ROWS)
    rows = rows[np.lexsort((view.cells[rows, 0], labels[rows]))]
    matrix = answers.clusterings.coclustering(np.flatnonzero(view.data.kept)[rows])

    ax = style.axes(ax, (5.4, 4.4))
    extent = (0, len(rows), 0, len(rows))
    image = ax.imshow(
        matrix, cmap="Blues", vmin=0, vmax=1, origin="lower", extent=extent, interpolation="none"
    )
    sizes = np.bincount(labels[rows])
    starts, depth = sizes.cumsum() - sizes, 0.025 * len(rows)
    for start, size, colour in zip(starts, sizes, labelling.colours, strict=True):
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
    style.label(ax, "Co-clustering" + style.sample_note(len(rows), view.n), f"rows, by {labelling.noun}")
    return ax


def categories(answers: Answers, *, loss: Loss | None = None, ax: Axes | None = None) -> Axes:
    """Each group's share of every level of the categorical responses, with 90% intervals.

    Args:
        loss: To show the shares among the rows of each cluster of `partition(loss)` instead.
    """
    if not (names := level_names(answers.given)):
        raise InputError("This fit has no categorical response. Name one in Data(y, categorical=[...]).")
    labelling = Labelling.of(answers, loss)
    table = answers.groups().table if loss is None else answers.clusterings.best(loss).table()
    shares, *ends = (
        table[[f"share {name}{end}" for name in names]].to_numpy()
        for end in (["", " lower", " upper"] if loss is None else [""])
    )

    ax, width = style.axes(ax), 0.8 / len(table)
    for label, colour in enumerate(labelling.colours):
        places = np.arange(len(names)) + (label + 0.5) * width - 0.4
        ax.bar(places, shares[label], width, color=colour)
        if ends:
            ax.vlines(places, ends[0][label], ends[1][label], color="black", linewidth=0.8)
    ax.set_xlim(-0.5, len(names) - 0.5)
    title = f"Categories by {labelling.noun}" + ", with 90% intervals" * bool(ends)
    style.label(ax, title, "", f"share of the {labelling.noun}")
    side_legend(ax, labelling)
    style.name_ticks(ax, names)
    return ax
