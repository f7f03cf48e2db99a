"""The warnings that end a run, and what to do about them."""

from collections.abc import Sequence

from dppjax.data.names import count
from dppjax.diagnostics.stopping import least_size
from dppjax.engine.run import Run
from dppjax.errors import CapacityWarning, ConvergenceWarning, warn
from dppjax.posterior.trust import other_verdicts


def with_warnings(runs: list[Run]) -> list[Run]:
    warn_if_full(runs)
    warn_if_unconverged(runs)
    return runs


def advice(run: Run) -> str:
    """For a run that fails a check."""
    if not run.complete:
        return "The run is not finished: fit.resume() does the rest."
    settings = run.settings
    n_warmup, n_draws = (
        max(4 * settings.n_warmup, settings.n_draws * settings.thin, 500),
        max(settings.n_draws, 500),
    )
    remedy = (
        f"Run longer: try n_warmup={n_warmup}, n_draws={n_draws}, thin={4 * settings.thin}. "
        "If only effective draws are lacking, fit.extend() adds more."
    )
    return " ".join([*other_verdicts(run), remedy])


def warn_if_unconverged(runs: Sequence[Run]) -> None:
    """Raise one ConvergenceWarning if any of the runs fails a check."""
    failures = {i: problems for i, run in enumerate(runs) if (problems := run.problems or _shortfall(run))}
    if not failures:
        return
    first = min(failures)
    if len(runs) == 1:
        opening = "The chains have not converged, so the results may be wrong"
    else:
        shown = ", ".join(map(str, list(failures)[:10])) + (", ..." if len(failures) > 10 else "")
        opening = (
            f"The chains have not converged in {len(failures)} of {count(len(runs), 'fit')} "
            f"(at index {shown}). In fit {first}"
        )
    warn(
        f"{opening}: {'; '.join(failures[first])}. {advice(runs[first])} fit.diagnostics() has the details.",
        ConvergenceWarning,
    )


def _shortfall(run: Run) -> list[str]:
    """The verdict asks for fewer effective draws than a user may have."""
    wanted = run.settings.goal and run.settings.goal.min_ess
    if wanted and (size := least_size(run.traces)) < wanted:
        return [f"the budget ended the run at {int(size):,} effective draws, short of min_ess={wanted}"]
    return []


def warn_if_full(runs: Sequence[Run]) -> None:
    full = [run.settings for run in runs if run.capacity_reached]
    if not full:
        return
    where = f" in {len(full)} of {len(runs)} fits" if len(runs) > 1 else ""
    remedy = (
        "Raise `capacity`, or leave it out so that it grows as needed."
        if full[0].fixed_capacity
        else "That is the largest there is: transform the response, or use a prior with fewer components."
    )
    warn(
        f"Chains reached the capacity of {full[0].capacity} components{where}, which cuts off the "
        f"posterior of K. {remedy}",
        CapacityWarning,
    )
