"""The plot of the posterior predictive check."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dppjax import checks, style
from dppjax.posterior.answers import Answers
from dppjax.posterior.arguments import Column, position
from dppjax.posterior.grouping.curves import summarised
from dppjax.posterior.replication import Replicas
from dppjax.report.plots import curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def check(answers: Answers, column: Column = 0, *, level: float = 0.9, ax: Axes | None = None) -> Axes:
    """The histogram of a numeric or categorical response, beside those of tables that the fit makes."""
    view, level = answers.given, checks.positive("level", level, "Try 0.9.", below=1)
    names = [*view.y_names, *view.categories]
    index, replicas = position(column, names, "column"), Replicas.of(answers.run)
    seen, made = replicas.column(index)
    levels = view.categories.get(names[index], ())
    edges = np.arange(len(levels) + 1) - 0.5 if levels else curves.bin_edges(seen, seen[0] + np.array([0, 1]))
    mean, lower, upper = summarised(np.array([np.histogram(own, edges)[0] for own in made]), level)

    ax, centres = style.axes(ax), (edges[1:] + edges[:-1]) / 2
    ax.bar(centres, np.histogram(seen, edges)[0], np.diff(edges) * 0.9, color=style.PALE, label="data")
    ax.vlines(centres, lower, upper, color=style.BAND, label=f"{100 * level:g}% of replicated tables")
    ax.plot(centres, mean, "o", color=style.INK, markersize=3, label="their mean")
    if levels:
        style.name_ticks(ax, levels)
    title = "Predictive check" + style.sample_note(len(replicas.seen), view.total)
    style.label(ax, title, names[index], "rows")
    style.legend(ax)
    return ax
