"""Counts, amounts and angles have all the answers, in the user's units."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import dppjax as dj
from dppjax.api import _problem
from tests.exactness.fitting import run

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning")
KINDS = {"visits": "count", "spend": "positive", "hour": "angle:24"}
N = 150
TRUTH = np.arange(N) % 2


def customers():
    """One group comes at midnight, and so straddles the end of the day."""
    generator = np.random.default_rng(0)
    months = generator.uniform(1, 4, N)
    frame = pd.DataFrame(
        {
            "visits": 1.0 * generator.negative_binomial(10, 10 / (10 + months * (1 + 29 * TRUTH))),
            "spend": generator.lognormal(1 + 3 * TRUTH, 0.5) * (generator.random(N) > 0.2),
            "kind": np.where(generator.random(N) < 0.2 + 0.6 * TRUTH, "b", "a"),
            "hour": generator.vonmises(2 * TRUTH, 12) * 12 / np.pi % 24,
        }
    )
    frame.loc[[0, 1], "visits"] = frame.loc[[2, 3], "spend"] = frame.loc[[4, 5], "hour"] = np.nan
    return frame, months


@pytest.fixture(scope="module")
def fit(no_subsamples):
    frame, months = customers()
    data = dj.Data(frame, kinds=KINDS, exposure=months, missing="marginalize")
    return run(data, dj.Model(scales=None), n_chains=4, n_warmup=200, n_draws=60, capacity=6)


def test_the_groups_are_found_and_described_in_the_users_units(fit):
    (frame, months), groups = customers(), fit.groups()
    np.testing.assert_array_equal(groups.labels, TRUTH)
    table, by_group = groups.table, frame.groupby(TRUTH)
    np.testing.assert_allclose(table["mean visits"], months.mean() * np.array([1, 30]), rtol=0.15)
    np.testing.assert_allclose(table["mean spend"], by_group["spend"].mean(), rtol=0.1)
    np.testing.assert_allclose(table["sd spend"], by_group["spend"].std(), rtol=0.2)
    for found in (table, fit.clusters("vi")):
        np.testing.assert_allclose((found["mean hour"] + 12) % 24 - 12, [0, 24 / np.pi], atol=0.4)
        np.testing.assert_allclose(found["sd hour"], 12 / np.pi / np.sqrt(12), rtol=0.25)
    assert (table["mean hour upper"] - table["mean hour lower"] < 1).all()
    low, middle, high = groups.quantiles([1], column="hour")[0, 0]
    assert middle - low == pytest.approx(1.85, abs=0.4) and high - middle == pytest.approx(1.85, abs=0.4)
    assert groups.ranking["information"][["visits", "spend", "hour"]].min() > 0.5
    assert 1 < groups.cutoffs("visits", [1])["cutoff"][0] < 15
    assert all(line in str(fit.summary()) for line in ("Counts: 'visits'", "On a log scale: 'spend'"))


def test_draws_means_quantiles_and_densities_are_of_one_law(fit):
    drawn = fit.predict_draws(0, [2], n_draws=40_000, frame=True)
    visits, spend, hour = (drawn[name].to_numpy() for name in KINDS)
    assert visits.min() == spend.min() == 0 and not (visits % 1).any() and 0 <= hour.min() < hour.max() < 24
    means, levels = fit.predict([2])[0], np.array([0.1, 0.4, 0.9])
    np.testing.assert_allclose(means[:2], [visits.mean(), spend.mean()], rtol=0.04)
    assert means[2] == pytest.approx(stats.circmean(hour, 24), abs=0.15)
    of_visits, of_spend, of_hour = fit.predict_quantiles([2], levels)[0].T
    assert not (of_visits % 1).any() and of_spend[0] == 0
    assert ((visits[:, None] < of_visits).mean(0) < levels + 0.01).all()
    assert ((visits[:, None] <= of_visits).mean(0) > levels - 0.01).all()
    np.testing.assert_allclose((spend[:, None] <= of_spend[1:]).mean(0), levels[1:], atol=0.01)
    around = (hour - means[2] + 12) % 24 - 12 + means[2]
    np.testing.assert_allclose((around[:, None] <= of_hour).mean(0), levels, atol=0.01)

    chances = fit.density(np.arange(6), [2], columns="visits").mean
    np.testing.assert_allclose(chances, (visits[:, None] == np.arange(6)).mean(0), atol=0.007)
    assert fit.density([-1, 0.5], [2], columns="visits").mean.max() < 1e-100
    grid = np.geomspace(1e-3, 10, 400)
    at_zero, *heights = fit.density([0, *grid], [2], columns="spend").mean
    assert at_zero == pytest.approx((spend == 0).mean(), abs=0.01)
    assert at_zero + integrate.trapezoid(heights, grid) == pytest.approx((spend < 10).mean(), abs=0.01)
    circle = fit.density(None, [2], columns="hour")
    assert integrate.trapezoid(circle.mean, circle.grid) == pytest.approx(1, abs=1e-3)


def test_the_scores_count_the_jacobian(fit):
    frame, months = customers()
    of_new_rows = fit.log_predictive_density(frame, months)
    np.testing.assert_allclose(fit.lppd().pointwise, of_new_rows, atol=1e-6)
    by_draw = fit.to_arviz().log_likelihood["y"].sum("row")
    assert float(by_draw.mean()) == pytest.approx(fit.log_likelihood.mean(), abs=0.5)
    alone = pd.DataFrame({"visits": np.nan, "spend": [0, 3, 50], "kind": None, "hour": np.nan})
    expected = fit.density(alone["spend"], [1], columns="spend").mean
    np.testing.assert_allclose(np.exp(fit.log_predictive_density(alone, [1])), expected, rtol=1e-6)


def test_blanks_are_filled_with_values_that_a_column_can_have(fit):
    (frame, months), filled = customers(), fit.impute()
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)
    np.testing.assert_allclose(filled["visits"][:2], months[:2] * [1, 30], rtol=0.15, atol=0.6)
    np.testing.assert_allclose(filled["spend"][2:4], frame.groupby(TRUTH)["spend"].mean(), rtol=0.15)
    np.testing.assert_allclose((filled["hour"][4:6] + 12) % 24 - 12, [0, 24 / np.pi], atol=0.4)
    lower, upper = fit.impute_interval()
    assert lower["spend"][3] == 0 and upper["spend"][3] > filled["spend"][3]
    assert 0 < upper["hour"][4] - lower["hour"][4] < 5
    copies = fit.impute_draws(0, n_draws=200)
    assert not (copies["visits"] % 1).any() and not (filled["visits"] % 1).any()
    assert (copies["spend"].xs(3, level=1) == 0).mean() == pytest.approx(0.2, abs=0.12)


def test_it_is_checked_plotted_saved_and_extended(fit, tmp_path):
    assert fit.predictive_check()["p"][:, "mean"].between(0.05, 0.95).all()
    assert fit.plot().axes and fit.plot_pairs().size == 9 and fit.plot_check("visits")
    assert fit.plot_conditional(column="visits") and fit.plot_quantiles(column="spend")
    assert {"log_rates", "directions", "zero_shares"} <= fit.components.others.keys()
    assert fit.squared_error("component")[2] / N < 2
    fit.save(tmp_path / "fit.nc")
    loaded = dj.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    np.testing.assert_array_equal(loaded.predict([3]), fit.predict([3]))
    longer = [own.extend(4, progress=False).log_likelihood for own in (fit, loaded)]
    np.testing.assert_array_equal(*longer)
    with pytest.raises(dj.InputError, match=r"visits.*fractional.*row 0"):
        fit.groups().probabilities({"visits": [0.5]}, [1])


@pytest.mark.slow
def test_covariates_move_counts_on_the_log_scale_and_turn_angles():
    generator = np.random.default_rng(1)
    x = generator.normal(5, 2, 300)
    frame = {
        "x": x,
        "visits": generator.poisson(np.exp(12 + 0.4 * x)),
        "hour": generator.vonmises(0.3 * x, 20),
    }
    data = dj.Data.from_formula(f"count(visits) + angle(hour, {2 * np.pi}) ~ x", frame)
    fit = dj.run_chains(0, data, progress=False)
    (group,) = fit.groups().table.to_dict("records")
    assert group["slope visits on x"] == pytest.approx(0.4, abs=1e-3)
    assert group["slope hour on x"] == pytest.approx(0.3, abs=0.03)
    lower, upper = fit.predict_quantiles([6], (0.1, 0.9))[0, :, 0]
    assert upper - lower == pytest.approx(2.56 * np.exp(7.2), rel=0.2)  # Poisson's, even at two million


def scales_of(y, model=None, **options):
    return {
        own.column: own.power for own in _problem(dj.Data(y, **options), model, "float32").model.scales or ()
    }


def test_a_skewed_column_gets_a_scale_unless_its_groups_explain_the_skew():
    generator, is_rare = np.random.default_rng(0), np.arange(400) < 40
    table = {"skewed": generator.lognormal(0, 1, 400), "grouped": generator.normal(4 + 20 * is_rare, 1)}
    assert (
        scales_of(table) == scales_of({name: 1e6 * own[::-1] for name, own in table.items()}) == {"skewed": 0}
    )
    assert scales_of({"amount": table["skewed"] * ~is_rare}) == {"amount": 0}
    assert scales_of({"amount": generator.gamma(0.7, 1, 1000)})["amount"] < 1
    assert not scales_of(table, kinds={"skewed": "real"})
    assert not scales_of(table, x=generator.normal(size=400))
    for model in dj.Model(scales=None), dj.Model(variance=dj.InverseGamma(2, 1)), dj.Model(window=(-5, 50)):
        assert not scales_of(table, model)


def test_a_fits_model_brings_its_scales_to_other_rows():
    y = np.random.default_rng(0).lognormal(0, 1, 200)
    first = _problem(y, None, "float32")
    assert first.model.scales and _problem(y[:50], first.model, "float32").model == first.model
    seen, log_jacobian = first.view.project(np.array([[-3.0], [0.0], [1e6]]))
    assert np.isfinite(seen).all() and np.isfinite(log_jacobian).all()  # nobody said that it is positive


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["positive", "angle:360"])
def test_neither_zeros_nor_north_divide_a_group(kind):
    generator = np.random.default_rng(0)
    amounts = generator.lognormal(0, 0.7, 300) * (generator.random(300) > 0.3)
    y = amounts if kind == "positive" else generator.vonmises(0, 4, 300) * 180 / np.pi // 1 % 360
    assert not dj.run_chains(0, dj.Data(y, kinds=kind), progress=False).groups().labels.any()
