"""Moving rows with Σ summed out keeps the labels' posterior, which a tiny table lets us write down."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
from scipy import special, stats

import dppjax as dj
from dppjax.engine.problem import Problem
from dppjax.engine.start import start
from dppjax.model.defaults import resolve
from dppjax.numerics.noise import with_noise
from dppjax.parts.families import relabel
from dppjax.parts.shares import Shares
from tests.compiling import jit

Y = np.array([[1, 0.3], [2, -1], [4, 1.2], [8, 0.1], [16, -0.6]]) / [6, 1]  # each set has a sum of its own
MEANS, WEIGHTS = np.array([[0.5, 0.2], [1.2, -0.3]]), np.array([0.65, 0.35])
DF, SCALE, RESOLUTION = 3.5, np.array([[1, 0.2], [0.2, 0.7]]), 0.8
LABELS = np.array(list(itertools.product([0, 1], repeat=len(Y))))
FALSE_ALARM, SIZE = 1e-4, 40_000


def log_posterior(labels):
    total = np.log(WEIGHTS[labels]).sum()
    for slot, mean in enumerate(MEANS):
        rows = Y[labels == slot] - mean
        scale, df = SCALE + rows.T @ rows + len(rows) * RESOLUTION**2 / 12 * np.eye(2), DF + len(rows)
        total += special.multigammaln(df / 2, 2) - df / 2 * np.linalg.slogdet(scale)[1]
    return total


TERMS = ["_log_chances", "_log_marginal", "_log_weights"]


@pytest.mark.parametrize("dropped", [None, *(pytest.param(term, marks=pytest.mark.slow) for term in TERMS)])
def test_the_labels_keep_their_posterior(dropped, monkeypatch):
    if dropped:
        monkeypatch.setattr(relabel, dropped, lambda *_: 0)
    model = dj.Model(
        locations=dj.IndependentNormal(), variance=dj.InverseWishart(DF, SCALE), resolution=RESOLUTION
    )
    problem = Problem.of(dj.Data(Y), resolve(model, dj.Data(Y)), "float32")
    target, (origin, unit, *_) = jax.device_put(problem.padded(problem.size._replace(n=8))), problem.units

    def move(noise, labels):
        state = start(noise, target, 3)._replace(active=np.arange(3) < 2)
        location, logits = np.vstack([(MEANS - origin) / unit, [0, 0]]), np.log([*WEIGHTS, 1])[:, None]
        state = state.with_components(location=np.float32(location), logits=np.float32(logits))
        family, rows, scores = target.family.located, target.rows, target.log_terms(state)[0]
        gather, law = (
            partial(family.statistics, state, rows, state.components),
            partial(family.covariance_law, state),
        )
        before = gather(Shares.of(rows, labels))
        after, _ = relabel.relabel(noise, state, rows, labels, before, scores, gather, law)
        return after.n_rows[1] * (origin[0] + unit[0] * after.location[1, 0])

    rng, expected = np.random.default_rng(0), special.softmax([log_posterior(labels) for labels in LABELS])
    before = rng.choice(len(LABELS), SIZE, p=expected)
    indicators = np.pad(LABELS[before, None] == np.arange(3)[:, None], [(0, 0), (0, 0), (0, 3)])
    step = jax.vmap(lambda key, labels: with_noise(move, key, 0, labels))
    sums = jit(step)(rng.integers(2**32, size=(SIZE, 2), dtype=np.uint32), np.float32(indicators))
    after = np.abs(np.asarray(sums)[:, None] - LABELS @ Y[:, 0]).argmin(1)
    assert np.mean(after != before) > 0.2
    p_value = stats.chisquare(np.bincount(after, minlength=len(LABELS)), SIZE * expected).pvalue
    assert (p_value > FALSE_ALARM) == (dropped is None)
