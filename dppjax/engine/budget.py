"""Default run lengths, and refusals of runs that cannot fit. All depend on sizes alone, never on a clock."""

import math
from typing import NamedTuple

import numpy as np

from dppjax.data import Data
from dppjax.engine.run import Settings
from dppjax.errors import InputError
from dppjax.model.model import Model
from dppjax.numerics.platform import local_workers

MAX_CHUNK_DRAWS = 128
MAX_SWEEPS = 2**31 - 1

Lengths = tuple[int | None, int | None, int | None, int | None]  # n_chains, n_warmup, n_draws, thin


class Size(NamedTuple):
    """What the cost of a sweep depends on."""

    n: int
    d: int
    p: int  # covariates of the means
    q: int  # covariates of the weights
    n_covariates: int  # of the data, times the number of parts that use them

    @classmethod
    def of(cls, model: Model, data: Data) -> "Size":
        p, q = map(len, model._covariates(data))
        return cls(data.n, data.d, p, q, data.x.shape[1] * (bool(p) + bool(q)))

    @property
    def plain(self) -> bool:
        return self.d + self.p + self.q == 1

    @property
    def work(self) -> float:
        """Of a sweep, in units of a plain sweep over 100 rows. Fitted roughly to CPU timings."""
        if self.plain:
            return 0.5 + min(self.n / 200, 1 + self.n / 400)
        width = self.d + self.p + self.q
        return (2.5 + self.n / 150) * (1 + width / 10 + width**2 / 200)

    def chain_bytes(self, capacity: int, dtype: str) -> int:
        """The working memory of one chain, roughly."""
        per_row = capacity * (4 + 3 * (self.d + self.p)) + 32 + 18 * self.q
        return np.dtype(dtype).itemsize * (self.n * per_row + 16 * capacity**2 * self.d)

    def draw_bytes(self, capacity: int) -> int:
        return 8 * capacity * (1 + self.d * (1 + self.d + self.n_covariates))


def default_lengths(
    size: Size,
    n_datasets: int,
    n_chains: int | None,
    n_warmup: int | None,
    n_draws: int | None,
    thin: int | None,
) -> tuple[int, int, int, int]:
    """Fill in (n_chains, n_warmup, n_draws, thin). docs/scaling.md gives the reasons."""
    easy = size.plain and size.n <= 1000
    # The sweeps of all chains together: enough for the accuracy aimed at, within a bound on the work.
    total = min(96_000, max(1_000_000 / size.work, 6000))
    shortest_warmup = 200 if easy else 600 if size.n <= 10_000 else 1000
    if n_datasets > 1:
        total = max(total / n_datasets, 2400)
    if n_chains is None:
        n_chains = min(max(2 ** int(math.log2(total / (6 * shortest_warmup))), 4), 64)
    per_chain = max(total / n_chains, 500, shortest_warmup)
    if n_warmup is None:
        n_warmup = int(max(shortest_warmup, min(per_chain / (10 if easy else 4), 2000)))
    if thin is None:
        thin = 1 if n_draws is not None else max(round(per_chain / 500), 1)
    if n_draws is None:
        n_draws = max(round(per_chain / thin / 50), 2) * 50
    return n_chains, n_warmup, n_draws, thin


def chunk_slots(size: Size) -> int:
    """The most draws that a chunk can keep. It is compiled in, so it depends on sizes alone."""
    return int(np.clip(2**20 // size.draw_bytes(16), 8, MAX_CHUNK_DRAWS))


def chunk_draws(size: Size, settings: Settings, n_datasets: int) -> int:
    """About a second of work, which bounds the wait for Ctrl-C and what a kill can lose."""
    sweeps = max(40_000 / (size.work * settings.n_chains * n_datasets), 2)
    return int(np.clip(sweeps // settings.thin, 1, chunk_slots(size)))


def check_fits(size: Size, settings: Settings, n_datasets: int) -> None:
    import psutil

    if settings.n_sweeps > MAX_SWEEPS:
        raise InputError(
            f"n_warmup + n_draws × thin is {settings.n_sweeps:,}, and the limit is {MAX_SWEEPS:,}; "
            "use more chains."
        )
    n_chains = n_datasets * settings.n_chains
    # Joining the chunks holds the draws twice.
    draws = n_chains * (2 * settings.n_draws + chunk_slots(size)) * size.draw_bytes(settings.capacity)
    working = min(len(local_workers()), n_chains) * size.chain_bytes(settings.capacity, settings.dtype)
    if draws + working > (memory := psutil.virtual_memory().total):
        raise InputError(
            f"This run needs about {(draws + working) / 1e9:,.1f} GB, and the machine has "
            f"{memory / 1e9:,.1f} GB: {draws / 1e9:,.1f} GB for {n_chains:,} chains of {settings.n_draws:,} "
            f"draws at capacity {settings.capacity}, and {working / 1e9:,.1f} GB to sweep over {size.n:,} "
            "rows. Lower n_chains or n_draws (thin keeps the same length in fewer draws), or use fewer rows "
            "or columns."
        )
