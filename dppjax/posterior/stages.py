"""What a fit holds: a run over all the rows, or a long table's groups with that run still to make."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from dppjax.engine.run import Run
from dppjax.engine.subsamples import Subsamples
from dppjax.posterior.answers import Answers
from dppjax.posterior.grouping.grouping import Grouping
from dppjax.posterior.grouping.ladder import Ladder


class Sampled:
    """A run may have no draws yet, so its answers wait until they are asked for."""

    is_deferred = False

    def __init__(self, run: Run, answers: Answers | None = None) -> None:
        self.run, self._answers = run, answers

    @cached_property
    def ladder(self) -> Ladder:
        return self._answers.grouping.ladder if self._answers else Ladder(Subsamples.of(self.run))

    @cached_property
    def answers(self) -> Answers:
        return self._answers or Answers(self.run, self.ladder)

    @property
    def grouping(self) -> Grouping:
        return self.answers.grouping


class Deferred:
    """`sample` fits all the rows, when some answer first needs that."""

    def __init__(self, ladder: Ladder, sample: Callable[[], Answers]) -> None:
        self.ladder, self._sample = ladder, sample
        self.grouping = Grouping(ladder, lambda: self.answers.trust)

    @cached_property
    def answers(self) -> Answers:
        answers = self._sample()
        answers.grouping = self.grouping
        return answers

    @property
    def is_deferred(self) -> bool:
        return "answers" not in vars(self)

    @property
    def run(self) -> Run:
        return self.answers.run


def to_save(stage: Sampled | Deferred) -> Run:
    """With the subsamples and the answers that have been found, so that those need no more work."""
    kept = stage.answers.kept() if stage.run.draws.n_components.size else {}
    return replace(stage.run, subsamples=dict(stage.ladder.subsamples.draws), kept=kept)
