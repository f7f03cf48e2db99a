"""Groups, from draws that are written down, so that the right answer is known."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.optimize import isotonic_regression

import dppjax
from dppjax import Data, DataWarning, Fit, InputError
from dppjax.posterior.grouping import pairs
from tests.synthetic import KINDS, make_run, relabelled, small_run, with_draws

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def fit_of(components, y=None, **options):
    """Draws close to these (rows, mean, covariance), and rows from them unless `y` is given."""
    rng, shape = np.random.default_rng(0), (4, 10, len(components))
    sizes, means, covariances = zip(*components, strict=True)
    means = np.reshape(means, (len(sizes), -1))
    covariances = np.reshape(covariances, (*means.shape, -1))
    if y is None:
        y = np.vstack([rng.multivariate_normal(*own) for own in zip(means, covariances, sizes, strict=True)])
    run = make_run(n_chains=4, n_draws=10, data=Data(y, **options))
    run = with_draws(
        replace(run, model=replace(run.model, window=None)),
        log_weights=np.log(rng.dirichlet(sizes, shape[:2])),
        locations=means
        + rng.normal(size=(*shape, 1)) / np.sqrt(sizes)[:, None] * covariances[:, 0, :1] ** 0.5,
        covariances=np.broadcast_to(covariances, (*shape[:2], *covariances.shape)),
        weight_slopes=np.zeros((*shape, 0)),
        slopes=np.zeros((*shape, 0, means.shape[1])),
        category_shares=np.zeros((*shape, 0)),
    )
    return Fit(run)


WIDE, TALL, ROUND = np.diag([16, 1]), np.diag([1, 16]), np.eye(2)
SKEWED = [(300, 0, 0.3), (300, 1, 0.7), (150, 2.5, 2)]
TWO_SKEWED = [*SKEWED, *[(size, 15 + mean, variance) for size, mean, variance in SKEWED]]


@pytest.mark.parametrize(
    ("components", "expected"),
    [
        (SKEWED, 1),
        (TWO_SKEWED, 2),
        ([(500, 0, 1), (100, 0, 25)], 1),
        ([(1000, 0, 1), (1000, 1.8, 1)], 1),
        ([(1000, 0, 1), (1000, 3, 1)], 2),
        ([(990, 0, 1), (10, 9, 0.5)], 2),
        ([(300, [0, 0], WIDE), (300, [0, 0], TALL)], 2),
        ([(300, [0, 0], WIDE), (300, [0, 0], ROUND)], 1),
        ([(200, [2 * k, (k - 4) ** 2 / 4], ROUND) for k in range(9)], 1),
    ],
    ids=["skewed", "two skewed", "heavy", "one mode", "valley", "rare", "cross", "nested", "arc"],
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
    locations, covariances = fit._run.draws.locations.copy(), fit._run.draws.covariances.copy()
    locations[:, :3], covariances[:, :3] = 2.7, 15
    groups = Fit(with_draws(fit._run, locations=locations, covariances=covariances)).groups()
    assert (groups.posterior[1], groups.posterior[2]) == (0.3, 0.7)
    assert_allclose([np.median(groups.certainty[groups.labels == k]) for k in (0, 1)], [1, 0.7], atol=1e-3)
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


def test_the_confusion_of_two_normals():
    def integrand(z):
        return 2 / (1 / stats.norm.pdf(z) + 1 / stats.norm.pdf(z, 3))

    assert pairs.confusion_at(3) == pytest.approx(integrate.quad(integrand, -10, 13)[0], rel=1e-4)


def test_the_rival_of_a_valley_is_the_isotonic_regression():
    heights = np.random.default_rng(0).gamma(1, size=(20, 12))
    for found, row, peak in zip(pairs._falling_from_peak(heights), heights, heights.argmax(1), strict=True):
        assert_allclose(found, [*row[:peak], *isotonic_regression(row[peak:], increasing=False).x])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
def test_lines_are_groups_and_a_curve_is_one():
    rng = np.random.default_rng(0)
    x, side, error = rng.uniform(-1, 1, 128), np.arange(128) % 2, rng.normal(0, 0.1, 128)
    responses = [np.where(side, x, -x), np.where(x > 0, 3.0, 0), x**2]
    datasets = [Data(mean + error, x) for mean in responses]
    crossing, step, curve = dppjax.run_replicates(0, datasets, n_chains=4, n_draws=300, progress=False)
    assert_allclose(sorted(crossing.groups().table["slope x0"]), [-1, 1], atol=0.1)
    assert_array_equal(step.groups().labels, x > 0)
    assert not curve.groups().labels.any()
