"""The warnings that end a run or come with an answer, and what to do about them."""

from collections.abc import Sequence

from dppjax.data.names import count
from dppjax.engine.run import Run
from dppjax.engine.stopping import least_size
from dppjax.errors import CapacityWarning, ConvergenceWarning, warn
from dppjax.posterior.answers import SUBJECTS, Answer, Answers


def warn_if_unsettled(answer: Answer, problems: Sequence[str], remedy: str) -> None:
    if problems:
        warn(
            f"{SUBJECTS[answer].capitalize()} may be wrong: {'; '.join(problems)}. {remedy}",
            ConvergenceWarning,
        )


def warn_if_unconverged(fits: Sequence[Answers]) -> None:
    """Raise one ConvergenceWarning if any of the runs fails a check of what it aimed at."""
    failures = {
        i: problems for i, own in enumerate(fits) if (problems := own.problems or _shortfall(own.run))
    }
    if not failures:
        return
    first, stated = fits[place := min(failures)], [own.run.model.n_components for own in fits]
    opening = "The chains have not converged, so the results may be wrong"
    if len(fits) > 1:
        is_each_k = all(stated) and len(set(stated)) == len(fits)
        names = [f"K={stated[i]}" if is_each_k else str(i) for i in failures]
        shown = "at index " * (not is_each_k) + ", ".join(names[:10]) + (", ..." if len(names) > 10 else "")
        opening = f"The chains have not converged in {len(names)} of {count(len(fits), 'fit')} ({shown})"
        opening += f". In fit {names[0]}" * (len(names) > 1)
    details = " fit.diagnostics() has the details." * (first.run.settings.until == "components")
    warn(f"{opening}: {'; '.join(failures[place])}. {first.advice}{details}", ConvergenceWarning)


def _shortfall(run: Run) -> list[str]:
    """A run can pass the verdict and still have fewer effective draws than the user's `min_ess`."""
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
