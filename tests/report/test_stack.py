"""Stacking weights against closed forms and a general optimiser, and predictions against plain sums."""

import pickle
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from dppjax import ConvergenceWarning, Data, Fit, InputError, compare
from dppjax.posterior.stacking import stacking_weights
from tests.synthetic import joint, make_run, parameters, with_data, with_draws

pytestmark = [
    pytest.mark.filterwarnings("ignore::dppjax.DppjaxWarning"),
    pytest.mark.usefixtures("no_subsamples"),
]
FALSE_ALARM = 1e-4
NEW = {"age": [4.0, 5.0, 6.5], "dose": [5.5, 4.0, 5.0]}
NEW_X = np.column_stack(list(NEW.values()))


def moved(run, by):
    return with_draws(run, locations=run.draws.parameters["locations"] + by)


@cache
def runs():
    """Each suits some of the rows. The second has no covariates, and the third has one."""
    full = make_run("both")
    y, dose = {"height": full.view.data.y}, {"dose": full.view.data.x[:, 1]}
    third = make_run("both", seed=2, data=Data(y, dose))
    third = with_draws(
        third,
        weight_slopes=third.draws.weight_slopes[..., :1],
        slopes=third.draws.parameters["slopes"][..., :1, :],
    )
    found = {"both": full, "none": make_run(seed=1, data=Data(y)), "dose": third}
    return {
        name: with_draws(run, locations=centre + (run.draws.parameters["locations"] - 13) / 4)
        for (name, run), centre in zip(found.items(), [10, 13, 16], strict=True)
    }


@cache
def stack():
    found = compare({name: Fit(run) for name, run in runs().items()}).stack
    assert (found.weights > 0.05).all()
    return found


def designs(x):
    return {"both": x, "none": x[:, :0], "dose": x[:, 1:]}


def stacked(of_run, x):
    return sum(stack().weights[name] * of_run(runs()[name], own) for name, own in designs(x).items())


def cdf(run, x, at, df=np.inf):
    weights, means, covariances = parameters(run, x)
    standard = (np.reshape(at, (-1, 1)) - means[..., 0]) / np.sqrt(covariances[:, None, :, 0, 0])
    return (weights * stats.t.cdf(standard, df)).sum(-1).mean(0)


def test_fits_that_each_explain_their_own_rows_get_their_shares_of_the_rows():
    log_densities = np.where(np.eye(3, 4), 0, -2000) + np.array([[5], [-900], [0]])
    counts = np.array([10**7, 3 * 10**6, 1])
    assert_allclose(stacking_weights(log_densities, counts), [*counts / counts.sum(), 0], rtol=1e-4)


@pytest.mark.parametrize("n_fits", [2, 3, 8])
@pytest.mark.parametrize("spread", [0.01, 1, 30])
def test_the_weights_are_the_maximum(n_fits, spread):
    generator = np.random.default_rng(n_fits)
    log_densities = spread * (generator.normal(size=(200, n_fits)) + 0.1 * generator.normal(size=n_fits))
    counts, densities = generator.integers(0, 4, 200), special.softmax(log_densities, axis=1)
    weights = stacking_weights(log_densities, counts)
    assert weights.sum() == pytest.approx(1) and weights.min() >= 0
    # The score is concave, so no weights gain more than the steepest slope towards a corner.
    assert (counts @ (densities / (densities @ weights)[:, None])).max() - counts.sum() < 1e-3
    general = optimize.minimize(
        lambda w: -np.log(densities.repeat(counts, 0) @ w).sum(),
        np.full(n_fits, 1 / n_fits),
        method="SLSQP",
        bounds=[(1e-9, 1)] * n_fits,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    assert_allclose(weights, general.x, atol=2e-3)


def test_a_copy_of_a_fit_shares_its_weight():
    log_densities, counts = np.random.default_rng(0).normal(size=(50, 2)), np.full(50, 10**5)
    first, second = stacking_weights(log_densities, counts)
    assert_allclose(
        stacking_weights(log_densities[:, [0, 1, 1]], counts), [first, second / 2, second / 2], 1e-3
    )


def test_the_weights_are_those_of_exact_refits():
    """Two normal models with known variances and flat priors, whose leave-one-out densities are known."""
    generator, n, sds = np.random.default_rng(0), 60, {"narrow": 1.0, "wide": 4.0}
    y, fits, left_out = generator.normal(0, np.where(np.arange(n) % 4, 0.7, 2)), {}, []
    for name, sd in sds.items():
        run = make_run(data=Data(y), n_chains=4, n_draws=1000)
        means = stats.norm.ppf((generator.permutation(4000) + 0.5) / 4000, y.mean(), sd / np.sqrt(n))
        locations = np.broadcast_to(means.reshape(4, -1, 1, 1), run.draws.parameters["locations"].shape)
        covariances = np.full_like(run.draws.parameters["covariances"], sd**2)
        fits[name] = Fit(with_draws(run, locations=locations, covariances=covariances))
        left_out.append(stats.norm.pdf(y, (y.sum() - y) / (n - 1), sd * np.sqrt(n / (n - 1))))
    grid = np.linspace(0, 1, 10_001)
    scores = np.log(np.outer(grid, left_out[0]) + np.outer(1 - grid, left_out[1])).sum(1)
    comparison = compare(fits)
    # The draws are stratified, so the terms have almost no Monte Carlo error.
    assert comparison.table.loc["narrow", "weight"] == pytest.approx(grid[scores.argmax()], abs=1e-3)
    assert comparison.stack.lpml() == pytest.approx(scores.max(), abs=0.02)
    assert comparison.stack.lpml() > comparison.table["lpml"].max() + 1
    assert f"{grid[scores.argmax()]:.2f}" in repr(comparison) and "narrow" in repr(comparison.stack)


def test_means_and_densities_are_the_weighted_sums():
    def mean(run, x):
        weights, means, _ = parameters(run, x)
        return (weights * means[..., 0]).sum(-1).mean(0)

    y, fitted = np.array([9.0, 13.0, 30.0]), runs()["both"].view.data.x
    assert_allclose(stack().predict(NEW), stacked(mean, NEW_X), 1e-6)
    assert_allclose(stack().predict(), stacked(mean, fitted), 1e-6)
    expected = stacked(lambda run, x: joint(run, y, x).sum(-1).mean(0), NEW_X)
    assert_allclose(stack().log_predictive_density(y, NEW), np.log(expected), 1e-5)
    assert_allclose(stack().log_predictive_density(Data({"height": y}, NEW)), np.log(expected), 1e-5)
    density = stack().density(y, NEW)
    assert_allclose(np.diag(density.mean), expected, 1e-4)
    given = {"both": NEW, "none": None, "dose": NEW}
    lowers = [stack().weights[name] * Fit(run).density(y, given[name]).lower for name, run in runs().items()]
    assert_allclose(density.lower, sum(lowers))
    average = stack().density()
    at = average.grid[[100, 200, 300]]
    of_rows = [stacked(lambda run, x: joint(run, at, x).sum(-1).mean(0), row[None]) for row in fitted]
    assert_allclose(average.mean[[100, 200, 300]], np.mean(of_rows, 0), 1e-4)


def test_quantiles_invert_the_stacked_law():
    levels = [0.001, 0.4, 0.95]
    for level, at in zip(levels, stack().predict_quantiles(NEW, levels).T, strict=True):
        assert_allclose(stacked(lambda run, x, at=at: cdf(run, x, at), NEW_X), level, 1e-5)


def test_quantiles_of_normal_and_heavy_tailed_fits_together():
    normal, heavy = runs()["both"], runs()["none"]
    heavy = with_draws(heavy, hyperparameters=heavy.draws.hyperparameters | {"df": np.full((3, 20), 3.0)})
    both = compare({"normal": Fit(normal), "heavy": Fit(heavy)}).stack
    at, weights = both.predict_quantiles(NEW, 0.99), both.weights
    assert weights.min() > 0.05
    found = weights["normal"] * cdf(normal, NEW_X, at) + weights["heavy"] * cdf(heavy, NEW_X[:, :0], at, 3)
    assert_allclose(found, 0.99, 1e-7)


def test_draws_follow_the_stacked_law():
    draws = stack().predict_draws(0, NEW, 3000)
    for row, own in zip(NEW_X, draws.T, strict=True):
        places = stacked(lambda run, x, own=own: cdf(run, x, own), row[None])
        assert stats.kstest(places, "uniform").pvalue > FALSE_ALARM
    frame = stack().predict_draws(0, NEW, 3000, frame=True)
    assert_array_equal(frame["height"].to_numpy().reshape(3000, 3), draws)


@pytest.mark.parametrize("kind", ["plain", "both", "bivariate"])
def test_a_hopeless_rival_leaves_the_answers_of_the_fit_alone(kind):
    run = make_run(kind)
    fit, x = Fit(run), None if kind == "plain" else NEW
    alone = pickle.loads(pickle.dumps(compare(fit, Fit(moved(run, 40))))).stack
    assert alone.weights.tolist() == [1, 0]
    assert_array_equal(alone.predict(x), fit.predict(x), strict=True)
    assert_allclose(alone.predict_quantiles(x), fit.predict_quantiles(x), 1e-9, strict=True)
    assert_array_equal(alone.density(x=x).upper, fit.density(x=x).upper, strict=True)
    assert alone.predict_draws(0, x, 5).shape == fit.predict_draws(0, x, 5).shape
    frames = [own.predict_draws(0, x, 5, frame=True) for own in (alone, fit)]
    assert frames[0].index.equals(frames[1].index) and frames[0].dtypes.equals(frames[1].dtypes)


def test_rows_keep_their_places_when_only_a_fit_without_covariates_has_weight():
    full = runs()["both"]
    y, x = np.insert(full.view.data.y, 1, np.nan), np.insert(full.view.data.x, 1, 0, axis=0)
    hopeless = with_data(moved(full, 40), Data(y, x, missing="drop"))
    found, mean = compare(Fit(runs()["none"]), Fit(hopeless)).stack, Fit(runs()["none"]).predict()
    assert_allclose(found.predict(), np.where(np.isnan(y), np.nan, mean))
    assert_array_equal(np.isnan(found.predict_draws(0, n_draws=2)), [np.isnan(y)] * 2)
    assert found.predict_quantiles(NEW_X).shape == (3, 3) and found.density([1, 2], NEW_X).mean.shape == (
        3,
        2,
    )


def test_covariates_that_cannot_serve_every_fit_are_refused():
    with pytest.raises(InputError, match="x has no names"):
        stack().predict(NEW_X)
    with pytest.raises(InputError, match="age"):
        stack().predict({"dose": [1.0]})
    full = runs()["both"]
    swapped = with_data(full, Data(full.view.data.y, dict(zip(NEW, full.view.data.x.T[::-1], strict=True))))
    with pytest.raises(InputError, match="different values under the covariate age"):
        compare(Fit(full), Fit(swapped)).stack.predict(NEW)
    with pytest.raises(InputError, match="without covariates"):
        compare(Fit(runs()["none"]), Fit(runs()["none"])).stack.predict(NEW)


def test_a_fit_that_has_not_settled_is_named():
    with pytest.warns(ConvergenceWarning, match="mean of the stacked fit 'dose'"):
        stack().predict(NEW)
