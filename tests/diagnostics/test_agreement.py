"""The groups' verdict, on partitions whose differences are known."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from dppjax.diagnostics.agreement import MOST_SPREAD, find_disagreements, growth_to_agree
from dppjax.diagnostics.traces import N_STARTS, families

FOUR, CHAINS = np.arange(400) % 4, np.repeat(np.arange(16), 4)


def problems(partitions, chains=CHAINS):
    return find_disagreements(partitions, partitions.max(axis=1) + 1, chains, chains.max() + 1)


def test_chains_that_share_a_start_are_of_one_family_and_each_has_both_kinds_of_start():
    family = families(64)
    assert (family[:N_STARTS] == family.reshape(-1, N_STARTS)).all()
    for n_chains in (4, 8, 16):
        assert np.array_equal(families(n_chains)[::2], families(n_chains)[1::2])
    assert families(3).tolist() == [0, 1, 2]


@pytest.mark.parametrize("chains", [CHAINS, np.arange(64)], ids=["four draws each", "one draw each"])
def test_doubt_that_all_chains_share_seldom_fails(chains):
    """Half of the draws have one group and half have four, with the fewest draws that groups use."""
    coins = np.random.default_rng(0).random((200, 64, 1)) < 0.5
    assert np.mean([bool(problems(FOUR * coin, chains)) for coin in coins]) < 0.1


def test_one_family_with_other_labels_fails_by_their_rand_index():
    other = np.where(np.arange(400) < 100, (FOUR + 1) % 4, FOUR)
    (problem,) = problems(np.where((families(16) == 2)[CHAINS, None], other, FOUR))
    # Four standard errors, from the sample of pairs.
    assert float(problem.split("index ")[1][:4]) == pytest.approx(adjusted_rand_score(FOUR, other), abs=0.05)


def test_one_family_with_a_tiny_group_of_its_own_fails_on_the_count():
    other = np.where(np.arange(400) < 3, 4, FOUR)
    (problem,) = problems(np.where((families(16) == 0)[CHAINS, None], other, FOUR))
    assert "number of groups" in problem and "from 0.00 to 1.00" in problem


def test_chains_in_two_modes_fail_even_if_every_family_has_both():
    (problem,) = problems(np.where(CHAINS[:, None] % 2, FOUR // 2, FOUR))
    assert "number of groups" in problem


def test_the_parts_of_a_lone_chain_stand_in_for_families():
    lone = np.zeros(64, int)
    assert not problems(np.tile(FOUR, (64, 1)), lone)
    assert problems(np.where(np.arange(64)[:, None] < 16, FOUR // 2, FOUR), lone)


def switching(rate, n_draws, generator):
    """Sixteen chains of two equally likely counts. Each changes its count at that rate a draw."""
    changes = generator.random((16, n_draws)) < rate
    changes[:, 0] = np.arange(16) % 2
    return 2 + changes.cumsum(axis=1) % 2


@pytest.mark.parametrize("rate", [0.002, 0.02, 0.3])
def test_the_forecast_of_the_length_that_passes_is_not_too_high(rate):
    """The mean of such a chain has a known variance at any length."""
    lengths, generator = np.arange(1, 5000), np.random.default_rng(0)
    memory = (1 - 2 * rate) ** lengths
    variances = (1 + 2 * np.cumsum(np.append(0, memory.cumsum()[:-1])) / lengths) / lengths / 4
    needed = max(lengths[variances < MOST_SPREAD**2][0] / 12, 1)
    forecasts = np.array([growth_to_agree(switching(rate, 12, generator)) for _ in range(200)])
    assert np.mean(forecasts > needed) < 0.05


def test_chains_that_never_change_their_count_are_not_worth_three_doublings():
    assert growth_to_agree(switching(0, 12, np.random.default_rng(0))) > 8
    assert growth_to_agree(np.full((16, 12), 3)) == growth_to_agree(np.array([[2, 3]])) == 1
