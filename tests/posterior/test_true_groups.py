"""Tables on which the default groups could mislead, and changes to a table that must not move them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dppjax as dj
from dppjax.diagnostics.agreement import rand_index
from dppjax.engine.size import MOST_ORDINARY
from dppjax.model.factors import MOST_NARROW
from dppjax.posterior.grouping.ladder import SIZES, _information
from dppjax.posterior.trust import Trust
from dppjax.tables import told_apart
from tests.synthetic import filled_in, make_run, with_draws

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
slow = pytest.mark.slow


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape)


def groups_of(data):
    return dj.run_chains(0, data, progress=False).groups()


def three_groups(n, seed=0):
    truth = np.arange(n) % 4 % 3
    return normal(n, 2, seed=seed) + np.array([[0, 0], [8, 0], [3, 9]])[truth], truth


@pytest.mark.parametrize("seed", range(3))
def test_order_and_units_change_no_group(seed):
    (y, truth), generator = three_groups(MOST_ORDINARY + 1, seed), np.random.default_rng(seed)
    rows, units = (
        generator.permutation(len(y)),
        10 ** generator.uniform(-6, 6, 2) * generator.choice([-1, 1], 2),
    )
    changed = (y[rows, :: (-1) ** seed] + generator.normal(0, 100, 2)) * units
    assert rand_index(groups_of(changed).labels, truth[rows]) > 0.995


@slow
@pytest.mark.parametrize("edge", [2 * SIZES[0] - 1, 2 * SIZES[-1] - 1, MOST_ORDINARY])
def test_one_more_row_changes_no_group(edge):
    y, truth = three_groups(edge + 1)
    assert all(rand_index(groups_of(y[:n]).labels, truth[:n]) > 0.98 for n in (edge, edge + 1))


@slow
@pytest.mark.parametrize("d", [MOST_NARROW, MOST_NARROW + 1])
def test_one_more_column_changes_no_group(d):
    truth = 1 * (np.arange(300) < 30)
    assert rand_index(groups_of(normal(300, d) + 8 * np.outer(truth, np.arange(d) == 0)).labels, truth) == 1


@slow
@pytest.mark.parametrize("n_coins", [1, 25])
def test_coin_flips_in_a_wide_table_are_one_group(n_coins):
    y = normal(300, 25)
    y[:, :n_coins] = y[:, :n_coins] > 0
    assert not groups_of(y).labels.any()


@slow
def test_one_factor_keeps_two_near_groups_beside_two_rare_ones():
    truth = np.repeat(np.arange(4), [15, 735, 735, 15])
    factor = np.array([-11.6, -1.6, 1.6, 11.6])[truth] + normal(1500)
    labels = groups_of(np.outer(factor, np.linspace(0.5, 1.5, 60)) + normal(1500, 60)).labels
    assert labels.max() == 3 and rand_index(labels, truth) > 0.75  # the true model scores 0.8


@slow
@pytest.mark.parametrize("times", [3, 10])
def test_copies_of_one_normal_sample_are_one_group(times):
    with pytest.warns(dj.DataWarning, match="Rows repeat"):
        groups = groups_of(np.repeat(normal(100, 3), times, axis=0))
    assert groups.converged and not groups.labels.any()


@slow
def test_a_cell_with_a_huge_error_is_as_a_blank():
    truth, is_lost = np.arange(150) % 2, (np.arange(150) < 30)[:, None] & [True, False]
    y = 50 + normal(150, 2) + 5 * truth[:, None]
    noisy = groups_of(dj.Data(np.where(is_lost, 0, y), errors=np.where(is_lost, 1e6, 0.1)))
    blank = groups_of(dj.Data(np.where(is_lost, np.nan, y), errors=0.1, missing="marginalize"))
    assert not noisy.stray.any() and rand_index(noisy.labels, blank.labels) == 1
    assert_allclose(noisy.certainty, blank.certainty, atol=0.05)


def test_certainty_is_the_probability_of_the_rows_group():
    fit = dj.Fit(make_run(data=dj.Data(np.r_[10 + 3 * (np.arange(23) % 3) + normal(23), 29]), gap=4.0))
    groups = fit.groups()
    assert groups.stray[-1]
    assert_allclose(groups.certainty, groups.probabilities(fit.data.y)[np.arange(24), groups.labels])


def test_a_censored_column_is_described_as_it_was_measured():
    y = np.maximum(10 + 6 * (np.arange(90) % 3) + normal(90), 10.5)
    fit = dj.Fit(make_run(data=dj.Data({"lead": y}, floor="auto"), gap=6.0))
    groups = fit.groups()
    assert_allclose(groups.table["mean lead"], np.bincount(groups.labels, y) / 30, atol=0.15)
    assert groups.table["latent mean lead"][0] < 10.5 <= groups.table["mean lead lower"][0]
    assert "Floors: lead at 10.5." in str(fit.summary())


def test_numbers_that_differ_are_printed_so():
    assert told_apart(1.81, 1.84, 1) == ("1.81", "1.84") and told_apart(-2197.2, -2000, 0) == (
        "-2,197",
        "-2,000",
    )
    assert told_apart(1.0502, 1.05, 3)[0] == "1.0502"


def test_chains_with_spare_clusters_are_not_called_trapped():
    run = make_run(n=2000, n_chains=4)
    spare = np.broadcast_to(np.array([[2], [2], [6], [6]]), run.draws.n_clusters.shape)
    assert not Trust(with_draws(run, n_clusters=spare)).is_behind.any()
    poorer = run.draws.log_likelihood - 10 * spare
    assert Trust(with_draws(run, n_clusters=spare, log_likelihood=poorer)).is_behind.tolist() == [0, 0, 1, 1]


def test_the_default_weights_with_covariates_are_local():
    data = dj.Data(normal(30), normal(30, 1, seed=1))
    assert (
        filled_in(dj.Model(), data).weights.local
        and not filled_in(dj.Model(weights=dj.Softmax()), data).weights.local
    )


def test_a_trapped_chain_counts_against_the_verdict_and_not_against_the_size():
    run = make_run(n=90, n_chains=4, gap=8.0)

    def choice(is_stuck, is_known):
        """Such a chain has a single component, and its log likelihood may show that."""
        fewer = np.where(is_stuck[:, None, None] & (np.arange(6) > 0), -np.inf, run.draws.log_weights)
        lower = run.draws.log_likelihood - 200 * is_known * is_stuck[:, None]
        return dj.Fit(with_draws(run, log_weights=fewer, log_likelihood=lower)).groups()._choose()

    none, two, three = (np.arange(4) >= first for first in (4, 2, 1))
    alone = [_information(choice(*own).partitions)[1] for own in [(none, 1), (two, 1), (two, 0), (three, 1)]]
    assert alone[1] < 1.5 * alone[0] < min(alone[2:]) / 2
    assert choice(two, 1).problems


def test_a_trapped_chain_has_no_part_in_the_groups_table():
    run = make_run(n=90, n_chains=4, gap=8.0)
    is_trapped = (np.arange(4) == 3)[:, None]
    moved = run.draws.parameters["locations"] + 2 * is_trapped[..., None, None]
    trapped = with_draws(run, locations=moved, log_likelihood=run.draws.log_likelihood - 200 * is_trapped)
    assert_allclose(dj.Fit(trapped).groups().table["mean height"], [10, 18, 26], atol=0.2)
