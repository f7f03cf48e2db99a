"""Warm-up chooses how often each split runs."""

from dataclasses import replace

import numpy as np
import pytest

import dppjax
from dppjax.engine import schedule
from dppjax.engine.chunk import Span
from dppjax.engine.problem import Problem
from dppjax.model.defaults import resolve
from dppjax.moves.sweep import BY_MOMENTS, FITTED
from tests.synthetic import make_run

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")


@pytest.mark.parametrize(
    ("pace", "accepted", "tried", "expected"),
    [
        (BY_MOMENTS, 200, 1000, 1),
        (BY_MOMENTS, 40, 1000, 2),
        (BY_MOMENTS, 0, 1000, 8),
        (FITTED, 0, 1000, 4),
        (BY_MOMENTS, 0, 5, 1),
    ],
)
def test_a_split_that_is_seldom_accepted_seldom_runs_but_never_stops(pace, accepted, tried, expected):
    assert schedule.period(pace, accepted, tried) == expected


def test_runs_that_end_their_warm_up_together_share_their_periods():
    def run(sweeps_done, accepted):
        tally = np.array([[accepted, 1000.0]])
        return replace(make_run(), sweeps_done=sweeps_done, acceptance={"split": tally, "merge": tally})

    runs = schedule.scheduled([run(100, 0), run(100, 80), run(90, 900), run(110, 900)], {"split": BY_MOMENTS})
    assert [own.settings.periods for own in runs] == [{"split": 2}, {"split": 2}, {}, {}]
    assert [bool(own.acceptance) for own in runs] == [False, False, True, True]


def test_kept_draws_follow_the_period_that_warm_up_chose(monkeypatch, tmp_path):
    monkeypatch.setattr(schedule, "period", lambda *_: 4)
    dppjax.run_chains(0, dppjax.load_galaxy(), n_warmup=100, n_draws=40, progress=False).save(
        tmp_path / "fit"
    )
    monkeypatch.undo()
    tallies = dppjax.load(tmp_path / "fit").extend(40, progress=False)._run.acceptance
    assert ((tallies["birth"] + tallies["death"])[:, 1] == 80).all()
    assert ((tallies["split"] + tallies["merge"])[:, 1] == 3 * 80 / 4).all()


def test_a_gpu_needs_no_program_beyond_those_of_warm_up():
    data = dppjax.Data(np.random.default_rng(0).normal(size=(30, 2)))
    target = Problem.of(data, resolve(dppjax.Model(), data), "float32").target
    span = Span.of(target, periods={"split": 8, "fitted split": 4})
    assert [span.resting(target, turn) for turn in range(5)] == [(), *[("fitted split",)] * 3, ()]
