"""The warnings that end a run, and what to do about them."""

from collections.abc import Sequence

from dppjax.data.names import count
from dppjax.diagnostics.verdict import find_problems
from dppjax.engine.run import Run
from dppjax.errors import CapacityWarning, ConvergenceWarning, warn


def advice(run: Run) -> str:
    """For a run that fails a check."""
    if not run.complete:
        return "The run is not finished: fit.resume() does the rest."
    settings = run.settings
    n_warmup, n_draws = max(4 * settings.n_warmup, 500), max(settings.n_draws, 500)
    return (
        f"Run longer: try n_warmup={n_warmup}, n_draws={n_draws}, thin={4 * settings.thin}. "
        "If only effective draws are lacking, fit.extend() adds more."
    )


def warn_if_unconverged(runs: Sequence[Run]) -> None:
    """Raise one ConvergenceWarning if any of the runs fails a check."""
    failures = {i: problems for i, run in enumerate(runs) if (problems := find_problems(run.traces))}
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
