"""The answers of one run that are dear enough to remember. Reports are functions of these."""

from copy import copy
from functools import cached_property

from dppjax import checks
from dppjax.diagnostics.statistics import CountPosterior, Diagnostics, count_posterior, diagnose
from dppjax.engine.run import Run
from dppjax.errors import InputError
from dppjax.posterior.clustering.search import Clusterings
from dppjax.posterior.doubts import advice
from dppjax.posterior.grouping.cut import Cut
from dppjax.posterior.grouping.forest import Forest
from dppjax.posterior.grouping.groups import Groups
from dppjax.posterior.scores import SCORE_BUDGET, PointwiseScores, pointwise_scores


class Answers:
    def __init__(self, run: Run) -> None:
        if not run.draws.n_components.size:
            raise InputError(
                f"This fit has no draws yet: it stopped after {run.sweeps_done} sweeps, and warm-up "
                f"takes {run.settings.n_warmup}. Finish it with `fit = fit.resume()`."
            )
        self.run, self.data, self.clusterings = run, run.data, Clusterings(run)
        self._cut = Cut()
        self._forests: dict[int | None, Forest] = {}
        self._groups: dict[tuple[Cut, float, int | None], Groups] = {}
        self._scores: dict[int, PointwiseScores] = {}

    @cached_property
    def diagnostics(self) -> Diagnostics:
        run = self.run
        return diagnose(run.traces, run.acceptance_rates, advice(run) if run.problems else "")

    @cached_property
    def counts(self) -> dict[str, CountPosterior]:
        return {name: count_posterior(trace) for name, trace in self.run.counts.items()}

    def at_cut(self, cut: Cut) -> "Answers":
        """A view whose groups are those of this cut. It shares what is remembered."""
        if cut == self._cut:
            return self
        view = copy(self)
        view._cut = cut
        return view

    def groups(self, level: float = 0.9, max_draws: int | None = None) -> Groups:
        max_draws = max_draws if max_draws is None else checks.whole_number("max_draws", max_draws, minimum=1)
        key = self._cut, checks.positive("level", level, "Try 0.9.", below=1), max_draws
        if max_draws not in self._forests:
            self._forests[max_draws] = Forest.of(self.run, max_draws)
        if key not in self._groups:
            self._groups[key] = Groups(self._forests[max_draws], *key[:2])
        return self._groups[key]

    def scores(self, max_draws: int | None = None) -> PointwiseScores:
        index = SCORE_BUDGET.choose(self.run, max_draws)
        if len(index) not in self._scores:
            self._scores[len(index)] = pointwise_scores(self.run, index)
        return self._scores[len(index)]
