"""The heat map of the columns that tell the groups apart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dppjax import style
from dppjax.model.margins import moments
from dppjax.posterior.answers import Answers
from dppjax.posterior.arguments import Column, response_positions
from dppjax.posterior.clustering.search import Loss
from dppjax.report.plots import partitions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAP_COLUMNS, _MAP_ROWS, _NAMED_COLUMNS = 24, 600, 50
_REACH = 2.5  # standard deviations, at which the colours end


def heatmap(
    answers: Answers,
    columns: Sequence[Column] | None = None,
    *,
    loss: Loss | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The cells of some columns, in standard deviations from their means, with the rows sorted by group.

    Args:
        columns: The numeric responses to show. The default is the 24 that best tell the groups apart, in the
            order of the groups in which they are highest.
        loss: To sort by the clusters of `partition(loss)` instead.
    """
    import matplotlib
    from matplotlib.patches import Rectangle

    view, labelling = answers.given, partitions.Labelling.of(answers, loss)
    best = partitions.best_columns(answers)[:_MAP_COLUMNS]
    chosen = np.array(best if columns is None else response_positions(view, columns))
    labels = labelling.labels
    centre, unit = moments(view.response[:, chosen], view.counts)
    cells = (view.response[:, chosen] - centre) / np.where(unit > 0, unit, 1)
    if columns is None:
        means = [np.nan_to_num(cells[labels == own]).mean(axis=0) for own in np.unique(labels)]
        order = np.argsort(np.argmax(means, axis=0), kind="stable")
        chosen, cells = chosen[order], cells[:, order]
    rows = style.sample_rows(labels, _MAP_ROWS)
    rows = rows[np.argsort(labels[rows], kind="stable")]

    ax, colours = style.axes(ax), matplotlib.colormaps["RdBu_r"].with_extremes(bad=style.GREY)
    extent = (0, len(rows), len(chosen), 0)
    image = ax.imshow(
        cells[rows].T,
        cmap=colours,
        vmin=-_REACH,
        vmax=_REACH,
        extent=extent,
        aspect="auto",
        interpolation="none",
    )
    sizes = np.bincount(labels[rows])
    starts, roomy = sizes.cumsum() - sizes, np.flatnonzero(sizes >= 0.03 * len(rows))
    for start, size, colour in zip(starts, sizes, labelling.colours, strict=True):
        strip = Rectangle((start, -0.035), size, 0.025, color=colour, linewidth=0, clip_on=False)
        ax.add_patch(strip).set_transform(ax.get_xaxis_transform())
    ax.set_xticks((starts + sizes / 2)[roomy], [str(k) for k in roomy])
    named = np.arange(len(chosen))[:: 1 + len(chosen) // _NAMED_COLUMNS]
    ax.set_yticks(named + 0.5, [style.plain(view.y_names[j]) for j in chosen[named]], fontsize="x-small")
    ax.tick_params(length=0)
    ax.tick_params(axis="x", pad=11)
    ax.spines[:].set_visible(False)
    ax.figure.colorbar(image, ax=ax, label="standard deviations", fraction=0.04).outline.set_visible(False)
    style.label(ax, "Columns" + style.sample_note(len(rows), view.n), f"rows, by {labelling.noun}")
    return ax
