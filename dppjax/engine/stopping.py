"""The rule that ends a run whose length was left out. docs/sampler.md describes it.

It reads the draws and the settings alone, so a run that is saved and resumed takes the same decisions.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dppjax.diagnostics.traces import Trace
from dppjax.diagnostics.verdict import MAX_DRIFT, MAX_MEMORY
from dppjax.engine.growth import work
from dppjax.engine.run import Goal, Run, Settings
from dppjax.engine.teams import is_behind

MIN_ESS = 400
AMPLE_ERROR = 0.012  # of any count's probabilities, while draws are cheap
HELD_DRAWS = 500  # in each chain. A run that has so many grows by thinning.
MAX_WARM_RHAT = 1.3  # passed by chains that have run for about six autocorrelation times
DRIFT_ALARM = 2e-3  # a false one costs only time
# By aim: what a run may wait for, the cheapest to judge first.
ANSWERS = {
    "components": ("components", "precision"),
    "groups": ("components", "precision", "density", "groups"),
}

Judge = Callable[[Run, Any], bool]
"""Whether the density or the groups need more sweeps. They lie above the engine, so a caller brings this."""


def look(run: Run, judge: Judge, sweeps_left: float = math.inf) -> Run:
    """At the end of its planned sweeps: the run with a longer plan, or else with none left.

    It only ever doubles, which keeps the looks few, so that no trapped chain passes one by chance.
    """
    if (goal := run.settings.goal) is None:
        return run
    aim, doubled = run.settings.until, _doubled(run.settings, goal)
    for answer in ANSWERS[aim]:
        limit = min(goal.most_sweeps if answer == aim else goal.cheap_sweeps, run.sweeps_done + sweeps_left)
        if doubled.n_sweeps > limit or not _lacks(run, answer, judge):
            continue
        # All sweeps so far, and half as much work again, would become warm-up.
        again = replace(doubled, n_warmup=run.sweeps_done + int(work(run, run.sweeps_done)) // 2)
        traces = run.traces if aim == "components" else {"": run.traces["log_likelihood"]}
        if (
            goal.free_warmup
            and again.n_sweeps <= limit
            and (is_behind(run).any() or _remember_starts(traces))
        ):
            none = run.draws.map(lambda values: values[:, :0].copy())
            again = replace(again, goal=replace(goal, found="starts not forgotten"))
            return replace(run, settings=again, draws=none, acceptance={}, capacity_reached=False)
        if aim == "groups" and is_behind(run).any():  # only a warm-up would free that chain
            continue
        step = doubled.thin // run.settings.thin
        draws = run.draws.map(lambda values: values[:, step - 1 :: step].copy())  # noqa: B023
        found = f"waiting for the {answer}"
        if goal.min_ess:
            found = f"{least_size(run.traces):.0f} of {goal.min_ess} effective draws"
        return replace(run, settings=replace(doubled, goal=replace(goal, found=found)), draws=draws)
    return run.extended(goal.then_draws) if goal.then_draws else run


def least_size(traces: dict[str, Trace], settled_too: bool = True) -> float:
    """The fewest effective draws of any quantity. Those of a settled count describe only its rare visits."""
    return min((own.size for own in traces.values() if settled_too or not own.is_settled), default=math.inf)


def _lacks(run: Run, answer: str, judge: Judge) -> bool:
    if answer not in ANSWERS["components"]:
        return judge(run, answer)
    if answer == "precision" and max(own.share_errors.max() for own in run.counts.values()) > AMPLE_ERROR:
        return True
    wanted = run.settings.goal and run.settings.goal.min_ess
    # The verdict excuses a memory that chance might explain, which is fair for one look. A run that looked
    # until it was excused would let traps through. So to stop, it must be half the limit, with no excuse.
    is_in_doubt = any(not own.is_settled and own.memory.value > MAX_MEMORY / 2 for own in run.traces.values())
    return (
        is_in_doubt or bool(run.problems) or not least_size(run.traces, bool(wanted)) >= (wanted or MIN_ESS)
    )


def _remember_starts(traces: dict[str, Trace]) -> bool:
    """Whether these draws belong to the warm-up: the chains have not met, or are all still on their way."""
    return any(
        not trace.is_settled and (trace.rhat > MAX_WARM_RHAT or trace.drift.exceeds(MAX_DRIFT, DRIFT_ALARM))
        for trace in traces.values()
    )


def _doubled(settings: Settings, goal: Goal) -> Settings:
    if goal.free_thin and settings.n_draws >= HELD_DRAWS:
        return replace(settings, thin=2 * settings.thin)
    return replace(settings, n_draws=2 * settings.n_draws)
