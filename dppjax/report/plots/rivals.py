"""The plot of a comparison between fits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dppjax import style

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MARKERS = "osD^v"


def comparison(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each fit's LPML, less the best, against its number of clusters: up and to the left is better."""
    ax = style.axes(ax)
    ax.axhline(0, color=style.GREY, linewidth=0.8, linestyle="--")
    handles = [
        ax.errorbar(
            row.clusters,
            row.difference,
            yerr=np.nan_to_num(row.difference_se),
            marker=_MARKERS[i % len(_MARKERS)],
            markersize=8,
            linestyle="",
            color=style.colour(i),
        )
        for i, row in enumerate(table.itertuples())
    ]
    names = [
        style.plain(f"{row.Index} ({row.tiny_clusters:.1f} tiny, entropy {row.entropy:.2f})")
        for row in table.itertuples()
    ]
    ax.margins(0.15)
    style.label(
        ax, "Fit against parsimony", "mean number of clusters", "LPML less the best, ± standard error"
    )
    style.legend(ax, handles=handles, labels=names)
    return ax
