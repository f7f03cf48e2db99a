"""The LDTFP against a simulator that walks down its tree, and shares no code with it."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from examples import subsampling, tailfree
from examples.options import Lengths

FALSE_ALARM = 1e-4  # of each test
X = np.random.default_rng(0).exponential(size=(30, 1))
DESIGN = tailfree.whitened(X, X)


def from_the_prior(generator, size, q=2):
    alpha = generator.gamma(1, 1, size)
    levels = np.array([2] * 2 + [3] * 4 + [4] * 8)
    sds = np.sqrt(2 / (alpha[:, None] * levels**2))
    return tailfree.Parameters(
        median=generator.normal(0, np.sqrt(1000), (size, q)),
        log_scale=-np.log(generator.gamma(1.01, 1 / 1.01, size)) / 2,
        nodes=sds[..., None] * generator.normal(size=(size, 14, q)),
        log_alpha=np.log(alpha),
    )


def responses(generator, parameters, design):
    """With the axes (set of parameters, row)."""
    shape = (len(parameters.median), len(design))
    place = generator.integers(2, size=shape)
    for level in (2, 3, 4):
        node = parameters.nodes[np.arange(shape[0])[:, None], 2 ** (level - 1) - 2 + place]
        place = 2 * place + (generator.random(shape) > special.expit((node * design).sum(-1)))
    errors = stats.norm.ppf((place + generator.random(shape)) / 16)
    return parameters.median @ design.T + np.exp(parameters.log_scale)[:, None] * errors


def summaries(parameters, y):
    """Some involve the data, since a sampler that ignored them would keep the prior too."""
    parameters = jax.tree.map(np.asarray, parameters)
    errors = (y - parameters.median @ DESIGN.T) / np.exp(parameters.log_scale)[..., None]
    standard = parameters.nodes * np.exp(parameters.log_alpha / 2)[..., None, None]
    log_densities = tailfree.log_densities(parameters, y, DESIGN)
    columns = [
        parameters.log_scale,
        parameters.log_alpha,
        np.log((standard[..., :2, :] ** 2).sum((-2, -1))),
        np.log((standard[..., 6:, :] ** 2).sum((-2, -1))),
        (errors**2).mean(-1),
        (errors * DESIGN[:, 1]).mean(-1) ** 2,
        log_densities.sum(-1),
    ]
    return np.stack(columns, -1)


def test_the_whitened_design_gives_the_g_prior():
    new, raw = np.array([[0.3], [7.0]]), np.column_stack([np.ones(30), X])
    design, rows = tailfree.whitened(X, new), np.column_stack([np.ones(2), new])
    np.testing.assert_allclose(design @ design.T, rows @ (30 * np.linalg.inv(raw.T @ raw)) @ rows.T)


def test_the_density_and_the_mean_are_those_of_simulated_rows():
    generator, n, n_points = np.random.default_rng(0), 200_000, 2000
    stack = from_the_prior(generator, 1)
    stack = stack._replace(median=np.array([[1.0, -2.0]]), nodes=generator.normal(size=(1, 14, 2)))
    one, row = jax.tree.map(lambda field: field[0], stack), np.array([[1.0, 0.8]])
    y, median, scale = responses(generator, stack, row.repeat(n, 0))[0], -0.6, np.exp(one.log_scale)
    assert abs(tailfree.means(one, row)[0] - y.mean()) < 4 * stats.sem(y) < abs(median - y.mean()) / 4

    # The midpoint rule in Φ(e), over bins that are each a quarter of a cell.
    points = stats.norm.ppf((np.arange(64 * n_points) + 0.5) / (64 * n_points), median, scale)
    log_densities = np.asarray(tailfree.log_densities(one, points, row.repeat(len(points), 0)), float)
    chances = np.exp(log_densities - stats.norm.logpdf(points, median, scale)).reshape(64, -1).mean(1) / 64
    assert chances.sum() == pytest.approx(1, abs=1e-5)
    counts = np.histogram(stats.norm.cdf(y, median, scale), 64, (0, 1))[0]
    assert stats.chisquare(counts, n * chances / chances.sum()).pvalue > FALSE_ALARM


def test_sweeps_keep_the_joint_law_of_parameters_and_data():
    generator, size = np.random.default_rng(0), 4000
    before = from_the_prior(generator, size)
    y = responses(generator, before, DESIGN)
    after, sweep = before, jax.jit(jax.vmap(tailfree.sweep, (0, 0, 0, None)))
    for keys in jax.random.split(jax.random.key(0), (15, size)):
        after = sweep(keys, after, y, DESIGN)
    old, new = summaries(before, y), summaries(after, y)
    assert ((new != old).mean(0) > 0.99).all()  # a sampler that stood still would keep the law too
    assert stats.ttest_rel(new, old).pvalue.min() > FALSE_ALARM / old.shape[1]


@pytest.mark.slow
def test_whole_fits_are_calibrated():
    """The truth's rank among the draws is uniform, for chains that begin from least squares."""
    generator, size, lengths = np.random.default_rng(1), 400, Lengths(1, n_warmup=200, n_draws=9, thin=60)
    truths, keys = from_the_prior(generator, size), jax.random.split(jax.random.key(1), size)
    y = responses(generator, truths, DESIGN)
    draws = jax.vmap(lambda key, y: tailfree.sample(key, y, DESIGN, lengths), out_axes=2)(keys, y)
    truth, found = (np.concatenate([summaries(own, y), own.median], -1) for own in (truths, draws))
    ranks = (found[0] < truth).sum(0)
    counts = np.array([np.bincount(column, minlength=10) for column in ranks.T])
    assert stats.chisquare(counts, axis=1).pvalue.min() > FALSE_ALARM / len(counts)


@pytest.mark.slow
def test_its_study_follows_a_mean_that_no_line_can():
    generator, size, n = np.random.default_rng(0), 20, 400
    x = np.column_stack([generator.uniform(-2, 2, n), generator.integers(2, size=(n, 2))])
    design, nodes = tailfree.whitened(x, x), np.zeros((1, 14, 4))
    nodes[0, :6, 0], nodes[0, :6, 1] = 1.5, 1.5  # a skew to the left, which sets in as x1 rises
    one = tailfree.Parameters(np.array([[40.0, 6, -4, 5]]), np.log([10.0]), nodes, np.zeros(1))
    truth = pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(mean=np.array(tailfree.means(one, design)[0]))
    ys = responses(generator, jax.tree.map(lambda field: field.repeat(size, 0), one), design)
    splits = [(truth.assign(y=y),) * 2 for y in ys]
    study = subsampling.tailfree_study(0, splits, truth, Lengths(2, n_warmup=400, n_draws=200, thin=2))

    # Its mean bends with the truth's. Every line is orthogonal to that bend.
    bend = truth["mean"].to_numpy() - design @ np.linalg.lstsq(design, truth["mean"])[0]
    assert stats.ttest_1samp(1 + study.errors @ bend / (bend @ bend), 0, alternative="greater").pvalue < 1e-3
    assert abs(study.errors.mean()) < ys.std() / np.sqrt(n)  # the standard error of one data set's mean
    # In the data's units, its score lies between the truth's and that of the best normal regression.
    of_truth = np.asarray(tailfree.log_densities(one, ys, design)).sum(1)
    variances = np.linalg.lstsq(design, ys.T)[1] / n
    assert (
        (-n / 2 * np.log(2 * np.pi * np.e * variances)).mean() < study.scores["lpml"].mean() < of_truth.mean()
    )
