"""How labellings are compared, and which chains are independent."""

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import mutual_info_score

from dppjax.diagnostics.agreement import distances, entropies
from dppjax.diagnostics.traces import N_STARTS, teams


def test_chains_that_share_a_start_are_of_one_team_and_each_has_both_kinds_of_start():
    team = teams(64)
    assert (team[:N_STARTS] == team.reshape(-1, N_STARTS)).all()
    for n_chains in (4, 8, 16):
        assert np.array_equal(teams(n_chains)[::2], teams(n_chains)[1::2])
    assert teams(3).tolist() == [0, 1, 2]


def test_entropies_give_scikit_learns_mutual_information():
    labels, other = np.random.default_rng(0).integers([0, 0], [3, 2], (200, 2)).T
    alone, joint = entropies(np.array([labels + other, labels]), labels)
    expected = [mutual_info_score(labels + other, labels), stats.entropy(np.bincount(labels))]
    assert 2 * alone - joint == pytest.approx(expected)


def test_distances_run_from_equal_partitions_to_independent_ones():
    four = np.arange(400) % 4
    found = distances(np.array([four % 2, 1 - four % 2, four, four // 2]), four % 2)
    assert found == pytest.approx([0, 0, 0.5, 1], abs=1e-6)
