"""Blank cells, categories and counts on tiny tables, against weighted draws from the prior."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
from scipy import special

import dppjax as dj
from dppjax.engine import start
from dppjax.moves import sweep
from dppjax.numerics.compiler import compiler_options
from dppjax.parts.families.categories import Categories
from tests.exactness.fitting import assert_count_law, assert_mean, count_law, run
from tests.exactness.prior import draw_mixtures

TOLERANCE, CAPACITY, DELTA = 0.01, 4, 0.7
nan, pytestmark = np.nan, pytest.mark.slow
ONE = np.array([[-1.4], [-0.9], [1.2], [0.6]])
BLANKS = np.array([[-1.4, -1.1], [-0.9, nan], [nan, 1.2], [0.6, 0.9]])
CODES = np.array([[0, 0], [0, nan], [1, 2], [1, 1]])
X, NONE = np.array([[0.2], [1.3], [0.7], [1.9]]), ONE[:, :0]
ONCE, COUNTS = np.ones(4, int), np.array([2, 0, 1, 1])

REPULSIVE = {"locations": dj.PowerExponential(2), "window": (-2.5, 2.5), "weights": dj.Dirichlet(1.5)}
INDEPENDENT = {"locations": dj.IndependentNormal(0, 1.2, dj.Poisson(2)), "weights": dj.Dirichlet(1)}
PROCESS = {"locations": dj.IndependentNormal(0, 1.2), "weights": dj.DirichletProcess(dj.Gamma(4, 6))}
REGRESSION = REPULSIVE | {"window": (-1.5, 1.5), "weights": dj.Softmax(6), "slopes": dj.Slopes([[0.1]])}
# By name: the parts, the numbers, the categories, the covariates and the counts.
CASES = {
    "blanks": (REPULSIVE, BLANKS, NONE, NONE, ONCE),
    "categories": (REPULSIVE, ONE, CODES, NONE, ONCE),
    "counts": (REPULSIVE, ONE, NONE, NONE, np.array([3, 0, 1, 2])),
    "all": (INDEPENDENT, BLANKS, CODES, NONE, COUNTS),
    "all, with covariates": (REGRESSION, BLANKS, CODES, X, COUNTS),
    "all, in a process": (PROCESS | {"covariance": "diagonal"}, BLANKS, CODES, NONE, np.array([1, 2, 0, 1])),
    "counts, in a process": (PROCESS, ONE, CODES, NONE, COUNTS),
}


def problem(case):
    parts, y, codes, x, counts = CASES[case]
    variance = dj.InverseGamma(3, 1.5)
    if y.shape[1] > 1 and "covariance" not in parts:
        variance = dj.InverseWishart(7, [[4, 2], [2, 4]])
    model = dj.Model(**parts, variance=variance, standardize=False)
    categorical = range(y.shape[1], y.shape[1] + codes.shape[1])
    data = dj.Data(
        np.hstack([y, codes]),
        x if x.size else None,
        missing="marginalize",
        categorical=categorical,
        counts=counts,
    )
    return data, replace(model, categories=dj.Dirichlet(DELTA)) if codes.size else model


def log_terms(mixtures, y, x):
    """Each row under the margin of its seen cells, with the axes (draw, row, slot)."""
    terms = []
    for row, at in zip(y, x, strict=True):
        seen = np.flatnonzero(~np.isnan(row))
        margin = mixtures._replace(
            location=mixtures.location[..., seen],
            slopes=mixtures.slopes[..., seen],
            covariance=mixtures.covariance[..., seen[:, None], seen],
        )
        terms.append(margin.log_terms(row[None, seen], at[None])[:, 0])
    return np.stack(terms, 1)


def category_terms(rng, labels, column, n_levels):
    """The log chance of a column given the labels, by Pólya's urn; and its terms under drawn shares."""
    indicators = column[:, None] == np.arange(n_levels)
    held = DELTA + labels.mT.astype(float) @ indicators
    log_betas = [special.gammaln(a).sum(-1) - special.gammaln(a.sum(-1)) for a in (held, 0 * held + DELTA)]
    gammas = rng.gamma(held)
    log_shares = np.log(gammas / gammas.sum(-1, keepdims=True))
    return np.subtract(*log_betas).sum(1), indicators @ log_shares.mT


@cache
def exact(case):
    """P(count = 1..CAPACITY), and the mean and error of the log likelihood."""
    (_, y, codes, x, counts), (_, model) = CASES[case], problem(case)
    rng, found, is_process = np.random.default_rng(0), [], isinstance(model.weights, dj.DirichletProcess)
    sizes = np.nanmax(codes, axis=0) + 1
    y, codes, x = (np.repeat(table, counts, 0) for table in (y, codes, x))
    for _ in range(200):
        mixtures = draw_mixtures(rng, model, x, y.shape[1], 12 if is_process else CAPACITY, 25_000)
        terms = log_terms(mixtures, y, x)
        log_weight, noisy = special.logsumexp(terms, -1).sum(1), terms + rng.gumbel(size=terms.shape)
        labels = noisy == noisy.max(-1, keepdims=True)
        for column, n_levels in zip(codes.T, sizes, strict=True):
            log_chance, of_column = category_terms(rng, labels, column, n_levels)
            log_weight, terms = log_weight + log_chance, terms + of_column
        k = (labels.any(1) if is_process else mixtures.active).sum(1)
        found.append((k, log_weight, special.logsumexp(terms, -1).sum(1)))
        k, log_weight, log_likelihood = map(np.concatenate, zip(*found, strict=True))
        weights = special.softmax(log_weight)
        if 0.5 * np.sqrt(weights @ weights) < TOLERANCE / 4:
            mean = weights @ log_likelihood
            law = np.bincount(k, weights, CAPACITY + 1)[1 : CAPACITY + 1]
            return law, mean, np.sqrt(weights**2 @ (log_likelihood - mean) ** 2)
    raise AssertionError("the reference is too noisy")


@pytest.mark.parametrize("case", CASES)
def test_the_posterior_is_that_of_the_seen_cells_of_the_repeated_rows(case):
    data, model = problem(case)
    capacity = 16 if "process" in case else CAPACITY
    fit = run(data, model, n_chains=64, n_warmup=100, n_draws=1000, thin=5, capacity=capacity)
    law, log_likelihood, error = exact(case)
    assert_count_law(fit.n_components, law, TOLERANCE)
    assert_mean(fit.log_likelihood, log_likelihood, error)


def with_one_jump(case, name, monkeypatch):
    """The other jumps would hide much of a wrong one's bias."""
    plan = start.jump_plan  # imported by now, or the starts would keep the stand-in for good
    monkeypatch.setattr(
        sweep, "jump_plan", lambda target, **given: {name: plan(target, **given)[name]._replace(times=1)}
    )
    init, step = dj.sampler(*problem(case), n_warmup=100, capacity=CAPACITY)

    def chain(key):
        return jax.lax.scan(lambda state, _: step(key, state), init(key), length=8000)[1].n_components[200:]

    chains = jax.jit(jax.vmap(chain), compiler_options=compiler_options(jax.default_backend()))
    return np.asarray(chains(jax.random.split(jax.random.key(0), 64)))


@pytest.mark.parametrize("name", ["fitted split", "birth"])
def test_each_jump_is_exact_by_itself(name, monkeypatch):
    assert_count_law(with_one_jump("all", name, monkeypatch), exact("all")[0], TOLERANCE)


def test_a_missing_prior_of_the_shares_is_noticed(monkeypatch):
    monkeypatch.setattr(Categories, "log_prior", lambda *_: 0.0)
    law, errors = count_law(with_one_jump("categories", "fitted split", monkeypatch), CAPACITY)
    assert (np.abs(law - exact("categories")[0]) > TOLERANCE + 4 * errors).any()
