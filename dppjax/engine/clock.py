"""How fast a run goes, what `max_seconds` leaves it, and the bar or the lines that show its progress."""

import math
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from statistics import median_low

import jax
import numpy as np

from dppjax import checks
from dppjax.engine.devices import from_all_hosts
from dppjax.engine.growth import work
from dppjax.engine.run import Run
from dppjax.parts.target import HOLDING_SWEEPS
from dppjax.tables import duration

_REMEMBERED = 3  # chunks. One of them may have waited for a compilation.
_FIRST_REPEAT = 5.0  # seconds before a phase gets another line. Later ones are ever further apart.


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


class Bar:
    def __init__(self, shown: bool, clock: Clock) -> None:
        self._shown, self._clock = shown and jax.process_index() == 0 and sys.stderr is not None, clock
        self._bar, self._phases, self._last_line = None, set[str](), 0.0
        if self._shown and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            from tqdm import tqdm

            layout = "{desc} |{bar}| {n_fmt}/{total_fmt} sweeps, {elapsed}{postfix}"
            self._bar = tqdm(desc="starting", bar_format=layout, mininterval=0.2, file=sys.stderr)

    def compiling(self) -> None:
        self._say("compiling", "once for this kind and size of model")

    def subsampling(self, size: int) -> None:
        self._say("finding the groups", f"from {size:,} rows at a time")

    def show(self, runs: Sequence[Run]) -> None:
        if not self._shown:
            return
        going, done = [run for run in runs if not run.complete], sum(run.sweeps_done for run in runs)
        if self._bar is not None:
            self._bar.total, self._bar.n = sum(run.settings.n_sweeps for run in runs), done
        if not going:
            return self._say("done", f"{done:,} sweeps in {duration(self._clock.elapsed)}")
        note = f"{len(runs) - len(going)} of {len(runs)} fits done"
        if len(runs) == 1:
            note = goal.found if (goal := runs[0].settings.goal) else ""
        warming = all(run.sweeps_done < run.settings.n_warmup for run in going)
        self._say("warming up" if warming else "sampling", "; ".join(filter(None, [self._left(going), note])))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _left(self, going: Sequence[Run]) -> str:
        """A run that stops itself may go on past its plan, as far as its budget."""
        if (pace := self._clock.seconds_per_sweep) is None:
            return ""
        planned = [run.settings.n_sweeps for run in going]
        most = [
            max(own.n_sweeps, own.goal.most_sweeps if own.goal else 0) for own in (r.settings for r in going)
        ]
        done, limit = sum(work(run, run.sweeps_done) for run in going), self._clock.seconds_left
        least, longest = (
            duration(min(pace * (sum(map(work, going, ends)) - done), limit)) for ends in (planned, most)
        )
        return f"about {least} left" + (f", or up to {longest}" if longest != least else "")

    def _say(self, phase: str, detail: str) -> None:
        if self._bar is not None:
            self._bar.desc, self._bar.postfix = phase, detail
            self._bar.refresh()
        elif self._shown:
            now = self._clock.elapsed
            if phase not in self._phases or now > 2 * self._last_line + _FIRST_REPEAT:
                print(f"dppjax: {phase}" + (f" ({detail})" if detail else ""), file=sys.stderr, flush=True)
                self._phases.add(phase)
                self._last_line = now
