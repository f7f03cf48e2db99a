"""Default run lengths, and refusals of runs that cannot fit. All depend on sizes alone, never on a clock."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dppjax import machine
from dppjax.data import Data
from dppjax.engine.run import Aim, Goal, Settings
from dppjax.engine.stopping import MIN_ESS
from dppjax.errors import InputError
from dppjax.model.model import Model
from dppjax.numerics.platform import local_workers, parallel_terms, tile_rows
from dppjax.parts.target import Target

MAX_CHUNK_DRAWS = 128
MOST_CHAINS = 1024  # by default
MAX_SWEEPS = 2**31 - 1

HELD_DRAWS = 500  # in each chain of a run that stops by itself, at its first look
MOST_HELD = 1.4  # times as many, later
# In units of `Size.work`: for the components, the groups and the density, and for more than was aimed at.
BUDGET, FOR_GROUPS, FOR_DENSITY, CHEAP = 1_500_000, 1_000_000, 500_000, 150_000

MOST_UNTILED = 5120  # rows
TILED_SHARE = 0.4  # of the work that a sweep would be without tiles
# A long table's first plan. Its sample is whole for a share of the warm-up.
LONG_CHAINS, LONG_WARMUP, LONG_DRAWS, WHOLE_SHARE = 4, 500, 100, 0.3
# A thousand rows or so of this many columns have that plan too: their groups need warm-up, and few draws.
MANY_COLUMNS, WIDE_WORK = 14, 50
# Where a sweep of a chain is more work than this, those draws and that share shrink, down to a limit.
EXPENSIVE_SWEEP, MOST_SHRINKING = 500, 0.32
# A long table's padding costs little but memory, so a few programs serve all sizes up to a million.
_ROOMS = (2**14, 2**16, 2**18, 2**20)

# Just above the round sizes that data often have, so that dropping some rows seldom leaves the bucket.
_BUCKETS = (
    32, 64, 96, 128, 160, 224, 320, 416, 512, 640, 768, 1024, 1536, 2048, 3072, 5120, 7680, 10240, 15360
)  # fmt: skip


class Lengths(NamedTuple):
    """As the user gave them."""

    n_chains: int | None
    n_warmup: int | None
    n_draws: int | None
    thin: int | None
    min_ess: int | None
    until: Aim = "components"


def bucket(n: int) -> int:
    """The rows to compile for: whole vectors of 32. Beyond the table, padding costs more than compiling."""
    step = 2 ** max(n.bit_length() - 4, 0)
    return next((size for size in _BUCKETS if size >= n), -(-n // step) * step)


class Size(NamedTuple):
    """What the cost of a sweep depends on."""

    n: int  # with the padding
    d: int
    p: int  # covariates of the means
    q: int  # covariates of the weights, or their terms
    n_covariates: int  # of the data, times the number of parts that use them
    levels: int = 0  # of the categorical responses
    hidden: int = 0  # the most cells in a row
    count_bound: int = 1  # no row counts more
    hidden_work: float = 0
    hidden_entries: int = 0
    tile: int = 0  # its rows, if the table is long

    @classmethod
    def of(cls, model: Model, data: Data, target: Target) -> "Size":
        (p, q), rows, seen = map(len, model._covariates(data)), target.rows, target.observation
        n, n_covariates = bucket(len(rows.present)), data.x.shape[1] * (bool(p) + bool(q))
        return cls(
            n,
            data.d,
            p,
            max(q, len(rows.design) - 1),
            n_covariates,
            len(rows.levels),
            seen.most_hidden,
            rows.counts.bound,
            seen.work,
            seen.entries,
            tile_rows() if n > MOST_UNTILED and rows.design.size == 1 else 0,
        )

    @classmethod
    def covering(cls, sizes: Iterable["Size"]) -> "Size":
        return cls(*map(max, zip(*sizes, strict=True)))

    @property
    def room(self) -> int:
        """The rows to compile for. A long table has whole tiles, and at least one spare row."""
        if not self.tile:
            return self.n
        return -(-next((room for room in _ROOMS if room > self.n), self.n + 1) // self.tile) * self.tile

    @property
    def plain(self) -> bool:
        return self.d + self.p + self.q == 1 and not self.levels

    @property
    def work(self) -> float:
        """Of a sweep, in units of a plain sweep over 100 rows. Fitted roughly to CPU timings."""
        return self._untiled_work * (TILED_SHARE if self.tile else 1)

    @property
    def _untiled_work(self) -> float:
        sharing_out = math.log(self.count_bound) * self.n / 300
        if self.plain:
            return 0.5 + min(self.n / 200, 1 + self.n / 400) + sharing_out
        width = self.d + self.p + self.q
        by_row = 1 + width / 10 + width**2 / 200 + self.levels / 50 + self.hidden_work
        return (2.5 + self.n / 150) * by_row + sharing_out

    def chain_bytes(self, capacity: int, dtype: str) -> int:
        """The working memory of one chain, roughly."""
        per_row = (
            capacity
            * (4 + 3 * (self.d + self.p) + self.hidden_entries + 3 * self.count_bound.bit_length() - 3)
            + 32
            + 18 * self.q
        )
        kept = (
            self.room
            * (10 + self.d + self.p + self.levels + 3 * self.hidden + 2 * capacity * (self.count_bound > 1))
            if self.tile
            else 0
        )
        return np.dtype(dtype).itemsize * ((self.tile or self.n) * per_row + kept + 16 * capacity**2 * self.d)

    def draw_bytes(self, capacity: int) -> int:
        return 8 * capacity * (1 + self.levels + self.d * (1 + self.d + self.n_covariates))


def slot_factor(capacity: int) -> float:
    """What a sweep's work is multiplied by."""
    return max(capacity / 18, 1)


def plan(
    size: Size, n_datasets: int, most_work: float, given: Lengths, capacity: int = 12
) -> tuple[int, int, int, int, Goal | None]:
    """Fill in (n_chains, n_warmup, n_draws, thin, goal). docs/scaling.md gives the reasons.

    `most_work` is that of the call's most expensive data set, so that its fits have equally many chains.
    """
    n_chains, n_warmup, n_draws, thin, min_ess, until = given
    easy = size.plain and size.n <= 1024 and size.count_bound == 1
    safe_warmup = 200 if easy else 600 if size.n <= 10_240 else 1000
    # The sweeps of all chains together that such a model tends to need, within a bound on the work.
    typical = max(min(96_000, 1_000_000 / size.work), 6000)
    typical = typical if n_datasets == 1 else max(typical / n_datasets, 2400)
    usual_chains = min(max(2 ** int(math.log2(typical / (6 * safe_warmup))), 4), 64)
    free_chains = _free_chains(size, capacity, n_datasets)
    if size.tile:
        usual_chains, safe_warmup = LONG_CHAINS, 2 * LONG_WARMUP
    if n_draws is not None:
        n_chains = n_chains or max(usual_chains, free_chains)
        warmup = int(max(safe_warmup, min(typical / n_chains / (10 if easy else 4), 2000)))
        return n_chains, warmup if n_warmup is None else n_warmup, n_draws, thin or 1, None

    # The shortest run should cost little, and the rule lengthens a warm-up that falls short.
    fewest = min(usual_chains, 32 if most_work < 2.5 else 16)
    n_chains = n_chains or max(fewest, free_chains)
    paid_chains = n_chains if n_chains > free_chains else min(n_chains, fewest)
    first_warmup = safe_warmup // 2 if n_warmup is None else n_warmup
    wanted = min_ess or MIN_ESS
    # Draws must outnumber the effective ones, however far apart they are.
    n_draws = 2 * max(HELD_DRAWS // 2 // (thin or 1), 50, math.ceil(wanted / n_chains))
    first_draws = n_draws
    if until == "groups" and (size.tile or (size.d >= MANY_COLUMNS and size.work > WIDE_WORK)):
        n_draws, first_draws = LONG_DRAWS, 4 * round(LONG_DRAWS * _shrinking(size, capacity) / 4)
        first_warmup = LONG_WARMUP if n_warmup is None else n_warmup
    affordable = 1 / (size.work * slot_factor(capacity) * paid_chains * n_datasets)

    def allowance(least_runs: float, budget: int = BUDGET) -> int:
        sweeps = max(budget * affordable, least_runs * n_draws * (thin or 1)) * max(wanted / MIN_ESS, 1)
        return int(min(first_warmup + sweeps, MAX_SWEEPS))

    # Most replicates stop early, which pays for the few that need long.
    fair_runs, most_runs = (4, 4) if n_datasets == 1 else (2, 16)
    fair, most, sure = allowance(fair_runs), allowance(most_runs), allowance(most_runs, budget=0)
    if until == "groups":  # where the posterior has many modes, the density would take the whole budget
        fair, most = allowance(first_draws / n_draws, FOR_DENSITY), allowance(most_runs, FOR_GROUPS)
    cheap = 0 if min_ess else int(CHEAP * affordable)
    most_draws = int(MOST_HELD * n_draws) if n_datasets == 1 else 0  # replicates must hold equally many
    free = n_warmup is None, thin is None
    goal = Goal(
        min_ess, cheap, most if min_ess else fair, most, *free, most_draws=most_draws, sure_sweeps=sure
    )
    return n_chains, first_warmup, first_draws, thin or 1, goal


def growing_sweeps(size: Size, capacity: int, n_warmup: int) -> int:
    """Those of warm-up in which the sample of a long table grows."""
    return int(n_warmup * (1 - WHOLE_SHARE * _shrinking(size, capacity))) if size.tile else 0


def _shrinking(size: Size, capacity: int) -> float:
    return float(np.clip(EXPENSIVE_SWEEP / (size.work * slot_factor(capacity)), MOST_SHRINKING, 1))


def _free_chains(size: Size, capacity: int, n_datasets: int) -> int:
    """As many as an accelerator runs in the time of one, while their draws stay within a gigabyte."""
    by_memory = 1e9 / (HELD_DRAWS * size.draw_bytes(capacity))
    most = min(parallel_terms() / (size.n * capacity * max(size.d, 1)), by_memory) / n_datasets
    return 2 ** int(math.log2(min(most, MOST_CHAINS))) if most >= 1 else 0


def chunk_slots(size: Size) -> int:
    """The most draws that a chunk can keep. It is compiled in, so it depends on sizes alone."""
    return int(np.clip(2**20 // size.draw_bytes(16), 8, MAX_CHUNK_DRAWS))


def chunk_draws(size: Size, settings: Settings, n_datasets: int) -> int:
    """About a second of work, which bounds the wait for Ctrl-C and what a kill can lose."""
    sweeps = max(40_000 / (size.work * settings.n_chains * n_datasets), 2)
    terms = size.n * settings.capacity * max(size.d, 1) * settings.n_chains * n_datasets
    sweeps = max(sweeps, 1000 * min(parallel_terms() / terms, 1))
    return int(np.clip(sweeps // settings.thin, 1, chunk_slots(size)))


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
