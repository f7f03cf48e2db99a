"""The verdict on a run: have its chains converged, and are their draws enough?

A few long chains are judged by split R-hat and the bulk ESS. Split R-hat does not suit many short ones: it
stays near sqrt(1 + 2 τ / draws) however many chains there are, converged or not. Those are judged by
comparing chain means, which are independent.
"""

import numpy as np

from dppjax.diagnostics.traces import MIN_DRAWS, Trace
from dppjax.tables import told_apart

MIN_ESS = 100
MAX_NESTED_RHAT = 1.01
MAX_DRIFT = 0.1  # posterior standard deviations
MAX_MEMORY = 0.1  # share of the posterior variance
# With many chains a limit counts as passed only if chance alone would go so far less often than this.
FALSE_ALARM = 1e-4


def find_unjudged(traces: dict[str, Trace]) -> list[str]:
    """The reasons why no answer of these draws can be judged."""
    if (n_draws := min(trace.values.shape[1] for trace in traces.values())) < MIN_DRAWS:
        return [f"judging convergence takes {MIN_DRAWS} draws a chain, and there are {n_draws}"]
    broken = [name for name, trace in traces.items() if not np.isfinite(trace.values).all()]
    return [f"{name} is not finite in some draws" for name in broken]


def find_problems(traces: dict[str, Trace]) -> list[str]:
    """One sentence for each quantity that fails; none if they can be trusted."""
    if problems := find_unjudged(traces):
        return problems
    for name, trace in traces.items():
        values = trace.values
        if trace.is_settled:
            continue
        if (values == values[:, :1]).all():
            problems.append(
                f"chains are stuck at different {name}, from {values.min():g} to {values.max():g}"
            )
        elif failure := (_judge_many_chains if trace.many_chains else _judge_few_chains)(trace):
            problems.append(f"{name} {failure}")
        elif trace.size < MIN_ESS:
            problems.append(
                f"{name} has only {int(trace.size)} effective draws (at least {MIN_ESS} are needed)"
            )
    return problems


def _most_rhat(n_chains: int) -> float:
    """At a given total ESS, split R-hat grows with the number of chains that share it."""
    return 1.05 if n_chains < 8 else 1.1


def _judge_few_chains(trace: Trace) -> str | None:
    if trace.rhat > (limit := _most_rhat(len(trace.values))):
        value = told_apart(trace.rhat, limit, 3)[0]
        return f"differs between chains or their halves (R-hat {value}, limit {limit})"
    return None


def _judge_many_chains(trace: Trace) -> str | None:
    if (rhat := trace.nested_rhat).exceeds(MAX_NESTED_RHAT, FALSE_ALARM):
        value = told_apart(rhat.value, MAX_NESTED_RHAT, 3)[0]
        return f"depends on where the chains started (nested R-hat {value}, limit {MAX_NESTED_RHAT})"
    # Nested R-hat is blind to a bias that all starts share, and to traps that chains fall into at random.
    if (shift := trace.drift).exceeds(MAX_DRIFT, FALSE_ALARM):
        value = told_apart(shift.value, MAX_DRIFT, 2)[0]
        return f"is still drifting (by {value} standard deviations, limit {MAX_DRIFT})"
    if (share := trace.memory).exceeds(MAX_MEMORY, FALSE_ALARM):
        value = told_apart(share.value, MAX_MEMORY, 2)[0]
        return f"stays at different levels in different chains (memory {value}, limit {MAX_MEMORY})"
    return None
