"""Remembered partitions stay within a team, freeze before the draws, and leave the fitted jump exact."""

from copy import copy
from dataclasses import replace

import numpy as np
import pytest

import dppjax
from dppjax.diagnostics.traces import teams
from dppjax.moves import memory
from tests.moves.cases import MOVES, N_STEPS, ensemble_of
from tests.moves.drift import drifts


@pytest.mark.parametrize("n_chains", [1, 3, 16, 64])
def test_a_chain_remembers_itself_and_its_team_alone(n_chains):
    team, generator = teams(n_chains), np.random.default_rng(0)
    partitions = np.zeros((n_chains, memory.N_PARTITIONS, 2), int)
    for meeting in range(1, 15):
        latest = np.column_stack([np.arange(n_chains), np.full(n_chains, meeting)])
        partitions = memory.passed_on(latest, partitions, team, generator)
    sources, meetings = np.moveaxis(partitions, 2, 0)
    assert (team[sources] == team[:, None]).all() and (partitions[:, 0] == latest).all()
    assert meetings.min() > 0 and (meetings.min(axis=1) < meeting).all()
    assert len(set(sources[0])) == min(np.sum(team == 0), memory.N_NEW)


@pytest.mark.slow
@pytest.mark.usefixtures("small_targets_move_as_large_ones_do")
def test_a_split_from_any_fixed_partitions_keeps_the_joint_law():
    ensemble = copy(ensemble_of("several"))
    shape = len(ensemble.start.active), 3, ensemble.target.rows.present.shape[-1]
    partitions = np.random.default_rng(0).integers(3, size=shape, dtype=np.int16)
    ensemble.start = ensemble.start._replace(memory={"partitions": partitions})
    after, tally = ensemble.advance(MOVES["fitted split"], N_STEPS)
    assert drifts(ensemble, after) == {}
    assert tally["fitted split"][0] > 0.02 * tally["fitted split"][1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
def test_the_memory_is_filled_in_warm_up_and_kept_through_a_file(tmp_path):
    truth = np.arange(60) % 2
    y = np.random.default_rng(0).normal(size=(60, memory.LEAST_COLUMNS)) + 8 * truth[:, None]
    options = {"n_chains": 2, "n_warmup": 150, "capacity": 6, "progress": False}
    short, whole = (dppjax.run_chains(0, y, n_draws=n_draws, **options) for n_draws in (8, 16))
    partitions = short._run.state["memory.partitions"]
    np.testing.assert_array_equal(partitions[:, 0, :60] == partitions[:, 0, :1], [truth == 0] * 2)
    np.testing.assert_array_equal(whole._run.state["memory.partitions"], partitions)

    short.save(tmp_path / "fit.nc")
    extended = dppjax.load(tmp_path / "fit.nc").extend(8, progress=False)
    np.testing.assert_array_equal(extended.log_likelihood, whole.log_likelihood)

    earlier = {name: value for name, value in short._run.state.items() if not name.startswith("memory")}
    extended = dppjax.Fit(replace(short._run, state=earlier)).extend(8, progress=False)
    assert extended.n_clusters.shape == (2, 16) and not extended._run.state["memory.partitions"].any()
