"""How often each split runs. Warm-up chooses that, and kept draws never do, so the posterior is untouched."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dppjax.engine.run import Run
from dppjax.engine.teams import FIRST_MEETING, next_meeting
from dppjax.moves.sweep import Pace


def is_tallied(run: Run) -> bool:
    """Whether the next chunk's proposals count. Far from the posterior, any of them is accepted."""
    n_warmup, done = run.settings.n_warmup, run.sweeps_done
    return done >= n_warmup or (done >= FIRST_MEETING and next_meeting(0, n_warmup) is not None)


def periods(run: Run) -> dict[str, int]:
    """For its next chunk. A split that is left out keeps the period of warm-up."""
    return run.settings.periods if run.sweeps_done >= run.settings.n_warmup else {}


def scheduled(runs: Sequence[Run], paces: dict[str, Pace]) -> list[Run]:
    """Those whose warm-up has just ended get their periods. They share them, and so can share a block."""
    ended = [run.sweeps_done == run.settings.n_warmup and bool(run.acceptance) for run in runs]
    if not any(ended):
        return list(runs)
    tallies = [run.acceptance for run, has_ended in zip(runs, ended, strict=True) if has_ended]
    chosen = {
        name: period(pace, *np.sum([own[move] for own in tallies for move in pace.moves], axis=(0, 1)))
        for name, pace in paces.items()
    }
    return [
        replace(run, settings=replace(run.settings, periods=chosen), acceptance={}) if has_ended else run
        for run, has_ended in zip(runs, ended, strict=True)
    ]


def period(pace: Pace, accepted: float, tried: float) -> int:
    """A power of two. Where a move is one of several that mix a chain, its best share goes as a root.

    One more acceptance is counted, so that a few tries cannot make a split seem useless.
    """
    wanted = math.sqrt(pace.ample * (tried + 1) / (accepted + 1))
    return min(2 ** max(round(math.log2(wanted)), 0), pace.longest)
