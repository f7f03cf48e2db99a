"""The progress bar: what the run is doing, and how near its goal it is."""

import sys
from collections.abc import Sequence

import jax

from dppjax.engine.run import Run


class Bar:
    def __init__(self, shown: bool) -> None:
        self._bar = None
        if shown and jax.process_index() == 0:
            from tqdm import tqdm

            self._bar = tqdm(desc="starting", unit=" sweeps", mininterval=0.2, file=sys.stderr)

    def compiling(self) -> None:
        if self._bar is not None:
            self._bar.set_description_str("compiling")

    def show(self, runs: Sequence[Run]) -> None:
        if (bar := self._bar) is None:
            return
        going = [run for run in runs if not run.complete]
        warming = going and all(run.sweeps_done < run.settings.n_warmup for run in going)
        note = f"{len(runs) - len(going)} of {len(runs)} fits done"
        if len(runs) == 1:
            note = goal.found if going and (goal := runs[0].settings.goal) else ""
        bar.total = sum(run.settings.n_sweeps for run in runs)
        shown = bar.desc, bar.postfix
        bar.desc, bar.postfix = "warming up" if warming else "sampling", note
        bar.update(sum(run.sweeps_done for run in runs) - bar.n)
        if shown != (bar.desc, bar.postfix):
            bar.refresh()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
