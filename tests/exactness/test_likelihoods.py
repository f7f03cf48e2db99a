"""Heavy tails, limits, ratings, errors and latent classes on tiny tables, against exact answers."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import dppjax as dj
from dppjax.data import View
from tests.exactness.fitting import assert_count_law, assert_mean, run
from tests.exactness.prior import draw_mixtures
from tests.exactness.test_real_tables import INDEPENDENT, PROCESS, REGRESSION, REPULSIVE, X, log_terms

TOLERANCE, CAPACITY = 0.01, 4
nan, inf, pytestmark = np.nan, np.inf, pytest.mark.slow
Y = np.array([[-1.0, -1.0], [-1.0, 0.3], [nan, 1.2], [1.5, 0.9]])
RATINGS = np.array([[-1.0, -1], [0, -1], [1, 1], [1, 0]])
ERRORS = np.array([[[1, 0.6], [0.6, 0.8]], [[0, 0], [0, 0.5]], [[1, 0], [0, 0.1]], [[2, -0.5], [-0.5, 0.3]]])
COUNTS = np.array([2, 1, 0, 1])
CENSORED = np.where(Y == -1, -inf, Y), np.where(Y == 1.5, inf, Y)
# The columns' shares are (1, 1, 2) and (2, 1, 1) in four, and the medians of the end intervals lie at ±1.
SCORES = special.ndtri(np.array([[1, 2, 4, 6], [2, 4, 6, 7]]) / 8)
CUTS = np.array([[-inf, *np.interp(own[1:3], own[[0, 3]], [-1, 1]), inf] for own in SCORES])
RATED = tuple(CUTS[[0, 1], RATINGS.astype(int) + shift] for shift in (1, 2))
LIMITS = {"floor": -1, "ceiling": 1.5}

# By name: the parts, the arguments of the data, and the ends of the cells' intervals.
CASES = {
    "Student": (
        REPULSIVE | {"family": dj.StudentT(dj.Gamma(2, 2))},
        {"y": 2 * Y, "counts": COUNTS},
        (2 * Y, 2 * Y),
    ),
    "limits": (REGRESSION, {"y": Y, "x": X, **LIMITS}, CENSORED),
    "limits and tails": (
        INDEPENDENT | {"family": dj.StudentT(2)},
        {"y": Y, "counts": COUNTS, **LIMITS},
        CENSORED,
    ),
    "ratings": (PROCESS, {"y": RATINGS, "ordinal": [0, 1]}, RATED),
    "errors": (REPULSIVE, {"y": Y, "errors": ERRORS, "counts": COUNTS}, (Y, Y)),
}


def guesses(rng, low, high):
    """Values within the ends, and the log density of drawing them. Open ends get a Pareto tail."""
    is_open, uniform = np.isinf(low) | np.isinf(high), rng.random(low.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        beyond, width = 3 * (uniform ** (-1 / 2) - 1), high - low
        values = np.where(
            np.isinf(low), high - beyond, np.where(is_open, low + beyond, low + uniform * width)
        )
        log_densities = np.where(is_open, np.log(2 / 3) - 3 * np.log1p(beyond / 3), -np.log(width))
    return values, np.where(low < high, log_densities, 0).sum(-1)


def exact(model, data, ends):
    """P(count = 1..CAPACITY), and the mean and error of log df. Hidden values are guessed, and weighted."""
    rng, found, is_process = np.random.default_rng(0), [], not model.weights.finite
    rows = np.repeat(np.arange(data.n), data.counts)
    errors, x = View.of(data).observed.errors, data.x[rows]
    for batch in range(1, 4000):
        mixtures = draw_mixtures(rng, model, x, 2, 10 if is_process else CAPACITY, 10_000)
        terms = []
        for row, at in zip(rows, x, strict=True):
            own = (
                mixtures
                if errors is None
                else mixtures._replace(covariance=mixtures.covariance + ERRORS[row])
            )
            low, high = (
                np.tile(end[row], (len(own.df), 4 if (ends[0] < ends[1])[row].any() else 1, 1))
                for end in ends
            )
            if np.array_equal(low, high, equal_nan=True):
                terms.append(log_terms(own, low[0], at[None])[:, 0])
                continue
            values, log_densities = guesses(rng, low, high)
            at_guesses = own.log_terms(values, np.tile(at, (4, 1))) - log_densities[..., None]
            terms.append(np.logaddexp.reduce(at_guesses, 1))
        terms = np.stack(terms, 1)
        noisy = terms + rng.gumbel(size=terms.shape)
        k = ((noisy == noisy.max(-1, keepdims=True)).any(1) if is_process else mixtures.active).sum(1)
        found.append((k, special.logsumexp(terms, -1).sum(1), np.log(mixtures.df.clip(max=1e9))))
        if batch % 10:
            continue
        k, log_weight, log_df = map(np.concatenate, zip(*found, strict=True))
        weights = special.softmax(log_weight)
        if 0.5 * np.sqrt(weights @ weights) < TOLERANCE / 4:
            mean = weights @ log_df
            return (
                np.bincount(k, weights, CAPACITY + 1)[1 : CAPACITY + 1],
                mean,
                np.sqrt(weights**2 @ (log_df - mean) ** 2),
            )
    raise AssertionError("the reference is too noisy")


@pytest.mark.parametrize("case", CASES)
def test_the_posterior_is_that_of_what_was_seen(case):
    parts, arguments, ends = CASES[case]
    model = dj.Model(**parts, variance=dj.InverseWishart(7, [[4, 2], [2, 4]]), standardize=False)
    data, capacity = dj.Data(**arguments, missing="marginalize"), CAPACITY if model.weights.finite else 16
    fit = run(data, model, n_chains=64, n_warmup=100, n_draws=800, thin=4, capacity=capacity)
    law, log_df, error = exact(model, data, ends)
    assert_count_law(fit.n_components, law, TOLERANCE)
    if case == "Student":
        assert_mean(np.log(fit.hyperparameters["df"]), log_df, error)


def law_of_classes(columns, delta, weight, rate):
    """By adding up over every labelling, with the weights and shares summed out by Pólya's urn."""

    def log_urn(counts, shape):
        size = counts.shape[-1]
        of_levels = (special.gammaln(shape + counts) - special.gammaln(shape)).sum(-1)
        return of_levels - special.gammaln(size * shape + counts.sum(-1)) + special.gammaln(size * shape)

    log_terms = []
    for k in range(1, CAPACITY + 1):
        labels = (
            np.array(list(itertools.product(range(k), repeat=len(columns[0]))))[:, None]
            == np.arange(k)[:, None]
        )
        total = log_urn(labels.sum(-1), weight)
        for column in columns:
            total += log_urn(
                labels @ (1.0 * (column[:, None] == np.unique(column[column == column]))), delta
            ).sum(1)
        log_terms.append(special.logsumexp(total) + k * np.log(rate) - special.gammaln(k + 1))
    return special.softmax(log_terms)


def test_latent_classes_have_their_exact_posterior():
    items = np.array([[0, 0, 0], [0, nan, 0], [1, 1, 2], [1, 1, 1], [0, 1, 2]])
    counts, model = (
        np.array([2, 1, 2, 1, 1]),
        dj.Model(categories=dj.Dirichlet(0.5), weights=dj.Dirichlet(1.5)),
    )
    data = dj.Data(items, categorical=[0, 1, 2], counts=counts, missing="marginalize")
    model = replace(model, locations=dj.IndependentNormal(n_components=dj.Poisson(1.5)))
    fit = run(data, model, n_chains=64, n_warmup=100, n_draws=800, thin=4, capacity=CAPACITY)
    assert_count_law(
        fit.n_components, law_of_classes(np.repeat(items, counts, 0).T, 0.5, 1.5, 1.5), TOLERANCE
    )
