"""The answers of one run that are expensive enough to cache. Reports are functions of these."""

from collections.abc import Iterable
from copy import copy
from functools import cached_property
from typing import Any, Literal

import numpy as np

from dppjax.diagnostics.statistics import CountPosterior, Diagnostics, count_posterior, diagnose
from dppjax.engine.run import Run
from dppjax.engine.subsamples import Subsamples
from dppjax.errors import InputError
from dppjax.model.model import n_located
from dppjax.posterior.clustering.search import Clusterings
from dppjax.posterior.grouping.consensus import Consensus
from dppjax.posterior.grouping.cut import Cut
from dppjax.posterior.grouping.grouping import Grouping
from dppjax.posterior.grouping.groups import Groups
from dppjax.posterior.grouping.ladder import Ladder
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.population import of_population
from dppjax.posterior.remedies import advice
from dppjax.posterior.scores import SCORE_BUDGET, PointwiseScores, pointwise_scores
from dppjax.posterior.trust import Trust

Answer = Literal["groups", "density", "mean", "components"]
SUBJECTS: dict[Answer, str] = {
    "groups": "the groups",
    "density": "the density",
    "mean": "the predicted mean",
    "components": "the clusters and hyperparameters",
}


class Answers:
    """`given` is the table's rows, in the user's columns."""

    def __init__(self, run: Run, ladder: Ladder | None = None) -> None:
        if not run.draws.n_components.size:
            raise InputError(
                f"This fit has no draws yet: it stopped after {run.sweeps_done} sweeps, and warm-up "
                f"takes {run.settings.n_warmup}. Finish it with `fit = fit.resume()`."
            )
        self.run, self.given, self.clusterings = run, run.view.rows, Clusterings(run)
        self.trust, self._cut, self.n_located = Trust(run), Cut(), n_located(run.model, run.view)
        trust = self.trust
        self.grouping = Grouping(ladder or Ladder(Subsamples.of(run)), lambda: trust)
        self._scores: dict[int, PointwiseScores] = {}
        for name, own in run.kept.items():
            if name == "groups":
                like = Mixture.from_run(run, np.arange(1))
                self.grouping.found[Cut(), None] = Consensus.from_arrays(own, like, run.view)
            elif name == "verdicts":
                vars(trust).update(own)
            else:
                self.clusterings.keep(name, None, **own)

    def kept(self) -> dict[str, dict[str, Any]]:
        """The default answers that have been found so far, and that would take long to find again."""
        found = {("groups", asked[1]): own for asked, own in self.grouping.found.items() if asked[0] == Cut()}
        each: dict[Any, Any] = found | self.clusterings.found
        verdicts = {name: own for name, own in vars(self.trust).items() if isinstance(own, list)}
        arrays = {name: own.to_arrays() for (name, max_draws), own in each.items() if max_draws is None}
        return arrays | {"verdicts": verdicts}

    def problems_of(self, answer: Answer) -> list[str]:
        """One sentence for each of its checks that fails."""
        if answer == "groups":
            return (self.trust.unjudged * (not self.grouping.ladder.sizes)) or list(self.groups().problems)
        own = self.run.problems if answer == "components" else getattr(self.trust, answer)
        return [*self.trust.missed_mode, *own]

    @property
    def problems(self) -> list[str]:
        """The failed checks of the answers that the run aimed at."""
        return self.at_cut(Cut()).problems_of(self.run.settings.until)

    @property
    def settled(self) -> tuple[list[str], list[str]]:
        """The subjects that have settled, and those that have not."""
        return self._by_verdict(SUBJECTS)

    def _by_verdict(self, answers: Iterable[Answer]) -> tuple[list[str], list[str]]:
        answers = [answer for answer in answers if answer != "mean" or self.given.d]
        fails = {SUBJECTS[answer]: bool(self.problems_of(answer)) for answer in answers}
        return [own for own in fails if not fails[own]], [own for own in fails if fails[own]]

    @property
    def advice(self) -> str:
        """What to do about a run that fails a check. If K is its aim, other answers may yet be trusted."""
        if self.run.settings.until == "groups" and not self.trust.unjudged:
            return self.at_cut(Cut()).groups()._remedy()
        remedy = advice(self.run, False, bool(self.trust.missed_mode))
        if trusted := self._by_verdict(answer for answer in SUBJECTS if answer != "groups")[0]:
            return f"These pass their own checks, and can be trusted: {'; '.join(trusted)}. {remedy}"
        return remedy

    @cached_property
    def diagnostics(self) -> Diagnostics:
        run, problems = self.run, self.problems
        return diagnose(run.traces, run.acceptance_rates, problems, self.advice if problems else "")

    @cached_property
    def population(self) -> Run:
        """The draws from which to predict. They are the run's own unless there are survey weights."""
        return of_population(self.run)

    @cached_property
    def counts(self) -> dict[str, CountPosterior]:
        return {name: count_posterior(trace) for name, trace in self.run.counts.items()}

    def at_cut(self, cut: Cut) -> "Answers":
        """A view whose groups are those of this cut. It shares this object's caches."""
        if cut == self._cut:
            return self
        view = copy(self)
        view._cut = cut
        return view

    def groups(self, level: float = 0.9, max_draws: int | None = None) -> Groups:
        return self.grouping.groups(self._cut, level, max_draws)

    def scores(self, max_draws: int | None = None) -> PointwiseScores:
        index = SCORE_BUDGET.choose(self.run, max_draws)
        if len(index) not in self._scores:
            self._scores[len(index)] = pointwise_scores(self.run, index)
        return self._scores[len(index)]


class Judge:
    """Tells the engine whether an answer needs more sweeps. The fit reuses what the last check computed."""

    def __init__(self, ladder: Ladder | None = None) -> None:
        """A `ladder` that the caller holds already serves a call's only run."""
        self._latest: dict[int, Answers] = {}
        self._ladder = ladder

    def __call__(self, run: Run, answer: Answer) -> bool:
        """A longer run would not find a mode that all chains have missed, nor change the subsamples."""
        answers = self.answers(run)
        if answers.problems_of(answer) in ([], answers.trust.missed_mode):
            return False
        return bool(answers.trust.unjudged) or answer != "groups" or answers.groups()._sees_all

    def answers(self, run: Run) -> Answers:
        known = self._latest.get(key := id(run.chain_keys))  # all stages of a run share that array
        if known is None or known.run.draws is not run.draws:
            known = self._latest[key] = Answers(run, known.grouping.ladder if known else self._ladder)
        return known
