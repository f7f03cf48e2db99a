"""Groups, from draws that are written down, so that the right answer is known."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import dppjax
from dppjax import Data, DataWarning, Fit, InputError
from dppjax.numerics import unimodal
from dppjax.posterior.grouping.tree import Overlaps
from dppjax.posterior.mixture import Mixture
from tests.synthetic import KINDS, fit_of, relabelled, small_run, with_draws

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.usefixtures("no_subsamples")]

WIDE, TALL, ROUND = np.diag([16, 1]), np.diag([1, 16]), np.eye(2)
SKEWED = [(300, 0, 0.3), (300, 1, 0.7), (150, 2.5, 2)]
TWO_SKEWED = [(size // 2, shift + mean, variance) for shift in (0, 15) for size, mean, variance in SKEWED]


@pytest.mark.parametrize(
    ("components", "expected"),
    [
        (SKEWED, 1),
        (TWO_SKEWED, 2),
        ([(500, 0, 1), (100, 0, 25)], 1),
        ([(1500, [0, 0], ROUND), (500, [0.2, 0], ROUND / 30)], 1),
        ([(1000, 0, 1), (1000, 1.8, 1)], 1),
        ([(1000, 0, 1), (1000, 3, 1)], 2),
        ([(990, 0, 1), (10, 9, 0.5)], 2),
        ([(300, [0, 0], WIDE), (300, [0, 0], TALL)], 2),
        ([(300, [0, 0], WIDE), (300, [0, 0], ROUND)], 1),
        ([(7, 9.7, 0.2), (72, 21, 4), (3, 33, 1)], 3),
    ],
    ids=[
        "skewed",
        "two skewed",
        "heavy",
        "peaked",
        "one mode",
        "valley",
        "rare",
        "cross",
        "nested",
        "a few far rows",
    ],
)
def test_the_number_of_groups(components, expected):
    groups = fit_of(components).groups()
    assert groups.posterior.mode == groups.labels.max() + 1 == len(groups.table) == expected


def test_blanks_in_the_telling_column_do_not_join_two_groups():
    components = [(300, [0, 0], ROUND), (300, [6, 0], ROUND)]
    y = fit_of(components).data.y.copy()
    y[::2, 0] = np.nan
    groups = fit_of(components, y, missing="marginalize").groups()
    assert groups.posterior[2] == 1
    assert_allclose(groups.certainty[::2], 0.5, atol=0.1)


def test_a_uniform_sample_is_one_group_with_no_strays():
    y = np.random.default_rng(0).uniform(0, 4, 400)
    groups = fit_of([(100, k + 0.5, 0.1) for k in range(4)], y).groups()
    assert groups.posterior[1] == 1 and not groups.stray.any()


def test_the_separation_sets_how_distinct_groups_are():
    fit = fit_of([(500, 0, 1), (500, 4, 1), (500, 14, 1)])
    assert [len(fit.groups(separation).table) for separation in (2, 5, 15)] == [3, 2, 1]
    with pytest.raises(InputError, match="standard deviations"):
        fit.groups(0)


def test_noise_is_stray_and_takes_the_nearest_group():
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(-10, 0.3, 300), rng.normal(10, 1, 300), noise := np.linspace(-30, 30, 30)])
    groups = fit_of([(300, -10, 0.09), (300, 10, 1), (30, 0, 320)], y).groups()
    assert_array_equal(groups.labels, y > 0)
    assert groups.stray[600:][np.abs(np.abs(noise) - 10) > 4].all() and groups.stray[:600].mean() < 0.01
    with pytest.warns(DataWarning, match=r"outside the fit's window in 2 rows \(rows 0, 2\)"):
        assert_allclose(groups.probabilities([-1e4, -20, 1e4]), [[1, 0], [1, 0], [0, 1]], atol=1e-6)


def test_the_table_has_the_moments_of_each_groups_mixture():
    fit = fit_of(TWO_SKEWED)
    draws, table = fit.components, fit.groups(max_draws=40).table
    weights, locations = draws.weights[..., 3:], draws.locations[..., 3:]
    mean = (weights * locations).sum(-1) / weights.sum(-1)
    square = (weights * (locations**2 + draws.variances[..., 3:])).sum(-1) / weights.sum(-1)
    for name, values in {"share": weights.sum(-1), "mean y": mean, "sd y": np.sqrt(square - mean**2)}.items():
        found = table.loc[1, [name, f"{name} lower", f"{name} upper"]]
        assert_allclose(found, [values.mean(), *np.quantile(values, [0.05, 0.95])])


def test_doubt_between_draws_is_reported():
    fit = fit_of([(200, 0, 1), (100, 8, 1)])
    locations, covariances = (
        fit._run.draws.parameters["locations"].copy(),
        fit._run.draws.parameters["covariances"].copy(),
    )
    locations[:, :3], covariances[:, :3] = 2.7, 15
    groups = Fit(with_draws(fit._run, locations=locations, covariances=covariances)).groups()
    assert (groups.posterior[1], groups.posterior[2]) == (0.3, 0.7)
    medians = [np.median(groups.certainty[groups.labels == k]) for k in (0, 1)]
    assert_allclose(medians, [1, 0.7], atol=1 / 100)  # being stray has the weight of one of its rows
    assert not groups.alternatives.coarsest.any()
    assert_array_equal(groups.alternatives.finest, groups.labels)


def test_counts_give_the_groups_of_the_repeated_rows():
    y = fit_of(TWO_SKEWED).data.y.round(1)
    values, which, counts = np.unique(y, return_inverse=True, return_counts=True)
    plain, counted = fit_of(TWO_SKEWED, y).groups(), fit_of(TWO_SKEWED, values, counts=counts).groups()
    assert_array_equal(counted.labels[which], plain.labels)
    assert_allclose(counted.table, plain.table)


@pytest.mark.parametrize("kind", KINDS)
def test_every_model_has_groups_that_ignore_the_slots(kind):
    fit = Fit(small_run(kind))
    groups, again = fit.groups(), Fit(relabelled(fit._run)).groups()
    assert_array_equal(groups.labels, again.labels)
    assert_allclose(groups.table, again.table)
    probabilities = groups.probabilities(fit.data.response, fit.data.x if fit.data.x_names else None)
    assert_allclose(probabilities.sum(axis=1), 1)
    assert_array_equal(probabilities.argmax(axis=1), groups.labels)


@pytest.mark.parametrize(
    "law", [stats.norm(3, 2), stats.lognorm(1), stats.t(3), stats.uniform()], ids=lambda law: law.dist.name
)
@pytest.mark.parametrize("d", [1, 3])
def test_the_one_peaked_law_explains_a_sample_about_as_well_as_its_true_law(law, d):
    y, none = law.rvs((2000, d), random_state=0), np.empty((2000, 0))
    # Half of the least that the rule tolerates for each cell.
    assert unimodal.log_likelihood(y, none) == pytest.approx(law.logpdf(y).sum(), abs=0.01 * y.size)


def test_the_one_peaked_law_cannot_follow_a_valley():
    y, none = np.random.default_rng(0).normal(4 * (np.arange(2000) % 2))[:, None], np.empty((2000, 0))
    true = np.log((stats.norm.pdf(y) + stats.norm.pdf(y, 4)) / 2).sum()
    assert unimodal.log_likelihood(y, none) < true - 0.05 * y.size


def test_separation_is_from_bhattacharyyas_distance():
    fit = fit_of([(900, 0, 1), (300, 3, 1), (50, 1, 9)])
    draw = Mixture.from_run(fit._run, np.array([0]))
    found = Overlaps.of(draw, np.arange(3), np.empty((1, 0)), np.ones((1, 1), bool)).separations()
    first, second, wide = fit.components.locations[0, 0, :3]
    common = integrate.quad(lambda y: np.sqrt(stats.norm.pdf(y, first) * stats.norm.pdf(y, wide, 3)), -20, 20)
    assert_allclose(found[0, 1:], [second - first, np.sqrt(-8 * np.log(common[0]))], rtol=1e-6)


NESTED = [(100, centre + step, 1) for centre in (0, 60, 200) for step in (0, 8, 18)]


def test_any_number_of_groups_is_a_cut_of_one_tree():
    fit, leaves = fit_of(NESTED), np.repeat(np.arange(9), 100)
    labels = {n: fit.groups(n=n).labels for n in range(1, 10)}
    assert_array_equal(labels[3], leaves // 3)
    assert_array_equal(labels[9], leaves)
    assert_array_equal(labels[9], fit.groups().labels)
    assert_array_equal(labels[6], fit.groups(9).labels)  # the nearest lie 8 apart, and the next 10
    for n in range(1, 9):
        assert len(set(zip(labels[n], labels[n + 1], strict=True))) == n + 1
    assert {3, 6, 9} <= set(fit.groups().cuts.query("probability > 0.9").index)
    assert "Other numbers that the data support: 2 at" in str(fit.summary())


def test_a_stated_number_divides_a_group():
    assert len(fit_of(SKEWED).groups(n=3).table) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [({"n": 7}, "No draw has 7 clusters"), ({"n": 2, "separation": 3}, "not both"), ({"n": 0}, "at least 1")],
)
def test_an_impossible_cut_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        Fit(small_run("plain")).groups(**options)


def test_an_unrelated_outlier_changes_no_group_and_is_stray():
    components = [(300, 0, 1), (300, 4, 1)]
    plain = fit_of(components)
    groups = fit_of([*components, (1, 1e4, 1)], np.append(plain.data.y, 1e4)).groups()
    assert len(groups.table) == 2 and (groups.labels[:-1] == plain.groups().labels).mean() > 0.99
    assert groups.stray[-1] and groups.labels[-1] == 1
    assert groups.table["size"].sum() == 600 and groups.table["strays"].tolist() == [0, 1]
    assert_allclose(groups.table["mean y"], [0, 4], atol=0.1)


def test_a_column_that_a_whole_group_lacks_does_not_join_it_to_another():
    """Its component then has the prior's spread in that column."""
    components = [(200, [0, 0], ROUND), (200, [8, 0], np.diag([1, 400]))]
    y = fit_of(components).data.y.copy()
    y[200:, 1] = np.nan
    assert_array_equal(fit_of(components, y, missing="marginalize").groups().labels, np.arange(400) // 200)


def test_a_row_is_sure_of_its_group_though_other_draws_divide_that():
    fit = fit_of([(200, 0, 1), (100, 8, 1)])
    locations, covariances = (
        fit._run.draws.parameters["locations"].copy(),
        fit._run.draws.parameters["covariances"].copy(),
    )
    locations[:, :7], covariances[:, :7] = 2.7, 15
    groups = Fit(with_draws(fit._run, locations=locations, covariances=covariances)).groups()
    assert not groups.labels.any()
    assert_allclose([np.median(own) for own in np.split(groups.certainty, [200])], [1, 1], atol=1 / 100)
    assert groups.posterior[2] == 0.3


def test_a_near_tie_names_both_numbers():
    fit = fit_of([(200, 0, 1), (100, 8, 1)])
    locations, covariances = (
        fit._run.draws.parameters["locations"].copy(),
        fit._run.draws.parameters["covariances"].copy(),
    )
    locations[:, :4], covariances[:, :4] = 2.7, 15
    assert str(fit.groups()).startswith("2 groups")
    assert str(Fit(with_draws(fit._run, locations=locations, covariances=covariances)).groups()).startswith(
        "1 or 2 groups"
    )


def test_a_rare_group_in_a_large_table_is_found_and_its_share_is_legible():
    groups = fit_of([(19_980, 0, 1), (20, 12, 1)]).groups(max_draws=8)
    assert groups.table["size"].tolist() == [pytest.approx(19_980, abs=5), 20]
    assert f"{groups.table['share'][1]:.5f}".rstrip("0")[:5] in str(groups) and "0.00 " not in str(groups)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
def test_lines_are_groups_and_a_curve_is_one():
    rng = np.random.default_rng(0)
    x, side, error = rng.uniform(-1, 1, 128), np.arange(128) % 2, rng.normal(0, 0.1, 128)
    responses = [np.where(side, x, -x), x + 0.6 * (x > 0), x**2, np.sin(3 * x)]
    datasets = [Data(mean + error, x) for mean in responses]
    crossing, step, *curves = dppjax.run_replicates(0, datasets, n_chains=4, n_draws=300, progress=False)
    assert_allclose(sorted(crossing.groups().table["slope x0"]), [-1, 1], atol=0.1)
    assert_array_equal(step.groups().labels, x > 0)
    assert not any(curve.groups().labels.any() for curve in curves)


def test_the_labels_of_many_rows_need_no_array_of_rows_by_groups():
    n_groups, size = 40, 5000
    fit = fit_of([(size, 10 * group, 1) for group in range(n_groups)])
    tracemalloc.start()
    labels = fit.groups(max_draws=8).labels
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.mean(labels == np.arange(n_groups).repeat(size)) > 0.9999
    assert peak < 8 * n_groups * len(labels)


def test_an_outlier_among_many_rows_is_still_stray():
    groups = fit_of([(10_000, [0, 0], ROUND), (1, [30, 30], ROUND)]).groups()
    assert np.flatnonzero(groups.stray).tolist() == [10_000]


@pytest.mark.parametrize(("n", "few", "expected"), [(5000, 6, 3), (100_000, 4, 2), (300_000, 15, 3)])
def test_far_rows_in_a_long_table_are_a_group_from_five_on(n, few, expected):
    halves = [(n // 2, [place, 0], ROUND) for place in (0, 12)]
    groups = fit_of([*halves, (few, [60, 60], ROUND)]).groups()
    assert groups.posterior.mode == len(groups.table) == expected
    assert np.flatnonzero(groups.stray).tolist() == (list(range(n, n + few)) if expected == 2 else [])
