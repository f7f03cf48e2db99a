"""The fitted jump between two modes whose odds have a closed form, and which no random division links."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import dppjax as dj
from dppjax.api import _problem
from dppjax.engine.start import starts
from dppjax.moves import sweep
from dppjax.moves.fitted import ONE_WAY_CHANCE
from dppjax.moves.labels import draw_labels, update_given_labels
from dppjax.numerics.noise import with_noise
from tests.compiling import jit

N, D, DF, SD, SIZE = 64, 4, 6.0, 30.0, 2000
# Two groups with one mean and no doubtful row: each is a thin sheet, and they cross. No plane divides them.
THIN = np.where(np.eye(D)[np.arange(N) % 2] > 0, 1e-3, 1)
NORMALS = np.random.default_rng(0).normal(size=(N, D))
Y, SCALE = THIN * (NORMALS + 0.1 * np.sign(NORMALS)), 1e-5 * np.eye(D)


def log_marginal(y):
    """Of one cluster. The prior of its mean is so wide that it is constant over the posterior."""
    n, df, scale = len(y), DF + len(y) - 1, SCALE + len(y) * np.cov(y.T, bias=True)
    log_gammas = special.multigammaln(df / 2, D) - special.multigammaln(DF / 2, D)
    log_dets = DF * np.linalg.slogdet(SCALE)[1] - df * np.linalg.slogdet(scale)[1]
    of_mean = stats.norm.logpdf(y.mean(0), 0, SD).sum() - D / 2 * np.log(n)
    return log_gammas + log_dets / 2 - (n - 1) * D / 2 * np.log(np.pi) + of_mean


@cache
def rates():
    """Gives the jump's acceptance, under a prior of K that gives two groups some odds against one."""
    locations, variance = dj.IndependentNormal(0, SD), dj.InverseWishart(DF, SCALE)
    model = dj.Model(locations=locations, variance=variance, standardize=False)
    problem = _problem(dj.Data(Y), model, "float64")
    target, (origin, unit, *_) = problem.padded(problem.size), problem.scales
    # The labels have two orders, and Dirichlet(1) weights. The prior of K is flat.
    log_odds = np.log(2) + special.betaln(N / 2 + 1, N / 2 + 1)
    log_odds += log_marginal(Y[::2]) + log_marginal(Y[1::2]) - log_marginal(Y)

    first = jax.tree.map(lambda own: own[0], starts(target, np.zeros((1, 2), np.uint32), 2))

    def jumps(noise, target, searching):
        whitener = jnp.eye(D) * (unit / THIN[:2])[:, None]
        state = jax.tree.map(jnp.asarray, first)._replace(
            active=jnp.ones(2, bool), growing={"fitted split": jnp.asarray(False)}
        )
        state = state.with_components(location=jnp.tile(-origin / unit, (2, 1)), whitener=whitener)
        for _ in range(2):
            labels, _, target, state = draw_labels(noise, target, state)
            state = update_given_labels(noise, target, state, labels)[0]
        move = sweep.jump_plan(target, searching)["fitted split"].move
        return move(noise, target, state, labels)[0].n_components == 1

    step = jit(
        jax.vmap(lambda key, *given: with_noise(jumps, key, 0, *given), (0, None, None)), None, "float64"
    )
    keys = np.random.default_rng(1).integers(2**32, size=(SIZE, 2), dtype=np.uint32)

    def rate(wanted_log_odds, searching=False):
        tilt = (wanted_log_odds - log_odds) * (np.arange(len(target.locations.log_interactions)) == 2)
        tilted = replace(target.locations, log_interactions=target.locations.log_interactions + tilt)
        with jax.enable_x64(True):
            return float(step(keys, target._replace(locations=tilted), searching).mean())

    return rate


@pytest.mark.slow
def test_warm_up_merges_by_the_odds_of_the_two_modes():
    rate = rates()
    for wanted in (0, -4.5, -20):
        expected, reversible = min(np.exp(-wanted) / 1000, 1), rate(wanted)
        one_way = (rate(wanted, searching=True) - (1 - ONE_WAY_CHANCE) * reversible) / ONE_WAY_CHANCE
        assert one_way == pytest.approx(
            expected, abs=4 * np.sqrt((expected + reversible) / ONE_WAY_CHANCE / SIZE)
        )


def test_no_merge_goes_one_way_after_five_sixths_of_warm_up(monkeypatch):
    problem, flags = _problem(dj.Data(Y), dj.Model(), "float32"), []
    monkeypatch.setattr(sweep, "jump_plan", lambda target, searching: flags.append(searching) or {})

    first = jax.tree.map(
        lambda own: jnp.asarray(own[0]), starts(problem.target, np.zeros((1, 2), np.uint32), 2)
    )

    def is_searching(noise, target, sweeps):
        sweep.sweep(noise, target, first._replace(sweeps=sweeps), 60)
        return flags.pop()

    step = jit(lambda *given: with_noise(is_searching, np.zeros(2, np.uint32), 0, *given))
    found = [bool(step(problem.padded(problem.size), np.int32(sweeps))) for sweeps in (0, 49, 50, 60, 1000)]
    assert found == [True, True, False, False, False]
