"""Whether some draws may end a run. These checks come on top of the verdict, and never stand in for it."""

import numpy as np

from dppjax.diagnostics.traces import Trace
from dppjax.diagnostics.verdict import MAX_DRIFT, MAX_MEMORY

MAX_WARM_RHAT = 1.3  # passed by chains that have run for about six autocorrelation times
DRIFT_ALARM = 2e-3  # a false one costs only time


def remember_starts(traces: dict[str, Trace]) -> bool:
    """Whether these draws belong to the warm-up: the chains have not met, or are all still on their way."""
    return any(
        not trace.is_settled and (trace.rhat > MAX_WARM_RHAT or trace.drift.exceeds(MAX_DRIFT, DRIFT_ALARM))
        for trace in traces.values()
    )


def least_size(traces: dict[str, Trace], settled_too: bool = True) -> float:
    """The fewest effective draws of any quantity. Those of a settled count describe only its rare visits."""
    return min(
        (trace.size for trace in traces.values() if settled_too or not trace.is_settled), default=np.inf
    )


def leave_no_doubt(traces: dict[str, Trace]) -> bool:
    """Whether no chain seems trapped, by a margin that repeated looks cannot wear down.

    The verdict excuses a memory that chance might explain, which is fair for one look. A run that looked
    until it was excused would let traps through. So to stop, it must be half the limit, with no excuse.
    """
    return all(trace.is_settled or not trace.memory.value > MAX_MEMORY / 2 for trace in traces.values())
