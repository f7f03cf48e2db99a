"""Each move keeps the joint law of latent classes and their data, from which every chain starts."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import special, stats

import dppjax as dj
from dppjax.api import _problem
from dppjax.numerics.noise import with_noise
from dppjax.parts.families.categories import Categories
from dppjax.parts.state import Components, State
from tests.compiling import jit
from tests.moves.cases import MOVES, N_CHAINS, N_STEPS
from tests.moves.drift import FALSE_ALARM

pytestmark = pytest.mark.slow
CAPACITY, N_ROWS, SIZES, DELTA, WEIGHT = 5, 6, (2, 3), 0.7, 1.5


def joint_draws():
    rng = np.random.default_rng(0)
    active = np.arange(CAPACITY) < rng.integers(1, CAPACITY + 1, (N_CHAINS, 1))
    logits = np.log(rng.gamma(WEIGHT, size=active.shape))
    logits += rng.normal(size=(N_CHAINS, 1)) - special.logsumexp(logits, 1, b=active, keepdims=True)
    scores = np.where(active, logits, -np.inf)[:, None] + rng.gumbel(size=(N_CHAINS, N_ROWS, CAPACITY))
    log_odds, levels = [], []
    for size in SIZES:
        log_gammas = np.log(rng.gamma(DELTA, size=(*active.shape, size)))
        own = np.take_along_axis(log_gammas, scores.argmax(-1)[..., None], 1)
        log_odds.append(log_gammas[..., 1:] - log_gammas[..., :1])
        levels.append((own + rng.gumbel(size=own.shape)).argmax(-1)[:, None] == np.arange(size)[:, None])
    logits, log_odds = np.float32(logits[..., None]), np.float32(np.concatenate(log_odds, -1))
    growing = {name: rng.random(N_CHAINS) < 0.5 for name in ("birth", "fitted split")}
    components = Components.of(logits[..., :0], logits, log_odds=log_odds)
    state = State(components, active, {}, {}, {}, {}, growing, np.zeros(N_CHAINS, np.int32))
    keys = rng.integers(2**32, size=(N_CHAINS, 2), dtype=np.uint32)
    return SimpleNamespace(state=state, levels=np.float32(np.concatenate(levels, 1)), keys=keys)


def statistics(state, levels):
    parts = np.split(np.float64(state.components.log_odds), [SIZES[0] - 1], -1)
    log_shares = np.concatenate(
        [special.log_softmax(np.pad(own, [(0, 0), (0, 0), (1, 0)]), -1) for own in parts], -1
    )
    log_weights = special.log_softmax(np.where(state.active, state.components.logits[..., 0], -np.inf), 1)
    log_likelihood = special.logsumexp(log_weights[..., None] + log_shares @ levels, 1).sum(1)
    weights, shares = np.exp(log_weights), np.exp(log_shares)
    found = state.active.sum(1), log_likelihood, (weights**2).sum(1), (weights * (shares**2).sum(-1)).sum(1)
    return np.array([*found, (shares**2).sum(-1).mean(1, where=state.active)])


@pytest.mark.parametrize(
    ("move", "path", "is_broken"),
    [
        ("birth", None, False),
        ("fitted split", None, False),
        ("sweep", "gpu", False),
        ("fitted split", None, True),
    ],
)
def test_move_keeps_the_joint_law(move, path, is_broken, monkeypatch):
    if is_broken:
        monkeypatch.setattr(Categories, "log_prior", lambda *_: 0.0)
    data = dj.Data(np.arange(N_ROWS)[:, None] % SIZES, categorical=[0, 1])
    locations = dj.IndependentNormal(n_components=dj.Uniform(1, CAPACITY))
    model = dj.Model(locations=locations, weights=dj.Dirichlet(WEIGHT), categories=dj.Dirichlet(DELTA))
    target, start = jax.device_put(_problem(data, model, "float32").target), joint_draws()

    def step(key, levels, state, turn):
        return with_noise(
            MOVES[move],
            key,
            turn,
            target._replace(units=target.units._replace(features={"log_odds": levels})),
            state,
        )[0]

    state, compiled = start.state, jit(jax.vmap(step, (0, 0, 0, None)), path)
    for turn in range(N_STEPS):
        state = compiled(start.keys, start.levels, state, np.int32(turn))
    changes = statistics(jax.device_get(state), start.levels) - statistics(start.state, start.levels)
    scores = changes.mean(1) / changes.std(1) * np.sqrt(N_CHAINS)
    assert (changes[0] != 0).mean() > 0.1
    assert (np.abs(scores).max() > stats.norm.isf(FALSE_ALARM / 2 / len(scores))) == is_broken
