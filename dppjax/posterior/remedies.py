"""What to do about an answer that has not settled, and how long that takes."""

from dppjax.engine.budget import SHARES
from dppjax.engine.run import Run
from dppjax.tables import duration

FOR_SUBSAMPLES = (
    "More subsamples did not mend that, so the data leave it open. Other groups may be clearer: state their "
    "number, or another sample_size."
)


def advice(run: Run, of_components: bool, missed_mode: bool) -> str:
    settings, goal = run.settings, run.settings.goal
    if not run.complete:
        left = _time(run, settings.n_sweeps - run.sweeps_done, "at least" if goal else "about")
        return f"The run is not finished: fit.resume() does the rest{left}."
    if missed_mode and settings.fixed_capacity:
        return "Raise capacity, or leave it out, and run again."
    if of_components and settings.until == "groups":
        longest = _time(run, int(goal.most_sweeps / SHARES["groups"]), "up to") if goal else ""
        return f'The run aimed at the groups. For these too, pass until="components"{longest}.'
    n_warmup = max(4 * settings.n_warmup, settings.n_draws * settings.thin, 500)
    n_draws, thin = max(settings.n_draws, 500), 4 * settings.thin
    aim = ', until="groups"' * (settings.until == "groups")
    return (
        f"Run longer: try n_warmup={n_warmup}, n_draws={n_draws}, thin={thin}{aim}"
        f"{_time(run, n_warmup + n_draws * thin)}. "
        "If only effective draws are lacking, fit.extend() adds more."
    )


def _time(run: Run, n_sweeps: int, bound: str = "about") -> str:
    pace = run.seconds_per_sweep
    return f", which takes {bound} {duration(pace * n_sweeps)}" if pace else ""
