"""Groups as a short table and a few sentences."""

import math
from collections.abc import Sequence

import numpy as np

from dppjax.data.names import count
from dppjax.diagnostics.statistics import CountPosterior
from dppjax.posterior.grouping.curves import summarised
from dppjax.posterior.grouping.cut import Cut
from dppjax.posterior.statistics import Statistic
from dppjax.tables import Table, fitted_table, number, told_apart

_NEAR_TIE = 0.5  # as a ratio of probabilities
_SUPPORTED = 0.5  # another number of groups is listed if it has this probability at some separation
_MOST_CUTS, _MOST_COLUMNS = 5, 5  # that one sentence lists
_MOST_SHOWN = 8  # responses in the table, which is already more than a terminal holds
_RARE = 0.005  # numbers of groups less probable than this would print as 0.00
_LEAST_DECIMAL = 1e-5  # a smaller share is written with an exponent


def table(
    size: np.ndarray,
    certainty: np.ndarray,
    statistics: list[Statistic],
    best: Sequence[str],
    level: float,
    cut: Cut,
) -> tuple[Table, list[str]]:
    """The share comes first, then the `best` columns and any slopes, and the spreads last."""

    def place(statistic: Statistic) -> tuple[bool, int]:
        names = [statistic.column.startswith(f"{name}[") or statistic.column == name for name in best]
        comes_last = statistic.kind.startswith(("sd", "latent"))
        return comes_last, [*names, True].index(True) if statistic.column else -1

    cells = {"size": [f"{own:,}" for own in size], "certainty": [f"{value:.2f}" for value in certainty]}
    best, rest = best[:_MOST_SHOWN], set(best[_MOST_SHOWN:])
    for statistic in sorted((own for own in statistics if own.column not in rest), key=place)[
        : 2 * _MOST_SHOWN
    ]:
        write = share if statistic.kind == "share" else number
        found = summarised(statistic.draws, level).T
        cells[statistic.name] = ["{} ({}, {})".format(*map(write, own)) for own in found]
    pairs = zip(cut._fields, cut, Cut(), strict=True)
    asked = ", ".join(f"{name}={value:g}" for name, value, default in pairs if value != default)
    return fitted_table("group", cells, size, f"fit.groups({asked}).table")


def share(value: float) -> str:
    """Two decimals, or more if a small share needs them for two digits."""
    if value < _LEAST_DECIMAL:
        return f"{value:.0e}"
    return f"{value:.{max(2, 1 - math.floor(math.log10(value)))}f}"


def title(shown: int, posterior: CountPosterior, cut: Cut) -> str:
    """A number that is nearly as probable as the one shown is named beside it."""
    others = [(posterior[k], k) for k in posterior.values.tolist() if k != shown]
    if cut.n or not others or max(others)[0] < _NEAR_TIE * posterior[shown]:
        return count(shown, "group")
    return "{} or {} groups".format(*sorted([shown, max(others)[1]])) + f", of which {shown} are shown"


def on_size(size: int, total: int, cut: Cut) -> list[str]:
    why = "as asked" if cut.sample_size else "the size at which independent fits agreed best"
    found = f"Found by fits of {size:,} rows at a time, {why}. Labels and intervals are of all the rows."
    return [found] * (size < total)


def on_count(posterior: CountPosterior, cut: Cut) -> str:
    chances = zip(posterior.values, posterior.probabilities, posterior.errors, strict=True)
    listed = ", ".join(f"{k}: {p:.2f} ± {number(error, '.2f')}" for k, p, error in chances if p >= _RARE)
    asked = "" if cut.n is None else "That number was asked for. "
    at = "" if cut.separation == Cut().separation else f" at separation {cut.separation:g}"
    return f"{asked}Probability of each number of groups{at}: {listed}."


def on_cuts(cuts: dict[str, np.ndarray], shown: int) -> list[str]:
    """Other numbers of groups that most draws have at some separation; those of the widest spans."""
    rows = [
        row for row in zip(*cuts.values(), strict=True) if row[0] not in (1, shown) and row[3] >= _SUPPORTED
    ]
    widest = sorted(sorted(rows, key=lambda row: row[1] / row[2])[:_MOST_CUTS])
    listed = ", ".join(
        f"{n} at separation {' to '.join(told_apart(low, high, 1))}" for n, low, high, _ in widest
    )
    if not rows:
        return []
    return [f"Other numbers that the data support: {listed}. fit.groups(n={widest[0][0]}) gives one."]


def on_columns(best: Sequence[str], information: np.ndarray) -> list[str]:
    if len(best) == 1 or not information.any():
        return []
    listed = [f"{name} ({value:.2f})" for name, value in zip(best[:_MOST_COLUMNS], information, strict=False)]
    return [f"Best at telling the groups apart, from 0 to 1: {', '.join(listed)}."]


def on_rows(strays: int, has_slopes: bool) -> list[str]:
    stray = f"Stray, left out above, and labelled by the nearest group: {count(strays, 'row')}."
    means = "A mean holds at the group's average covariates, and an sd is that of rows with those covariates."
    return [stray] * (strays > 0) + [means] * has_slopes
