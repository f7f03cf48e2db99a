"""The law of the columns given the factors, against normal laws written out in full."""

import numpy as np
import pytest
from scipy import linalg, stats

from dppjax.data.projection import OPEN_VARIANCE
from dppjax.model.factors import estimate

D, Q = 9, 3
MEAN, COVARIANCE = np.array([0.5, -1.0, 0.2]), np.array([[0.5, 0.1, 0], [0.1, 0.3, -0.1], [0, -0.1, 0.8]])


def table(n=200):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(n, Q)) @ rng.normal(size=(Q, D)) + rng.normal(size=(n, D)) * np.linspace(0.3, 1, D)
    return 50 + y * 3.0 ** np.arange(D)


def projection_of(y, q=Q):
    return estimate(y, np.ones(len(y), int), q)


def full_law(projection):
    """Of a row whose scores are N(MEAN, COVARIANCE)."""
    noise, weights, loadings = np.diag(projection.noise**2), projection.weights, projection.loadings
    rest = noise - noise @ weights @ np.linalg.solve(weights.T @ noise @ weights, weights.T @ noise)
    return projection.means + loadings @ MEAN, loadings @ COVARIANCE @ loadings.T + rest


def log_normal(y, mean, covariance):
    sds = np.sqrt(np.diag(covariance))
    return (
        stats.multivariate_normal.logpdf((y - mean) / sds, cov=covariance / np.outer(sds, sds))
        - np.log(sds).sum()
    )


def test_scores_are_standard_and_the_loadings_are_their_regression():
    y = table()
    projection = projection_of(y)
    scores = projection.project(y).scores
    np.testing.assert_allclose(scores.mean(0), 0, atol=1e-10)
    np.testing.assert_allclose(scores.T @ scores / len(y), np.eye(Q), atol=1e-10)
    np.testing.assert_allclose(projection.weights.T @ projection.loadings, np.eye(Q), atol=1e-10)
    design = np.column_stack([np.ones(len(y)), scores])
    np.testing.assert_allclose(projection.loadings, np.linalg.lstsq(design, y)[0][1:].T, rtol=1e-7)


@pytest.mark.parametrize("n_blanks", range(D))
def test_a_row_has_the_density_of_its_cells(n_blanks):
    y = table()
    projection, row = projection_of(y), y[:1].copy()
    row[0, np.random.default_rng(n_blanks).permutation(D)[:n_blanks]] = np.nan
    (scores,), errors, (log_rest,) = projection.project(row)
    found = log_rest + log_normal(scores, MEAN, COVARIANCE + (0 if errors is None else errors[0]))
    (mean, covariance), seen = full_law(projection), ~np.isnan(row[0])
    expected = log_normal(row[0, seen], mean[seen], covariance[np.ix_(seen, seen)])
    assert (errors is None) == (n_blanks == 0)
    assert found == pytest.approx(expected, abs=10 / OPEN_VARIANCE if n_blanks else 1e-9)


def test_as_many_factors_as_columns_change_the_density_by_the_jacobian_alone():
    y = table()
    projection = projection_of(y, D)
    np.testing.assert_allclose(projection.project(y).log_rest, np.linalg.slogdet(projection.weights)[1])


def test_draws_and_the_covariance_are_those_of_the_full_law():
    projection, rng, n = projection_of(table()), np.random.default_rng(1), 100_000
    mean, covariance = full_law(projection)
    own = projection.loadings @ COVARIANCE @ projection.loadings.T + projection.covariance(np.arange(D))
    np.testing.assert_allclose(own, covariance, rtol=1e-6)
    drawn = projection.draw(rng.multivariate_normal(MEAN, COVARIANCE, n), rng)
    white = linalg.solve_triangular(np.linalg.cholesky(covariance), (drawn - mean).T, lower=True)
    np.testing.assert_allclose(white @ white.T / n, np.eye(D), atol=4 * np.sqrt(2 / n))


@pytest.mark.parametrize("blanks", [[4], [0, 5], [1, 2, 3, 6, 8]])
def test_blanks_are_drawn_from_their_conditional_law(blanks):
    y, rng, n = table(), np.random.default_rng(1), 100_000
    projection, row = projection_of(y), y[0].copy()
    row[blanks] = np.nan
    (scores,), (errors,), _ = projection.project(row[None])
    gain = COVARIANCE @ np.linalg.inv(COVARIANCE + errors)
    centre = MEAN + gain @ (scores - MEAN)
    drawn = projection.blanks_given(row, rng.multivariate_normal(centre, gain @ errors, n), rng)

    (mean, covariance), seen = full_law(projection), ~np.isnan(row)
    slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, ~seen)])
    expected = mean[~seen] + (row - mean)[seen] @ slopes
    root = np.linalg.cholesky(covariance[np.ix_(~seen, ~seen)] - covariance[np.ix_(~seen, seen)] @ slopes)
    white = np.linalg.solve(root, (drawn - expected).T)
    np.testing.assert_allclose(white @ white.T / n, np.eye(len(blanks)), atol=4 * np.sqrt(2 / n))
    gaps = np.linalg.solve(root, projection.blanks_given(row, centre[None])[0] - expected)
    np.testing.assert_allclose(gaps, 0, atol=10 / OPEN_VARIANCE)


def test_a_constant_column_changes_nothing():
    y = table()
    wider = np.column_stack([np.full(len(y), 7.0), y])
    with_it, without = projection_of(wider), projection_of(y)
    wider[0, 0] = np.nan
    for one, other in zip(with_it.project(wider)[::2], without.project(y)[::2], strict=True):
        np.testing.assert_allclose(one, other, atol=1e-7)
    assert with_it.blanks_given(wider[0], np.ones((1, Q)), np.random.default_rng(0)) == 7
