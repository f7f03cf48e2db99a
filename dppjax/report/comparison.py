"""Set several fits of one data set side by side."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dppjax.data.names import count
from dppjax.diagnostics.agreement import rand_index
from dppjax.errors import InputError
from dppjax.posterior.answers import Answers
from dppjax.posterior.clustering.coclustering import mean_tiny_clusters
from dppjax.posterior.scores import NO_SCORES, PARETO_LIMIT, Score
from dppjax.report.plots import rivals
from dppjax.report.stack import Stack
from dppjax.tables import Section, Shown, Table, number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """Fits in order of LPML, the best first. If one has factors, they keep their order and have no scores.

    Attributes:
        table: A row for each fit. `clusters` and `tiny_clusters` are posterior means, where a tiny cluster
            holds one row or at most 2% of the rows. `difference` is `lpml` less the best one, and
            `difference_se` its standard error, from the rows' paired terms. `unreliable_rows` counts the
            terms of LPML with a Pareto k above 0.7, and `converged` is the verdict of `fit.diagnostics()`.
            `groups` is their number, and `agreement` the adjusted Rand index with the best fit's.
            `weight` is the fit's share of the `stack`. `entropy` and `smallest_share` are of its groups.
        agreement: That index for every pair of fits. It is 1 for equal groups, and near 0 by chance.
    """

    table: "pd.DataFrame"
    agreement: "pd.DataFrame"
    _stack: Stack | None

    @property
    def stack(self) -> Stack:
        """The fits as one predictor, weighted for the best leave-one-out score (Yao et al. 2018)."""
        if self._stack is None:
            raise InputError(NO_SCORES)
        return self._stack

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot each fit's LPML against its number of clusters, with its entropy. Returns the axes."""
        if self._stack is None:
            raise InputError(NO_SCORES)
        return rivals.comparison(self.table, ax=ax)

    def _sections(self) -> list[Section]:
        titles = {
            "groups": "groups",
            "entropy": "entropy",
            "smallest_share": "least share",
            "agreement": "agreement",
            "clusters": "clusters",
            "tiny_clusters": "tiny",
            "lpml": "LPML",
            "difference": "difference",
            "difference_se": "s.e.",
            "weight": "weight",
        }
        rows = [
            [str(name), str(int(groups)), *(number(value, ".2f") for value in others)]
            for name, (groups, *others) in self.table[list(titles)].iterrows()
        ]
        notes = ["Agreement is the adjusted Rand index of a fit's groups with those of the first.", NO_SCORES]
        if self._stack:
            lpml = self._stack.lpml()
            notes[1:] = [
                "Higher LPML predicts better. A difference within two standard errors is weak evidence.",
                f"With these weights .stack predicts from all the fits, at an LPML of {lpml:.2f}.",
            ]
        unreliable = [f"{name} ({count(n, 'row')})" for name, n in self.table["unreliable_rows"].items() if n]
        if unreliable:
            notes.append(
                f"LPML may be too high, with Pareto k above {PARETO_LIMIT}: {', '.join(unreliable)}."
            )
        if unconverged := list(self.table.index[~self.table["converged"]]):
            notes.append(f"NOT CONVERGED: {', '.join(unconverged)}.")
        return [Section("", Table(["", *titles.values()], rows), notes)]


def compare(named: dict[str, Answers]) -> Comparison:
    import pandas as pd

    _check_same_response(named)
    has_scores = not any(answers.run.view.projection for answers in named.values())
    # A warning from fit.lpml() would not say which fit it is about, so the table reports that instead.
    scores = {
        name: answers.scores().lpml() if has_scores else Score(np.full(answers.given.n, np.nan))
        for name, answers in named.items()
    }
    order = sorted(named, key=lambda name: -scores[name] if has_scores else 0)
    labels = [named[name].groups()._consensus.labels for name in order]
    counts = named[order[0]].run.view.counts
    agreement = [[rand_index(one, other, counts) for other in labels] for one in labels]
    rows = []
    for name, own, agreed in zip(order, labels, agreement[0], strict=True):
        answers = named[name]
        difference = Score(
            scores[name].pointwise - scores[order[0]].pointwise, None, named[name].run.view.counts
        )
        rows.append(
            {
                "clusters": float(answers.run.draws.n_clusters.mean()),
                "tiny_clusters": mean_tiny_clusters(answers.run),
                "lpml": float(scores[name]),
                "difference": float(difference),
                "difference_se": difference.standard_error,
                "unreliable_rows": len(answers.scores().unreliable_rows()) if has_scores else 0,
                "converged": answers.diagnostics.converged,
                "groups": int(own.max()) + 1,
                "agreement": agreed,
                "entropy": answers.groups().entropy,
                "smallest_share": float(answers.groups().draws.shares.mean(axis=0).min()),
            }
        )
    index = pd.Index(order, name="fit")
    stack = Stack({name: named[name] for name in order}) if has_scores else None
    table = pd.DataFrame(rows, index).assign(weight=stack.weights if stack else np.nan)
    return Comparison(table, pd.DataFrame(agreement, index, order), stack)


def _check_same_response(named: dict[str, Answers]) -> None:
    owners = [np.arange(one.run.view.n)[one.run.view.unit_of_rows] for one in named.values()]
    (first_name, first), *others = (
        (name, np.column_stack([np.nan_to_num(one.given.seen, nan=np.inf), one.given.counts]))
        for name, one in named.items()
    )
    for name, response in others:
        if response.shape != first.shape:
            shapes = [named[own].given.cells.shape for own in (first_name, name)]
            cause = "their responses have shapes {} and {}".format(*shapes)
            cause = "only one has limits, ratings or errors" if shapes[0] == shapes[1] else cause
        elif n_different := int((response != first).any(axis=1).sum()):
            cause = f"their responses differ in {n_different:,} of {len(first):,} rows"
        else:
            continue
        raise InputError(
            f"{first_name!r} and {name!r} were fitted to different data: {cause}. LPML compares only fits "
            "of the same rows, in the same order and units."
        )
    if any(not np.array_equal(own, owners[0]) for own in owners):
        raise InputError(
            "The fits differ in their subjects, so their scores leave out different rows. Use the same."
        )
