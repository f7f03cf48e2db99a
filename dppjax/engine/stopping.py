"""The rule that ends a run whose length was left out. docs/scaling.md describes it.

It reads the draws and the settings alone, so a run that is saved and resumed takes the same decisions.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

from dppjax.diagnostics import stopping
from dppjax.engine.growth import work
from dppjax.engine.run import Goal, Run, Settings

MIN_ESS = 400
AMPLE_ERROR = 0.012  # of any count's probabilities, while draws are cheap
MARGIN = 1.15  # on the length that seems enough, so that the next look is likely to be the last


class Lack(NamedTuple):
    """Of an answer that has not settled."""

    growth: float = 1  # of the draws, that it needs at the least
    is_trapped: bool = False  # some chain is, and only a warm-up can free it


Judge = Callable[[Run, Literal["density", "groups"]], Lack | None]
"""None if an answer is not worth waiting for. The answers lie above the engine, so its caller brings this."""


class Need(NamedTuple):
    """A reason to go on."""

    found: str
    growth: float  # of the draws, that should meet it
    most_sweeps: float  # that it is worth


def look(run: Run, judge: Judge, sweeps_left: float = math.inf) -> Run:
    """At the end of its planned sweeps: the run with a longer plan, or else with none left."""
    if (goal := run.settings.goal) is None:
        return run
    limit = run.sweeps_done + sweeps_left
    if run.settings.until == "components":
        longer = _for_components(run, goal, min(goal.most_sweeps, limit))
    else:
        longer = _for_components(run, goal, min(goal.cheap_sweeps, limit)) or _for_groups(
            run, goal, judge, limit
        )
    return longer or (run.extended(goal.then_draws) if goal.then_draws else run)


def _for_components(run: Run, goal: Goal, limit: float) -> Run | None:
    again = _afresh(run, goal)
    # Starting again must leave room to double once more.
    if goal.free_warmup and 2 * again.settings.n_sweeps <= limit and stopping.remember_starts(run.traces):
        return again
    if run.sweeps_done >= limit:
        return None
    needs = [
        need
        for need in _needs(run, goal, cheap=_longer(run.settings, goal, 2).n_sweeps <= goal.cheap_sweeps)
        if _longer(run.settings, goal, need.growth).n_sweeps <= min(need.most_sweeps, limit)
    ]
    return _lengthened(run, goal, max(need.growth for need in needs), needs[0].found) if needs else None


def _for_groups(run: Run, goal: Goal, judge: Judge, limit: float) -> Run | None:
    """It only doubles, which keeps the looks few, and only for an answer that the budget can reach.

    The groups cost more to judge, so they come last.
    """
    doubled, again = _longer(run.settings, goal, 2), _afresh(run, goal)
    for answer, worth in (("density", goal.fair_sweeps), ("groups", goal.most_sweeps)):
        most = min(worth, limit)
        if doubled.n_sweeps > most or not (lack := judge(run, answer)):  # type: ignore[arg-type]
            continue
        may_restart = goal.free_warmup and again.settings.n_sweeps <= most
        if may_restart and (lack.is_trapped or stopping.remember_starts({"": run.traces["log_likelihood"]})):
            longer = again
        elif lack.is_trapped:
            continue
        else:
            longer = _lengthened(run, goal, 2, f"waiting for the {answer}")
        needed = 2 ** math.ceil(math.log2(lack.growth)) * run.settings.n_draws * run.settings.thin
        if longer.settings.n_warmup + needed <= most:
            return longer
    return None


def _needs(run: Run, goal: Goal, cheap: bool) -> Iterator[Need]:
    size, wanted = stopping.least_size(run.traces, cheap or bool(goal.min_ess)), goal.min_ess or MIN_ESS
    if not size >= wanted:
        growth = MARGIN * wanted / size if size > 0 else 2
        yield Need(f"{size:.0f} of {wanted} effective draws", growth, goal.fair_sweeps)
    if run.problems or not stopping.leave_no_doubt(run.traces):
        # Doubling keeps the looks at a trapped chain few.
        yield Need("chains still differ", 2, goal.most_sweeps)
    if cheap and (error := max(trace.share_errors.max() for trace in run.counts.values())) > AMPLE_ERROR:
        found = f"Monte Carlo error {error:.3f}, aiming at {AMPLE_ERROR}"
        yield Need(found, MARGIN * (error / AMPLE_ERROR) ** 2, goal.most_sweeps)


def _afresh(run: Run, goal: Goal) -> Run:
    """All sweeps so far, and half as much work again, become warm-up."""
    n_warmup = run.sweeps_done + int(work(run, run.sweeps_done)) // 2
    settings = replace(_longer(run.settings, goal, 2), n_warmup=n_warmup)
    settings = replace(settings, goal=replace(goal, found="starts not forgotten"))
    none = run.draws.map(lambda values: values[:, :0].copy())
    return replace(run, settings=settings, draws=none, acceptance={}, capacity_reached=False)


def _lengthened(run: Run, goal: Goal, growth: float, found: str) -> Run:
    longer, draws = _longer(run.settings, goal, growth), run.draws
    if longer.thin > run.settings.thin:
        draws = draws.map(lambda values: values[:, 1::2].copy())
    return replace(run, settings=replace(longer, goal=replace(goal, found=found)), draws=draws)


def _longer(settings: Settings, goal: Goal, growth: float) -> Settings:
    """Twice as long at most. The draws stay even in number, so that every second one can be dropped."""
    n_draws = 4 * math.ceil(settings.n_draws * (min(growth, 2) if goal.most_draws else 2) / 4)
    if goal.free_thin and n_draws > goal.most_draws:
        return replace(settings, n_draws=n_draws // 2, thin=2 * settings.thin)
    return replace(settings, n_draws=n_draws)
