"""How fast a run goes, and what `max_seconds` leaves it."""

import math
import time
from dataclasses import replace
from statistics import median_low

import numpy as np

from dppjax import checks
from dppjax.engine.devices import from_all_hosts
from dppjax.engine.growth import work
from dppjax.engine.run import Run
from dppjax.parts.stated import HOLDING_SWEEPS

_REMEMBERED = 3  # chunks. One of them may have waited for a compilation.


class Clock:
    def __init__(self, max_seconds: float | None = None) -> None:
        self.limit = None if max_seconds is None else checks.positive("max_seconds", max_seconds)
        self._started = time.monotonic()
        self._paces: list[float] = []

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def seconds_left(self) -> float:
        return math.inf if self.limit is None else max(self.limit - self.elapsed, 0)

    @property
    def seconds_per_sweep(self) -> float | None:
        """Of all the chains of one data set, over all its rows."""
        return median_low(self._paces[-_REMEMBERED:]) if len(self._paces) > 1 else None

    def record(self, seconds: float, n_sweeps: float) -> None:
        self._paces.append(seconds / n_sweeps)

    def sweeps_left(self, n_running: int) -> float:
        """For each data set. Hosts must take the same decisions, so the first one's clock counts."""
        if self.limit is None:
            return math.inf
        left, pace = self.seconds_left, self.seconds_per_sweep
        sweeps = left / (pace * n_running) if pace else math.inf if left else 0
        return float(from_all_hosts(np.array(sweeps, np.float32))[0])


def hurried(run: Run, sweeps_left: float) -> Run:
    """With a plan that ends in time. Warm-up gets half of the work at most, so that there are draws."""
    settings, done = run.settings, run.sweeps_done
    if work(run, done) + sweeps_left >= work(run, settings.n_sweeps):
        return run
    if done < settings.n_warmup and sweeps_left <= work(run, done):
        thin = 1 if settings.goal and settings.goal.free_thin else settings.thin
        n_warmup = min(done + HOLDING_SWEEPS * bool(run.model.n_components), settings.n_warmup)
        settings = replace(settings, n_warmup=n_warmup, thin=thin, n_growing=min(settings.n_growing, done))
    elif done > settings.n_warmup and not sweeps_left:
        settings = replace(settings, n_draws=(done - settings.n_warmup) // settings.thin)
    return replace(run, settings=settings)
