"""Set several fits of one data set side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dppjax.data.names import count
from dppjax.engine.run import Run
from dppjax.errors import InputError
from dppjax.posterior import plots
from dppjax.posterior.clusters import TINY_SHARE
from dppjax.posterior.convergence import find_problems
from dppjax.posterior.fit import Fit
from dppjax.posterior.mixture import Budget, sample_slots
from dppjax.posterior.results import Score
from dppjax.posterior.scores import PARETO_LIMIT
from dppjax.posterior.tables import Table, number, paragraph

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_BUDGET = Budget(fewest=100, most=4000, terms=5e7)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Fits in order of LPML, the best first.

    Attributes:
        table: A row for each fit. `clusters` and `tiny_clusters` are posterior means, where a tiny cluster
            holds one row or at most 2% of the rows. `difference` is `lpml` less the best one, and
            `difference_se` its standard error, from the rows' paired terms. `unreliable_rows` counts the
            terms of LPML with a Pareto k above 0.7, and `converged` is the verdict of `fit.diagnostics()`.
    """

    table: "pd.DataFrame"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot each fit's LPML, less the best, against its number of clusters. Returns the axes."""
        return plots.comparison(self.table, ax=ax)

    def _table(self) -> Table:
        header = ["", "clusters", "tiny clusters", "LPML", "difference", "standard error"]
        columns = ["clusters", "tiny_clusters", "lpml", "difference", "difference_se"]
        rows = [[str(name), *(number(v, ".2f") for v in row)] for name, row in self.table[columns].iterrows()]
        return Table(header, rows)

    def _notes(self) -> list[str]:
        notes = ["Higher LPML predicts better. A difference within two standard errors is weak evidence."]
        unreliable = [f"{name} ({count(n, 'row')})" for name, n in self.table["unreliable_rows"].items() if n]
        if unreliable:
            notes.append(
                f"LPML may be too high, with Pareto k above {PARETO_LIMIT}: {', '.join(unreliable)}."
            )
        if doubtful := list(self.table.index[~self.table["converged"]]):
            notes.append(f"NOT CONVERGED: {', '.join(doubtful)}.")
        return notes

    def __repr__(self) -> str:
        return "\n".join([self._table().text(), *self._notes()])

    def _repr_html_(self) -> str:
        return self._table().html() + "".join(map(paragraph, self._notes()))


def compare(*fits: Fit | Sequence[Fit] | Mapping[str, Fit]) -> Comparison:
    """Compare fits of the same response by their clusters and their leave-one-out predictions.

    Args:
        fits: A dict from names to fits, a list of fits, or the fits as separate arguments. Unnamed ones are
            called "fit 0", "fit 1" and so on. They may use different covariates.
    """
    import pandas as pd

    named = _by_name(fits)
    _check_same_response(named)
    # A warning from fit.lpml() would not say which fit it is about, so the table reports that instead.
    pointwise = {name: fit._pointwise_scores(None) for name, fit in named.items()}
    scores = {name: terms.lpml() for name, terms in pointwise.items()}
    order = sorted(named, key=lambda name: -scores[name])
    rows = []
    for name in order:
        fit, difference = named[name], Score(scores[name].pointwise - scores[order[0]].pointwise)
        rows.append(
            {
                "clusters": float(fit.n_clusters.mean()),
                "tiny_clusters": _mean_tiny_clusters(fit._run),
                "lpml": float(scores[name]),
                "difference": float(difference),
                "difference_se": difference.standard_error,
                "unreliable_rows": len(pointwise[name].unreliable_rows()),
                "converged": not find_problems(fit._run.draws),
            }
        )
    return Comparison(pd.DataFrame(rows, index=pd.Index(order, name="fit")))


def _by_name(arguments: tuple[object, ...]) -> dict[str, Fit]:
    given = arguments[0] if len(arguments) == 1 and not isinstance(arguments[0], Fit) else arguments
    if isinstance(given, Mapping):
        pairs = [(str(name), fit) for name, fit in given.items()]
    else:
        pairs = [
            (f"fit {i}", fit) for i, fit in enumerate(given if isinstance(given, list | tuple) else [given])
        ]
    named = {}
    for name, fit in pairs:
        if not isinstance(fit, Fit):
            raise InputError(
                f"compare takes fits, but {name!r} is of type {type(fit).__name__}. "
                "Pass what run_chains or load returns, as in compare({'a': fit_a, 'b': fit_b})."
            )
        if name in named:
            raise InputError(f"Two fits are both named {name!r}. Give each its own name.")
        named[name] = fit
    if len(named) < 2:
        raise InputError(
            f"compare needs at least two fits, and got {len(named)}. For one, use fit.summary()."
        )
    return named


def _check_same_response(named: dict[str, Fit]) -> None:
    (first_name, first), *others = ((name, fit.data.response) for name, fit in named.items())
    for name, response in others:
        if response.shape != first.shape:
            cause = f"their responses have shapes {first.shape} and {response.shape}"
        elif n_different := int((response != first).any(axis=1).sum()):
            cause = f"their responses differ in {n_different:,} of {len(first):,} rows"
        else:
            continue
        raise InputError(
            f"{first_name!r} and {name!r} were fitted to different data: {cause}. LPML compares only fits "
            "of the same rows, in the same order and units."
        )


def _mean_tiny_clusters(run: Run) -> float:
    """The posterior mean number of tiny clusters, from labels redrawn under each draw."""
    data, generator = run.data, np.random.default_rng(0)
    mixture = _BUDGET.mixture(run, None)
    sizes = np.zeros((mixture.n_slots, mixture.n_draws), int)
    for rows, draws, piece in mixture.tiles(data.n):
        memberships = piece.memberships(data.response[rows], data.x[rows])
        labels = sample_slots(memberships, generator.random(memberships.shape[1:]))
        for slot in range(piece.n_slots):
            sizes[slot, draws] += (labels == slot).sum(axis=0)
    return float(((sizes > 0) & (sizes <= max(1, TINY_SHARE * data.n))).sum(axis=0).mean())
