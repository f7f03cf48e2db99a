"""The verdict on a run: have its chains converged, and are their draws enough?

A few long chains are judged by split R-hat and the bulk ESS. Split R-hat does not suit many short ones: it
stays near sqrt(1 + 2 τ / draws) however many chains there are, converged or not. Those are judged by
comparing chain means, which are independent.
"""

import numpy as np

from dppjax.diagnostics.traces import (
    MANY_CHAINS,
    MIN_DRAWS,
    Statistic,
    Trace,
    drift,
    effective_size,
    is_constant,
    memory,
    nested_rhat,
    normal_scores,
    size_from_chain_means,
    split_rhat,
)

MIN_ESS = 100
MAX_NESTED_RHAT = 1.01
MAX_DRIFT = 0.1  # posterior standard deviations
MAX_MEMORY = 0.1  # share of the posterior variance
# With many chains a limit counts as passed only if chance alone would go so far less often than this.
FALSE_ALARM = 1e-4
SETTLED = 0.97  # a count with this share of its draws at one value needs no effective draws of the others


def find_problems(traces: dict[str, Trace]) -> list[str]:
    """One sentence for each quantity that fails; none if the run can be trusted."""
    n_chains, n_draws = next(iter(traces.values())).shape
    if n_draws < MIN_DRAWS:
        return [f"judging convergence takes {MIN_DRAWS} draws a chain, and there are {n_draws}"]
    judge = _judge_many_chains if n_chains >= MANY_CHAINS else _judge_few_chains
    problems = []
    for name, trace in traces.items():
        if not np.isfinite(trace).all():
            problems.append(f"{name} is not finite in some draws")
        elif is_constant(trace) or _is_settled(trace):
            continue
        elif (trace == trace[:, :1]).all():
            problems.append(f"chains are stuck at different {name}, from {trace.min():g} to {trace.max():g}")
        elif failure := judge(trace):
            problems.append(f"{name} {failure}")
    return problems


def _is_settled(trace: Trace) -> bool:
    """Whether every chain stays at the same count but for brief visits to others.

    The ESS and R-hat of such a count describe its handful of visits, which change no answer.
    """
    if trace.dtype.kind not in "iu":
        return False
    shares = (trace == np.bincount(trace.ravel()).argmax()).mean(axis=1)
    return bool(shares.mean() >= SETTLED and shares.min() > 0.5)


def _judge_few_chains(trace: Trace) -> str | None:
    # At a given total ESS, split R-hat grows with the number of chains that share it.
    limit = 1.05 if len(trace) < 8 else 1.1
    if (rhat := split_rhat(trace)) > limit:
        return f"differs between chains or their halves (R-hat {rhat:.3f}, limit {limit})"
    return _judge_size(effective_size(trace))


def _judge_many_chains(trace: Trace) -> str | None:
    scores = normal_scores(trace)
    if _exceeds(rhat := nested_rhat(scores), MAX_NESTED_RHAT):
        return f"depends on where the chains started (nested R-hat {rhat.value:.3f}, limit {MAX_NESTED_RHAT})"
    # Nested R-hat is blind to a bias that all starts share, and to traps that chains fall into at random.
    if _exceeds(shift := drift(scores), MAX_DRIFT):
        return f"is still drifting (by {shift.value:.2f} standard deviations, limit {MAX_DRIFT})"
    if _exceeds(share := memory(scores), MAX_MEMORY):
        return f"stays at different levels in different chains (memory {share.value:.2f}, limit {MAX_MEMORY})"
    return _judge_size(size_from_chain_means(scores))


def _judge_size(size: float) -> str | None:
    return f"has only {int(size)} effective draws (at least {MIN_ESS} are needed)" if size < MIN_ESS else None


def _exceeds(statistic: Statistic, limit: float) -> bool:
    return statistic.value > limit and statistic.p_value < FALSE_ALARM
