"""Each move alone, and the whole sweep, keeps the joint law of parameters and data."""

import jax
import numpy as np
import pytest

from dppjax.moves.sweep import jump_plan
from tests.moves.cases import (
    CASES,
    JUMPS,
    LABELS_LIMIT,
    MOVES,
    N_SMALL_STEPS,
    N_STEPS,
    ensemble_of,
    rank_badly,
    score_of_labels,
)
from tests.moves.drift import drifts
from tests.moves.ensemble import build_target

pytestmark = pytest.mark.usefixtures("small_targets_move_as_large_ones_do")


def jumps_of(case):
    return list(jump_plan(build_target(*CASES[case][:3])[0]))


QUICK = {
    "plain": [*jumps_of("plain"), "repulsion", "gibbs", "sweep"],
    "covariates": [*jumps_of("covariates"), "softmax", "gibbs"],
    "several": ["birth", "fitted split", "gibbs"],
    "several, in short tiles": ["fitted split"],
    "Dirichlet process": ["split"],
}
# In a sweep the births would hide much of a wrong split's drift.
SLOW = {
    "covariates": ["sweep", "fitted split alone"],
    "local": ["birth", "split", "fitted split", "softmax"],
    "full": ["fitted split", "sweep"],
    "diagonal": ["fitted split", "sweep"],
    "several": ["short gathering", "sweep"],
    "several, unshared": ["birth", "gibbs"],
    "several, diagonal": ["birth", "gibbs"],
    "shared, with slopes": ["gibbs"],
    "uniform K": ["sweep"],
    "small mass": ["split"],
    "Dirichlet process": ["fitted split", "sweep"],
    "Student": ["birth", "fitted split", "gibbs"],
    "Student, with slopes": ["sweep"],
    "Student, with blanks": ["gibbs"],
    "censored": ["gibbs"],
    "censored Student": ["gibbs"],
    "ratings": ["sweep"],
    "errors": ["gibbs"],
    "errors, diagonal": ["gibbs"],
    "plain, in tiles": ["birth", "split", "fitted split"],
    "several, in tiles": ["birth", "fitted split"],
    "plain, in short tiles": ["split", "sweep"],
    "several, in short tiles": ["birth", "sweep"],
    "Student, in short tiles": ["fitted split"],
    "small mass, in short tiles": ["split"],
    "full, in tiles": ["sweep"],
    "small mass, in tiles": ["split"],
    "censored Student, in tiles": ["gibbs"],
    "errors, in tiles": ["gibbs"],
}
ON_THE_GPU_PATH = {
    "plain": ["split", "sweep"],
    "covariates": ["fitted split", "softmax"],
    "several": ["birth", "sweep"],
    "censored Student": ["gibbs"],
    "errors": ["gibbs"],
}


@pytest.mark.parametrize(
    ("case", "move", "path"),  # no path means the device's own
    [(case, move, None) for case, moves in QUICK.items() for move in moves]
    + [
        pytest.param(case, move, path, marks=pytest.mark.slow)
        for path, cases in [(None, SLOW), ("gpu", ON_THE_GPU_PATH)]
        for case, moves in cases.items()
        for move in moves
    ],
)
def test_move_keeps_the_joint_law(case, move, path):
    ensemble = ensemble_of(case)
    before = ensemble.start
    after, tally = ensemble.advance(MOVES[move], N_STEPS, path)

    assert drifts(ensemble, after) == {}
    if after.locations:
        np.testing.assert_allclose(
            after.locations["log_interaction"], ensemble.log_interaction(after), atol=0.01
        )
    # Standing still keeps every law.
    for name, (accepted, tried) in tally.items():
        assert accepted >= 0.02 * tried, name
        assert tried or (name in ("rho", "nu") and case != "plain"), name
    if move in JUMPS and not ensemble.sticks:
        assert np.mean(after.active.sum(1) != before.active.sum(1)) > 0.1
    if after.observation:
        is_hidden = ensemble.observation.below < ensemble.observation.above
        assert (after.observation["offsets"] != before.observation["offsets"])[is_hidden].mean() > 0.9
    if move in ("gibbs", "sweep"):
        moved = ~np.isin(after.components.location, before.components.location).any(-1)  # slots are sorted
        assert moved[after.active].mean() > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "move"),
    [("Student, vague df", "df"), ("errors, coarse", "observation")],
)
def test_a_step_keeps_the_joint_law_by_itself(case, move):
    """The draws that follow it in a sweep would undo most of a wrong step's drift."""
    ensemble = ensemble_of(case)
    after, _ = ensemble.advance(MOVES[move], N_SMALL_STEPS)
    assert drifts(ensemble, after) == {}
    has_moved = jax.tree.map(
        lambda old, new: (old != new).reshape(len(old), -1).any(1), ensemble.start, after
    )
    assert np.any(jax.tree.leaves(has_moved), 0).mean() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("case", ["covariates", "several", "several, in tiles"])
def test_a_split_shares_out_its_rows_by_their_law(case):
    """The parameters that are drawn from so few rows would hardly show wrong labels."""
    assert abs(score_of_labels(case)) < LABELS_LIMIT


def test_a_split_is_exact_however_badly_it_ranks_its_tries(monkeypatch):
    ensemble = ensemble_of("plain")
    rank_badly(monkeypatch)
    after, tally = ensemble.advance(MOVES["split"], N_STEPS)
    assert drifts(ensemble, after) == {}
    assert tally["split"][0] > 0.02 * tally["split"][1]
