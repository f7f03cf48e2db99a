"""Default run lengths, and refusals of runs that cannot fit. All depend on sizes alone, never on a clock.

Work is in the units of `Size.work`, over all chains. docs/sampler.md describes the defaults that result.
"""

import math
from typing import NamedTuple

import numpy as np

from dppjax import machine
from dppjax.engine.run import Aim, Goal, Settings
from dppjax.engine.size import LIGHT_WORK, Size, slot_factor
from dppjax.engine.stopping import HELD_DRAWS, MIN_ESS
from dppjax.errors import InputError
from dppjax.numerics.platform import local_workers, parallel_terms

MAX_SWEEPS = 2**31 - 1  # they are counted in 32 bits

BUDGET = 1_500_000  # the work that a run may do
# The shares of it for what a run aims at, and for each of the other answers, which it need not wait for.
SHARES, CHEAP_SHARE = {"components": 1, "groups": 1 / 3}, 0.1
FIRST_SHARE = 0.025  # for the first draws of a run that aims at the groups, which need few
FEWEST_DRAWS = 32
# Whatever the work, the aim may take this many times the first draws. Most replicates stop early, which pays
# for the few that need long.
SURE_MULTIPLE, SURE_FOR_REPLICATES = 4, 16
# For one short column, most tables, and long ones. The stopping rule lengthens a warm-up that falls short.
SHORT_WARMUP, WARMUP, LONG_WARMUP = 100, 200, 500
UNWATCHED_MULTIPLE, MOST_WARMUP = 4, 1000  # for a run of fixed length, which has no such rule
WHOLE_SHARE = 0.15  # of a long table's warm-up, in which its sample is whole
CHAIN_SWEEPS = 5000  # that the budget should buy for each chain, or too much goes to warm-up
FEWEST_CHAINS, USUAL_CHAINS, MOST_CHAINS = 4, 16, 1024
MOST_DRAW_BYTES = 1e9  # of the chains that an accelerator adds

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


def plan(size: Size, n_datasets: int, most_work: float, given: Lengths, capacity: int) -> Settings:
    """`most_work` is that of the call's most expensive data set, so that its fits have equal chains."""
    affordable = 2 ** math.floor(math.log2(BUDGET / (most_work * n_datasets * CHAIN_SWEEPS)))
    usual = int(np.clip(affordable, FEWEST_CHAINS, USUAL_CHAINS * (1 + size.plain)))
    if size.tile:  # short ones run in the subsamples' blocks, and a single block would leave a core idle
        usual = FEWEST_CHAINS if size.is_long else max(usual, USUAL_CHAINS // n_datasets)
    free = _free_chains(size, capacity, n_datasets)
    n_chains, thin = given.n_chains or max(usual, free), given.thin or 1
    n_warmup = LONG_WARMUP if size.is_long else WARMUP if size.work > LIGHT_WORK else SHORT_WARMUP
    n_warmup = min(UNWATCHED_MULTIPLE * n_warmup, MOST_WARMUP) if given.n_draws else n_warmup
    n_warmup = n_warmup if given.n_warmup is None else given.n_warmup
    n_draws, goal = given.n_draws, None
    if n_draws is None:
        paid_chains = (
            n_chains if n_chains > free else min(n_chains, usual)
        )  # an accelerator's others are free
        sweeps = BUDGET / (size.work * slot_factor(capacity) * paid_chains * n_datasets)
        # Draws must outnumber the effective ones, however far apart they are.
        wanted, first = given.min_ess or MIN_ESS, max(HELD_DRAWS / thin, FEWEST_DRAWS)
        if given.until == "groups":
            first = min(first, max(FIRST_SHARE * sweeps / thin, FEWEST_DRAWS))
        n_draws = 2 * math.ceil(max(first / 2, wanted / n_chains * (given.until == "components")))
        sure = (SURE_MULTIPLE if n_datasets == 1 else SURE_FOR_REPLICATES) * n_draws * thin
        most = n_warmup + max(SHARES[given.until] * sweeps, sure) * max(wanted / MIN_ESS, 1)
        cheap = 0 if given.min_ess else int(CHEAP_SHARE * sweeps)
        goal = Goal(given.min_ess, cheap, int(min(most, MAX_SWEEPS)), given.n_warmup is None, not given.thin)
    n_growing = int(n_warmup * (1 - WHOLE_SHARE)) if size.is_long else 0
    return Settings(n_chains, n_warmup, n_draws, thin, "", capacity, False, goal, given.until, n_growing)


def _free_chains(size: Size, capacity: int, n_datasets: int) -> int:
    """As many as an accelerator runs in the time of one."""
    by_memory = MOST_DRAW_BYTES / (HELD_DRAWS * size.draw_bytes(capacity))
    most = min(parallel_terms() / size.terms(capacity), by_memory) / n_datasets
    return 2 ** int(math.log2(min(most, MOST_CHAINS))) if most >= 1 else 0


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
    n_draws = max(settings.n_draws, 2 * HELD_DRAWS * bool(settings.goal))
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
