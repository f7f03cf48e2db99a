"""Progress: what the run is doing, and how long it may take. A terminal gets a bar, and a log a few lines."""

import sys
from collections.abc import Sequence

import jax

from dppjax.engine.clock import Clock
from dppjax.engine.growth import work
from dppjax.engine.run import Run
from dppjax.tables import duration

_FIRST_REPEAT = 5.0  # seconds before a phase gets another line. Later ones are ever further apart.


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
