"""The rule that ends a run whose length was left out. docs/scaling.md describes it.

It reads the draws and the settings alone, so a run that is saved and resumed takes the same decisions.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from dppjax.diagnostics import stopping
from dppjax.engine.run import Goal, Run, Settings

MIN_ESS = 400
AMPLE_ERROR = 0.012  # of any count's probabilities, while draws are cheap
MARGIN = 1.15  # on the length that seems enough, so that the next look is likely to be the last


class Need(NamedTuple):
    """A reason to go on."""

    found: str
    growth: float  # of the draws, that should meet it
    most_sweeps: int  # that it is worth


def look(run: Run) -> Run:
    """At the end of its planned sweeps: the run with a longer plan, or else with none left."""
    settings, goal = run.settings, run.settings.goal
    if goal is None:
        return run
    doubled = _longer(settings, goal, 2)
    again = replace(
        doubled, n_warmup=run.sweeps_done * 3 // 2, goal=replace(goal, found="starts not forgotten")
    )
    # Starting again must leave room to double once more.
    if goal.free_warmup and 2 * again.n_sweeps <= goal.most_sweeps and stopping.remember_starts(run.traces):
        none = run.draws.map(lambda values: values[:, :0].copy())
        return replace(run, settings=again, draws=none, acceptance={}, capacity_reached=False)
    needs = [
        need
        for need in _needs(run, goal, cheap=doubled.n_sweeps <= goal.cheap_sweeps)
        if _longer(settings, goal, need.growth).n_sweeps <= need.most_sweeps
    ]
    if not needs:
        return run.extended(goal.then_draws) if goal.then_draws else run
    longer = _longer(settings, goal, max(need.growth for need in needs))
    draws = run.draws.map(lambda values: values[:, 1::2].copy()) if longer.thin > settings.thin else run.draws
    return replace(run, settings=replace(longer, goal=replace(goal, found=needs[0].found)), draws=draws)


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


def _longer(settings: Settings, goal: Goal, growth: float) -> Settings:
    """Twice as long at most. The draws stay even in number, so that every second one can be dropped."""
    n_draws = 4 * math.ceil(settings.n_draws * (min(growth, 2) if goal.most_draws else 2) / 4)
    if goal.free_thin and n_draws > goal.most_draws:
        return replace(settings, n_draws=n_draws // 2, thin=2 * settings.thin)
    return replace(settings, n_draws=n_draws)
