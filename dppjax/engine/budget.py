"""Default run lengths, and refusals of runs that cannot fit. All depend on sizes alone, never on a clock.

Work is in the units of `Size.work`, over all chains. docs/scaling.md describes the defaults that result.
"""

import math
from typing import NamedTuple

import numpy as np

from dppjax import machine
from dppjax.engine.run import Aim, Goal, Settings
from dppjax.engine.size import Size, slot_factor
from dppjax.engine.stopping import MIN_ESS
from dppjax.errors import InputError
from dppjax.numerics.platform import local_workers, parallel_terms

MAX_SWEEPS = 2**31 - 1  # they are counted in 32 bits

# The work that a run may do for the components, the groups and the density, and for more than it aimed at.
BUDGET, FOR_GROUPS, FOR_DENSITY, CHEAP = 1_500_000, 700_000, 500_000, 150_000
# Whatever the work, a run may reach these multiples of its first plan: for effective draws, and for the
# verdict. Most replicates stop early, which pays for the few that need long.
SURE_MULTIPLES, SURE_MULTIPLES_OF_REPLICATES = (4, 4), (2, 16)
HELD_DRAWS = 500  # in each chain of a run that stops by itself, at its first look
MOST_HELD = 1.4  # times as many, later
FEWEST_DRAWS = 100  # however thinned, so that each chain's autocorrelation can be estimated

# A warm-up that need not be watched: for one column of few rows, most tables, and many rows.
EASY_WARMUP, USUAL_WARMUP, LARGE_WARMUP = 200, 600, 1000
EASY_ROWS, USUAL_ROWS = 1024, 10_240
MOST_WARMUP = 2000
# The sweeps of all chains that a fit tends to need: as many as this work buys, within these limits.
TYPICAL_WORK, FEWEST_SWEEPS, FEWEST_OF_A_REPLICATE, MOST_SWEEPS = 1_000_000, 6000, 2400, 96_000
WARMUPS_IN_A_CHAIN = 6  # more chains would spend too much of those sweeps on warm-up
FEWEST_CHAINS, MOST_CPU_CHAINS, MOST_CHAINS = 4, 64, 1024
MOST_DRAW_BYTES = 1e9  # of the chains that an accelerator adds
LIGHT_SWEEP = 2.5  # the work below which a run that stops by itself has 32 chains, and not 16

# A long table's first plan. Its sample is whole for a share of the warm-up.
LONG_CHAINS, LONG_WARMUP, LONG_DRAWS, WHOLE_SHARE = 4, 500, 100, 0.3
# A thousand rows or so of this many columns have that plan too: their groups need warm-up, and few draws.
MANY_COLUMNS, WIDE_WORK = 14, 50
# Where a sweep of a chain is more work than this, those draws and that share shrink, down to a limit.
EXPENSIVE_SWEEP, MOST_SHRINKING = 500, 0.32

# About a second, which bounds the wait for Ctrl-C and what a kill can lose: on a CPU, and on an accelerator.
CHUNK_WORK, CHUNK_SWEEPS = 40_000, 1000
FEWEST_CHUNK_DRAWS, MAX_CHUNK_DRAWS = 8, 128
CHUNK_SLOT_BYTES = 2**16  # of the draws that a chunk holds for each slot of a chain


class Lengths(NamedTuple):
    """As the user gave them."""

    n_chains: int | None
    n_warmup: int | None
    n_draws: int | None
    thin: int | None
    min_ess: int | None
    until: Aim = "components"


class Plan(NamedTuple):
    n_chains: int
    n_warmup: int
    n_draws: int
    thin: int
    goal: Goal | None  # if the run stops by itself


def plan(size: Size, n_datasets: int, most_work: float, given: Lengths, capacity: int = 12) -> Plan:
    """`most_work` is that of the call's most expensive data set, so that its fits have equal chains."""
    usual_chains, free_chains = _usual_chains(size, n_datasets), _free_chains(size, capacity, n_datasets)
    if given.n_draws is not None:
        n_chains = given.n_chains or max(usual_chains, free_chains)
        share = _typical_sweeps(size, n_datasets) / n_chains / (10 if _is_easy(size) else 4)
        n_warmup = int(max(_safe_warmup(size), min(share, MOST_WARMUP)))
        n_warmup = n_warmup if given.n_warmup is None else given.n_warmup
        return Plan(n_chains, n_warmup, given.n_draws, given.thin or 1, None)
    # The shortest run should cost little, and the rule lengthens a warm-up that falls short.
    fewest = min(usual_chains, 32 if most_work < LIGHT_SWEEP else 16)
    n_chains = given.n_chains or max(fewest, free_chains)
    paid_chains = n_chains if n_chains > free_chains else min(n_chains, fewest)
    return _self_stopping(size, n_datasets, given, capacity, n_chains, paid_chains)


def _self_stopping(
    size: Size, n_datasets: int, given: Lengths, capacity: int, n_chains: int, paid_chains: int
) -> Plan:
    """The `paid_chains` count against the budget. An accelerator runs the others at no cost."""
    thin, wanted = given.thin or 1, given.min_ess or MIN_ESS
    # Draws must outnumber the effective ones, however far apart they are.
    n_draws = 2 * max(HELD_DRAWS // 2 // thin, FEWEST_DRAWS // 2, math.ceil(wanted / n_chains))
    n_warmup, first_draws = _safe_warmup(size) // 2, n_draws
    if given.until == "groups" and (size.tile or (size.d >= MANY_COLUMNS and size.work > WIDE_WORK)):
        n_warmup, n_draws = LONG_WARMUP, LONG_DRAWS
        first_draws = 4 * round(LONG_DRAWS * _shrinking(size, capacity) / 4)
    n_warmup = n_warmup if given.n_warmup is None else given.n_warmup
    sweeps_per_work = 1 / (size.work * slot_factor(capacity) * paid_chains * n_datasets)

    def allowance(multiple: float, work: int) -> int:
        sweeps = max(work * sweeps_per_work, multiple * n_draws * thin) * max(wanted / MIN_ESS, 1)
        return int(min(n_warmup + sweeps, MAX_SWEEPS))

    for_draws, for_verdict = SURE_MULTIPLES if n_datasets == 1 else SURE_MULTIPLES_OF_REPLICATES
    if given.until == "groups":  # where the posterior has many modes, the density would take the whole budget
        fair, most = allowance(first_draws / n_draws, FOR_DENSITY), allowance(for_verdict, FOR_GROUPS)
    else:
        fair, most = allowance(for_draws, BUDGET), allowance(for_verdict, BUDGET)
    goal = Goal(
        given.min_ess,
        cheap_sweeps=0 if given.min_ess else int(CHEAP * sweeps_per_work),
        fair_sweeps=most if given.min_ess else fair,
        most_sweeps=most,
        free_warmup=given.n_warmup is None,
        free_thin=given.thin is None,
        most_draws=int(MOST_HELD * n_draws) if n_datasets == 1 else 0,  # replicates must hold equally many
        sure_sweeps=allowance(for_verdict, 0),
    )
    return Plan(n_chains, n_warmup, first_draws, thin, goal)


def _is_easy(size: Size) -> bool:
    return size.plain and size.n <= EASY_ROWS and size.count_bound == 1


def _safe_warmup(size: Size) -> int:
    if size.tile or size.n > USUAL_ROWS:
        return LARGE_WARMUP
    return EASY_WARMUP if _is_easy(size) else USUAL_WARMUP


def _typical_sweeps(size: Size, n_datasets: int) -> float:
    alone = max(min(MOST_SWEEPS, TYPICAL_WORK / size.work), FEWEST_SWEEPS)
    return max(alone / n_datasets, FEWEST_OF_A_REPLICATE)


def _usual_chains(size: Size, n_datasets: int) -> int:
    if size.tile:
        return LONG_CHAINS
    most = _typical_sweeps(size, n_datasets) / (WARMUPS_IN_A_CHAIN * _safe_warmup(size))
    return min(max(2 ** int(math.log2(most)), FEWEST_CHAINS), MOST_CPU_CHAINS)


def _free_chains(size: Size, capacity: int, n_datasets: int) -> int:
    """As many as an accelerator runs in the time of one."""
    by_memory = MOST_DRAW_BYTES / (HELD_DRAWS * size.draw_bytes(capacity))
    most = min(parallel_terms() / size.terms(capacity), by_memory) / n_datasets
    return 2 ** int(math.log2(min(most, MOST_CHAINS))) if most >= 1 else 0


def growing_sweeps(size: Size, capacity: int, n_warmup: int) -> int:
    """Those of warm-up in which the sample of a long table grows."""
    return int(n_warmup * (1 - WHOLE_SHARE * _shrinking(size, capacity))) if size.tile else 0


def _shrinking(size: Size, capacity: int) -> float:
    return float(np.clip(EXPENSIVE_SWEEP / (size.work * slot_factor(capacity)), MOST_SHRINKING, 1))


def chunk_slots(size: Size) -> int:
    """The most draws that a chunk can keep. It is compiled in, so it depends on sizes alone."""
    return int(np.clip(CHUNK_SLOT_BYTES // size.draw_bytes(1), FEWEST_CHUNK_DRAWS, MAX_CHUNK_DRAWS))


def chunk_draws(size: Size, settings: Settings, n_datasets: int) -> int:
    n_chains = settings.n_chains * n_datasets
    on_a_cpu = CHUNK_WORK / (size.work * n_chains)
    on_an_accelerator = CHUNK_SWEEPS * min(parallel_terms() / (size.terms(settings.capacity) * n_chains), 1)
    return int(np.clip(max(on_a_cpu, on_an_accelerator, 2) // settings.thin, 1, chunk_slots(size)))


def check_fits(size: Size, settings: Settings, n_datasets: int) -> None:
    if settings.n_sweeps > MAX_SWEEPS:
        raise InputError(
            f"n_warmup + n_draws × thin is {settings.n_sweeps:,}, and the limit is {MAX_SWEEPS:,}; "
            "use more chains."
        )
    n_chains = n_datasets * settings.n_chains
    n_draws = max(settings.n_draws, settings.goal.most_draws if settings.goal else 0)
    # Joining the chunks holds the draws twice.
    draws = n_chains * (2 * n_draws + chunk_slots(size)) * size.draw_bytes(settings.capacity)
    working = min(len(local_workers()), n_chains) * size.chain_bytes(settings.capacity, settings.dtype)
    if draws + working > (memory := machine.memory()[0]):
        raise InputError(
            f"This run needs about {(draws + working) / 1e9:,.1f} GB, and this process may have "
            f"{memory / 1e9:,.1f} GB: {draws / 1e9:,.1f} GB for {n_chains:,} chains of {n_draws:,} "
            f"draws at capacity {settings.capacity}, and {working / 1e9:,.1f} GB to sweep over {size.n:,} "
            "rows. Lower n_chains or n_draws (thin keeps the same length in fewer draws), or use fewer rows "
            "or columns."
        )
