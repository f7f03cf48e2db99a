"""The answers under heavy tails, limits, ratings and errors, against SciPy, on a mixture that is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import dppjax as dj
from dppjax.data.scales import Scale
from dppjax.numerics import elliptical
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.replication import Replicas
from tests.synthetic import fit_of, with_data, with_draws

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.ConvergenceWarning", "ignore::dppjax.DataWarning")
WEIGHTS, MEANS = np.array([0.6, 0.4]), np.array([[0.0, 1, -1], [2, -1, 0.5]])
COVARIANCES = np.array([[[1, 0.6, 0.3], [0.6, 2, -0.4], [0.3, -0.4, 1]], np.diag([0.5, 1, 1.5]) - 0.1])
nan, inf = np.nan, np.inf
ROWS = np.array([[0.2, 1.5, -0.5], [-1, 0.4, 0.1], [-1, -1, 0.3], [-1, nan, -1], [-1, -1, -1], [2, 3, nan]])
TAILS = pytest.mark.parametrize("df", [None, 3.0])


def known_fit(df=None, y=ROWS, **options):
    """Every draw is the same mixture."""
    run = fit_of(list(zip([6, 4], MEANS, COVARIANCES, strict=True)))._run
    shape = run.draws.log_weights.shape
    hyperparameters = run.draws.hyperparameters | ({"df": np.full(shape[:2], df)} if df else {})
    run = with_draws(
        run,
        log_weights=np.broadcast_to(np.log(WEIGHTS), shape),
        locations=np.broadcast_to(MEANS, (*shape, 3)),
        hyperparameters=hyperparameters,
    )
    return dj.Fit(with_data(run, dj.Data(y, missing="marginalize", **options)))


def simulated(df, size=2_000_000):
    rng = np.random.default_rng(0)
    labels = rng.choice(2, size, p=WEIGHTS)
    noise = (np.linalg.cholesky(COVARIANCES)[labels] @ rng.normal(size=(size, 3, 1)))[..., 0]
    return MEANS[labels] + noise / (np.sqrt(rng.chisquare(df, (size, 1)) / df) if df else 1)


def density(df, low, high):
    """Of the cells whose ends meet, times the probability of the others given those."""
    exact, boxed, total = low == high, low < high, 0
    for weight, mean, covariance in zip(WEIGHTS, MEANS, COVARIANCES, strict=True):
        among, residual = covariance[np.ix_(exact, exact)], (low - mean)[exact]
        gain = covariance[np.ix_(boxed, exact)] @ np.linalg.inv(among)
        centre, scale = (
            mean[boxed] + gain @ residual,
            covariance[np.ix_(boxed, boxed)] - gain @ covariance[np.ix_(exact, boxed)],
        )
        if exact.any():
            weight *= (
                stats.multivariate_t(shape=among, df=df) if df else stats.multivariate_normal(cov=among)
            ).pdf(residual)
        if boxed.any() and df:
            scale = scale * (df + residual @ np.linalg.solve(among, residual)) / (df + exact.sum())
            law = stats.multivariate_t(centre, scale, df + exact.sum(), seed=0)
            weight *= law.cdf(high[boxed], lower_limit=low[boxed], maxpts=50_000)
        elif boxed.any():
            weight *= stats.multivariate_normal(centre, scale).cdf(high[boxed], lower_limit=low[boxed])
        total += weight
    return total


@TAILS
@pytest.mark.parametrize("floor", [None, -1])
def test_a_row_scores_the_density_of_what_was_seen(df, floor):
    fit = known_fit(df, floor=floor)
    expected = np.log([density(df, np.where(row == floor, -inf, row), row) for row in ROWS])
    is_closed = (floor == ROWS).sum(1) <= (df is None)
    for found in fit.lppd().pointwise, fit.log_predictive_density(np.where(floor == ROWS, -7, ROWS)):
        np.testing.assert_allclose(
            found[is_closed & ~np.isnan(ROWS[:, 1])], expected[is_closed & ~np.isnan(ROWS[:, 1])], atol=1e-5
        )
        np.testing.assert_allclose(found, expected, atol=0.03)


@TAILS
def test_a_far_interval_keeps_its_probability(df):
    rows = pd.DataFrame({"y0": ["<-40", ">25"], "y1": nan, "y2": nan})
    scales, ends = np.sqrt(COVARIANCES[:, 0, 0]), np.array([-40 - MEANS[:, 0], MEANS[:, 0] - 25])
    expected = special.logsumexp((stats.t(df) if df else stats.norm).logcdf(ends / scales), 1, b=WEIGHTS)
    np.testing.assert_allclose(known_fit(df).log_predictive_density(rows), expected, atol=0.1)


@TAILS
def test_the_chances_of_all_ratings_add_up_to_one(df):
    grid = np.stack(np.meshgrid(*[[-1.0, 0, 2]] * 3), -1).reshape(-1, 3)
    fit = known_fit(df, grid, ordinal=[0, 1, 2])
    every = np.stack(np.meshgrid(*[[-1.0, 0, 1, 2]] * 3), -1).reshape(
        -1, 3
    )  # 1 is on the scale, though unused
    chances = np.exp(fit.log_predictive_density(every))
    assert chances.sum() == pytest.approx(1, abs=0.01)
    assert np.isin(Replicas.of(fit._run).made, every).all()
    made = fit.predict_draws(0, n_draws=100_000)
    np.testing.assert_allclose((made[:, None] == every).all(-1).mean(0), chances, atol=0.004)


@TAILS
def test_censored_cells_are_filled_from_their_conditional_law(df):
    fit, true = known_fit(df, floor=-1), simulated(df)
    given = true[(true[:, 0] <= -1) & (true[:, 2] <= -1)]
    lower, upper = fit.impute_interval(level=0.8)
    spread = np.diff(np.quantile(given, [0.1, 0.9], axis=0), axis=0)[0]
    assert (
        np.abs([lower.iloc[3], upper.iloc[3]] - np.quantile(given, [0.1, 0.9], axis=0)) < 0.05 * spread
    ).all()
    assert (np.abs(fit.impute().iloc[3] - given.mean(0)) < 0.05 * spread).all()
    copies = fit.impute_draws(0, n_draws=50).to_numpy().reshape(50, *ROWS.shape)
    assert (copies[:, ROWS == -1] < -1).all() and (copies[:, ROWS > -1] == ROWS[ROWS > -1]).all()


def test_a_blank_beside_an_outlier_is_the_less_certain_under_heavy_tails():
    fit, row = known_fit(3.0), np.array([[9.0, nan, -6]])
    ends = [own.iloc[0, 1] for own in fit.impute_interval(row, level=0.8)]
    at = lambda value: density(3.0, *[np.nan_to_num(row[0], nan=value)] * 2)  # noqa: E731
    below = [integrate.quad(at, -inf, end)[0] / density(3.0, row[0], row[0]) for end in ends]
    np.testing.assert_allclose(below, [0.1, 0.9], atol=4 * np.sqrt(0.09 / 8192))


def test_errors_widen_a_rows_density_and_its_true_values_shrink_towards_the_components():
    roots = np.random.default_rng(0).normal(size=(len(ROWS), 3, 3))
    errors = roots @ roots.mT
    fit, expected, means = known_fit(errors=errors), [], []
    for row, own in zip(ROWS, errors, strict=True):
        seen = ~np.isnan(row)
        wide = (COVARIANCES + own)[:, seen][..., seen]
        terms = WEIGHTS * [
            stats.multivariate_normal.pdf(row[seen], *law) for law in zip(MEANS[:, seen], wide, strict=True)
        ]
        shifts = COVARIANCES[..., seen] @ np.linalg.solve(wide, (row - MEANS)[:, seen, None])
        expected.append(np.log(terms.sum()))
        means.append(terms @ (MEANS + shifts[..., 0]) / terms.sum())
    np.testing.assert_allclose(fit.lppd().pointwise, expected)
    np.testing.assert_allclose(fit.log_predictive_density(fit.data), expected)
    np.testing.assert_allclose(fit.impute(), means, atol=4 * 1.5 / np.sqrt(8192))
    np.testing.assert_allclose(
        fit.log_predictive_density(ROWS), known_fit().lppd().pointwise
    )  # of true values
    with pytest.raises(dj.InputError, match="StudentT, which cannot be combined with errors"):
        known_fit(3.0).log_predictive_density(fit.data)


def test_a_rescaled_column_beside_known_errors_is_rescaled_once():
    y = np.column_stack([np.exp(ROWS[:3, 0]), ROWS[:3, 1:]])
    run = known_fit(y=y, errors=np.array([[0, 0.5, 0.7]] * 3))._run
    scale = Scale.of(run.view.y_names[0], y[:, 0], 0.0, False)
    run = replace(run, view=run.view.divided((), [scale]))
    expected = scale.slope(y[:, 0]) * sum(
        weight * stats.multivariate_normal.pdf(np.c_[scale.forward(y[:, 0]), y[:, 1:]], mean, own)
        for weight, mean, own in zip(WEIGHTS, MEANS, COVARIANCES + np.diag([0, 0.25, 0.49]), strict=True)
    )
    margin = Mixture.from_run(run, np.arange(1)).marginal([0, 1, 2])
    np.testing.assert_allclose(np.exp(margin.log_density(run.view.given.seen, run.view.x))[:, 0], expected)
    np.testing.assert_allclose(np.exp(dj.Fit(run).log_predictive_density(run.view.data)), expected)


@pytest.mark.usefixtures("no_subsamples")
def test_quantiles_draws_and_spreads_have_the_heavy_tails():
    fit, levels, scales = (
        known_fit(5.0, simulated(5.0, 200)),
        np.array([0.001, 0.3, 0.99]),
        np.sqrt(COVARIANCES[:, 0, 0]),
    )
    found = fit.predict_quantiles(probabilities=levels)[:, 0]
    np.testing.assert_allclose(
        stats.t.cdf(found[:, None], 5, MEANS[:, 0], scales) @ WEIGHTS, levels, rtol=1e-5
    )
    made = fit.predict_draws(0, n_draws=20_000)[:, 0]
    assert (
        stats.kstest(made, lambda at: stats.t.cdf(at[:, None], 5, MEANS[:, 0], scales) @ WEIGHTS).pvalue
        > 1e-4
    )
    groups = fit.groups(n=2)
    np.testing.assert_allclose(groups.table["sd y0"], scales * np.sqrt(5 / 3))
    np.testing.assert_allclose(
        groups.quantiles(probabilities=0.99)[0, :, 0], stats.t.ppf(0.99, 5, MEANS[:, 0], scales), rtol=1e-4
    )


@pytest.mark.parametrize("options", [{"floor": -0.5, "ceiling": 2}, {"errors": 2}])
def test_the_predictive_check_records_its_tables_as_the_data_were(options):
    y = simulated(None, 400) + options.get("errors", 0) * np.random.default_rng(1).normal(size=(400, 3))
    p = known_fit(y=y, **options).predictive_check().xs("sd", level="statistic")["p"]
    assert p.between(0.001, 0.999).all()


@pytest.mark.parametrize("df", [1.0, 4.0, 1e4])
def test_the_peak_keeps_its_digits_in_single_precision(df):
    expected = stats.multivariate_t.logpdf(np.zeros(7), shape=np.eye(7), df=df)
    assert elliptical.log_peak(7, df, np) == pytest.approx(expected, abs=1e-8)
    assert elliptical.log_peak(7, np.float32(df), np) == pytest.approx(expected, abs=5e-6)
