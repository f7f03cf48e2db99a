"""Plots of the draws themselves: the posterior of K, and traces."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dppjax import style
from dppjax.diagnostics.traces import MANY_CHAINS
from dppjax.errors import InputError
from dppjax.posterior.answers import Answers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHAINS_SHOWN = 4
_POINTS = 1000  # along a trace
_PRIOR_SHOWN, _POSTERIOR_SHOWN = 0.99, 0.999
# No group has these, since the overview sets this plot beside the groups.
_COUNT_COLOURS = {"components": "#c9ced6", "clusters": style.GREY, "groups": style.INK}


def components(answers: Answers, *, ax: Axes | None = None) -> Axes:
    """The posteriors of K and of the clusters and groups, with two Monte Carlo errors, and the prior."""
    prior = answers.run.model.prior_k(answers.n_located, answers.run.view.total)
    posteriors = answers.counts | {"groups": answers.groups().posterior}

    ax = style.axes(ax)
    width = 0.8 / len(posteriors)
    for i, (name, posterior) in enumerate(posteriors.items()):
        ax.bar(
            posterior.values + (i + 0.5) * width - 0.4,
            posterior.probabilities,
            width,
            yerr=2 * np.nan_to_num(posterior.errors),
            color=_COUNT_COLOURS[name],
            error_kw={"elinewidth": 0.8},
            label=name,
        )
    # A diffuse prior is cut short, or it would squeeze the posterior into a corner.
    largest = int(np.quantile(answers.run.draws.n_components, _POSTERIOR_SHOWN, method="higher"))
    last = int(np.clip(np.searchsorted(prior.cumsum(), _PRIOR_SHOWN), largest + 1, 2 * largest + 2))
    counts = np.arange(1, last + 1)
    heights = np.pad(prior, (0, last + 1))[counts]
    name = "prior of K" if "components" in posteriors else "prior"
    ax.plot(counts, heights, "o-", color=style.SEQUENCE[2], markersize=4, linewidth=1, label=name)
    ax.set_xlim(0.4, last + 0.6)
    ax.set_ylim(bottom=0)
    style.whole_ticks(ax.xaxis)
    caveat = "; clusters not settled" * bool(answers.problems_of("components"))
    style.label(ax, f"Number of {', '.join(answers.counts)} and groups", f"number{caveat}", "probability")
    style.legend(ax)
    return ax


def trace(answers: Answers, quantity: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The paths of a few chains, with the mean of all and, if there are many, their middle 90%.

    Args:
        quantity: A row of `fit.diagnostics()`. The default is K.
    """
    traces = answers.run.traces
    quantity = next(iter(traces)) if quantity is None else quantity
    if not isinstance(quantity, str) or quantity not in traces:
        raise InputError(f"quantity is {quantity!r}. Pass one of {list(traces)}.")
    n_draws = traces[quantity].values.shape[1]
    draws = np.arange(0, n_draws, -(-n_draws // _POINTS))
    values = traces[quantity].values[:, draws]
    counts = values.dtype.kind in "iu"

    ax = style.axes(ax)
    if len(values) >= MANY_CHAINS:
        lower, upper = np.quantile(values, [0.05, 0.95], axis=0, method="nearest")
        ax.fill_between(draws, lower, upper, color=style.PALE, linewidth=0, step="mid", label="90% of chains")
    shown = values[:_CHAINS_SHOWN]
    for i, path in enumerate(shown):
        offset = 0.05 * (i - (len(shown) - 1) / 2) if counts else 0  # or chains at one K hide each other
        ax.step(draws, path + offset, where="mid", color=style.colour(i), linewidth=0.6, alpha=0.75)
    if len(values) > _CHAINS_SHOWN:
        ax.plot(draws, values.mean(axis=0), color="black", linewidth=1.3, label=f"mean of {len(values):,}")
        ax.margins(y=0.15)
        style.legend(ax, loc="upper right", ncols=2)
    if counts:
        low, high = ax.get_ylim()
        ax.set_ylim(min(low, values.mean() - 1.2), max(high, values.mean() + 1.2))
        style.whole_ticks(ax.yaxis)
    ax.margins(x=0)
    style.whole_ticks(ax.xaxis)
    which = f" of {len(shown)} of the chains" if len(shown) < len(values) else ""
    style.label(ax, f"Trace{which}", "draw", quantity)
    return ax
