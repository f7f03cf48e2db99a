"""The rule that ends a run whose length was left out. docs/scaling.md describes it.

It reads the draws and the settings alone, so a run that is saved and resumed takes the same decisions.
"""

from dataclasses import replace

from dppjax.diagnostics import stopping
from dppjax.engine.run import Goal, Run

MIN_ESS = 400
AMPLE_ERROR = 0.012  # of any count's probabilities, while draws are cheap


def look(run: Run) -> Run:
    """At the end of its planned sweeps: the run with a plan twice as long, or else with none left."""
    settings, goal = run.settings, run.settings.goal
    if goal is None:
        return run
    if goal.free_thin:
        longer = replace(settings, thin=2 * settings.thin)
    else:
        longer = replace(settings, n_draws=2 * settings.n_draws)
    again = replace(
        longer, n_warmup=run.sweeps_done * 3 // 2, goal=replace(goal, found="starts not forgotten")
    )
    # Starting again must leave room to double once more.
    if goal.free_warmup and 2 * again.n_sweeps <= goal.most_sweeps and stopping.remember_starts(run.traces):
        none = run.draws.map(lambda values: values[:, :0].copy())
        return replace(run, settings=again, draws=none, acceptance={}, capacity_reached=False)
    if longer.n_sweeps <= goal.most_sweeps and (lack := _lack(run, goal, longer.n_sweeps)):
        draws = run.draws.map(lambda values: values[:, 1::2].copy()) if goal.free_thin else run.draws
        return replace(run, settings=replace(longer, goal=replace(goal, found=lack)), draws=draws)
    return run.extended(goal.then_draws) if goal.then_draws else run


def _lack(run: Run, goal: Goal, n_sweeps: int) -> str | None:
    """Why the run should go on, to that many sweeps."""
    cheap = n_sweeps <= goal.cheap_sweeps
    size, wanted = stopping.least_size(run.traces, cheap or bool(goal.min_ess)), goal.min_ess or MIN_ESS
    if not size >= wanted and n_sweeps <= goal.fair_sweeps:
        return f"{size:.0f} of {wanted} effective draws"
    if run.problems or not stopping.leave_no_doubt(run.traces):
        return "chains still differ"
    if cheap and (error := max(trace.share_errors.max() for trace in run.counts.values())) > AMPLE_ERROR:
        return f"Monte Carlo error {error:.3f}, aiming at {AMPLE_ERROR}"
    return None
