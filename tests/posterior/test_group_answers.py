"""What a paper reports of its groups, against plain formulas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from dppjax import Data, DppjaxWarning, Fit, compare
from dppjax.diagnostics.agreement import rand_index
from dppjax.posterior.grouping.parameters import GroupDraws
from dppjax.posterior.population import STRATUM_ROWS
from tests.synthetic import fit_of, make_run, parameters, with_draws

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.usefixtures("no_subsamples")]
PAIR = [(300, 0, 1), (100, 5, 2)]


@pytest.fixture(scope="module")
def pair():
    return fit_of(PAIR)


@pytest.fixture(scope="module")
def lines():
    """Three far groups in every draw, with covariates in their weights and their means."""
    run = make_run("both", n=60, gap=30.0, n_chains=4, n_draws=10)
    log_weights = np.where(np.arange(6) < 3, np.log(np.float32(1 / 3)), -np.inf) + np.zeros((4, 10, 1))
    three = np.full((4, 10), 3)
    fresh = np.random.default_rng(0).normal(0, 0.2, (4, 10, 6, 2))
    arrays = {
        "locations": 10 + 30 * np.arange(6)[:, None] + fresh[..., :1],
        "weight_slopes": fresh + [0.5, 0] * np.arange(6)[:, None],
        "slopes": fresh[..., None],
        "covariances": np.ones((4, 10, 6, 1, 1)),
    }
    return Fit(with_draws(run, log_weights=log_weights, n_components=three, n_clusters=three, **arrays))


def test_draws_are_those_of_each_groups_component(pair):
    draws, components = pair.groups().draws, pair.components
    for found, expected in [
        (draws.shares, components.weights),
        (draws.means, components.locations),
        (draws.sds**2, components.variances),
    ]:
        assert_allclose(found, expected.reshape(40, 2))
    assert draws.slopes is None and draws.labels.shape == (40, 400)
    chances = pair.groups().probabilities(pair.data.y)[:, 1]
    error = np.sqrt((chances * (1 - chances)).sum() / 40)
    assert (draws.labels == 1).sum(axis=1).mean() == pytest.approx(chances.sum(), abs=4 * error)


def test_the_long_table_holds_the_wide_one(lines):
    groups = lines.groups()
    long, wide = groups.long_table, groups.table
    assert len(long) == 3 * 7
    for row in long.itertuples():
        name = f"{row.statistic} {row.column}".strip()
        assert_allclose(wide.loc[row.group, [name, f"{name} lower", f"{name} upper"]], row[-3:])
    assert "A mean holds at the group's average covariates" in " ".join(str(groups).split())


def test_shares_follow_the_covariates(lines):
    x = np.array([[3.0, 5], [7, 5]])
    found, weights = lines.groups(level=0.8).shares(x), parameters(lines._run, x)[0][..., :3]
    assert_allclose(found.mean, weights.mean(axis=0), rtol=1e-5)
    assert_allclose([found.lower, found.upper], np.quantile(weights, [0.1, 0.9], axis=0), rtol=1e-5)
    assert lines.groups().shares().mean.shape == (60, 3)


def test_a_mean_holds_at_the_groups_own_covariates(lines):
    draws = lines.groups().draws
    weights, means, _ = (own[:, :, :3] for own in parameters(lines._run, lines.data.x))
    weights = weights / weights.sum(axis=1, keepdims=True)
    assert_allclose(draws.means, (weights * means[..., 0]).sum(axis=1), rtol=1e-5)
    assert_allclose(draws.covariate_means, weights.mT @ lines.data.x, rtol=1e-5)


def test_quantiles_invert_each_groups_distribution(lines):
    x = np.array([[3.0, 5], [7, 4]])
    found, means = lines.groups().quantiles(x, [0.1, 0.6]), parameters(lines._run, x)[1][:, :, :3]
    assert_allclose(stats.norm.cdf(found, means).mean(axis=0), np.broadcast_to([0.1, 0.6], (2, 3, 2)), 1e-4)


def test_the_groups_densities_add_up_to_the_density(pair):
    grid = np.linspace(-6, 14, 300)
    found = pair.groups().density(grid)
    assert_allclose(found.mean.sum(axis=0), pair.density(grid).mean, atol=1e-7)
    assert_allclose(np.trapezoid(found.mean, grid), pair.groups().table["share"], rtol=1e-4)


def test_a_cutoff_is_where_two_groups_are_equally_likely(pair):
    draws = pair.groups().draws

    def odds(y, draw):
        return np.diff(draws.shares[draw] * stats.norm.pdf(y, draws.means[draw], draws.sds[draw]))[0]

    roots = [optimize.brentq(odds, 0, 5, args=(draw,)) for draw in range(40)]
    expected = [0, 1, np.mean(roots), *np.quantile(roots, [0.05, 0.95]), 1]
    assert_allclose(pair.groups().cutoffs().iloc[0], expected, atol=1e-3)


def test_the_telling_columns_come_first():
    fit = fit_of([(200, [0, 0, 0, 0], np.eye(4)), (200, [0, 0, 2, 9], np.eye(4))])
    ranking, names = fit.groups().ranking, fit.data.y_names
    assert list(ranking.index[:2]) == [names[3], names[2]]
    # Of one bit, two normals that are 2 sd apart leave 0.514.
    assert_allclose(ranking["information"], [1, 0.486, 0, 0], atol=0.08)
    assert f"mean {names[3]}" in str(fit.groups())


def test_the_predictive_check_passes_a_true_model_and_fails_a_wrong_one(pair):
    assert pair.predictive_check()["p"].between(0.005, 0.995).all()
    wrong = fit_of([(400, 1, 1)], np.random.default_rng(0).exponential(size=400)).predictive_check()
    assert wrong.loc[("y", "least"), "p"] == 0 and wrong.loc[("y", "mean"), "p"] > 0.005


def test_categories_are_drawn_and_checked():
    table = {"mass": np.arange(24.0) % 3 * 3 + 10, "site": pd.Categorical(["north", "south"] * 12)}
    fit = Fit(make_run(data=Data(pd.DataFrame(table), categorical=["site"])))
    frame, draws = fit.predict_draws(0, n_draws=4000, frame=True), fit.components
    expected = np.nansum(draws.weights * draws.categories["site"][..., 0], axis=-1).mean()
    assert (frame["site"] == "north").mean() == pytest.approx(expected, abs=4 * np.sqrt(0.25 / 4000))
    with pytest.warns(DppjaxWarning, match="frame=True"):
        assert_array_equal(fit.predict_draws(0, n_draws=4000).ravel(), frame["mass"])
    assert fit.predictive_check().loc[("site[north]", "share"), "observed"] == 0.5


def test_the_rand_index_is_scikit_learns():
    from sklearn.metrics import adjusted_rand_score

    one, other, counts = np.random.default_rng(0).integers([0, 0, 1], [3, 2, 4], (50, 3)).T
    expected = adjusted_rand_score(np.repeat(one, counts), np.repeat(one + other, counts))
    assert rand_index(one, one + other, counts) == pytest.approx(expected)


def test_a_comparison_shows_the_groups_at_the_cut():
    fine = fit_of([(100, 0, 1), (100, 7, 1), (100, 30, 1)])
    fits = {"fine": fine, "coarse": fit_of([(200, 3.5, 13), (100, 30, 1)], fine.data.y)}
    table = compare(fits).table
    assert table["groups"].tolist() == [3, 2] and table["agreement"].tolist() == [
        1,
        pytest.approx(0.57, 0.01),
    ]
    assert (compare(fits, n_groups=2).agreement == 1).all(axis=None)


@pytest.mark.parametrize("sizes", [(600, 200), (8000, 200)])
def test_groups_that_no_exact_draw_has_get_the_errors_of_their_rows(sizes):
    """The voters are here all alike, as they nearly are once refitted. A large group is sampled."""
    groups = fit_of([(sizes[0], 0, 1), (sizes[1], 12, 4)]).groups()
    found, n = groups._consensus, np.array(sizes)
    alike = replace(found, draws=found.draws.select(np.zeros(4, int)))
    of_one = alike.draws.mixture.of_slots(np.array([0])).select(np.zeros(100, int))
    draws = GroupDraws._of(alike.whole(of_one, groups._ladder.compared), found.view)
    used, share = np.minimum(n, STRATUM_ROWS), n[1] / n.sum()
    # The sd of 100 draws has a relative error of 0.07.
    assert_allclose(draws.means.std(axis=0), [1, 2] / np.sqrt(used), rtol=0.28)
    assert_allclose(draws.shares.std(axis=0), share * (1 - share) * np.sqrt((1 / used).sum()), rtol=0.28)
    assert (abs(draws.means.mean(axis=0) - [0, 12]) < 4 * np.array([1, 2]) / np.sqrt(used)).all()
    assert draws.shares[:, 1].mean() == pytest.approx(share, rel=0.03)
