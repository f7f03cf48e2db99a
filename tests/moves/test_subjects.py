"""Each move keeps the joint law of a mixture of curves and its subjects."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import dppjax as dj
from dppjax.api import _problem
from dppjax.numerics.noise import with_noise
from dppjax.parts.families.curves import Trajectories
from dppjax.parts.state import Components, State
from tests.compiling import jit
from tests.exactness.subjects import MODEL, OWNERS, TIMES, Mixtures
from tests.moves.cases import MOVES, N_CHAINS, N_STEPS
from tests.moves.drift import FALSE_ALARM

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dppjax.DataWarning")]
N_SUBJECTS = OWNERS.max() + 1


def simulate(mixtures, rng):
    y, draws = np.empty((len(mixtures.weights), len(OWNERS))), np.arange(len(mixtures.weights))
    for subject in range(N_SUBJECTS):
        labels = (rng.random((len(y), 1)) > mixtures.weights.cumsum(1)).sum(1)
        means, covariances = (own[draws, labels] for own in mixtures.laws(subject))
        y[:, subject == OWNERS] = (
            means + (np.linalg.cholesky(covariances) @ rng.normal(size=(*means.shape, 1)))[..., 0]
        )
    return y


def statistics(state, y):
    values = np.float64(state.components.curves[:, :, 0])
    weights = special.softmax(np.where(state.active, np.float64(state.components.logits[..., 0]), -np.inf), 1)
    log_likelihood = Mixtures(weights, special.expit(values[..., :2]), values[..., 2:]).log_likelihood(y)
    by_weight = (np.einsum("sk,skc->cs", weights, np.tanh(values / 2) ** power) for power in (1, 2))
    return np.vstack([state.active.sum(1), log_likelihood, (weights**2).sum(1), *by_weight])


@pytest.mark.parametrize(
    ("move", "way"), [("fitted split", ""), ("gibbs", ""), ("sweep", "gpu"), ("gibbs", "no prior")]
)
def test_move_keeps_the_joint_law(move, way, monkeypatch):
    if way == "no prior":
        monkeypatch.setattr(Trajectories, "_log_priors", lambda _, values: 0 * values[..., 0])
    rng = np.random.default_rng(0)
    y = simulate(mixtures := Mixtures.drawn(rng, N_CHAINS), rng)
    size, active = len(y), mixtures.weights > 0
    # The builder sees the subjects of all chains as one table, which is then cut up.
    owners = (OWNERS + N_SUBJECTS * np.arange(size)[:, None]).ravel()
    problem = _problem(
        dj.Data(y.ravel(), {"t": np.tile(TIMES, size)}, subject=owners, random="t"), MODEL, "float32"
    )
    features = problem.target.units.features["curves"].reshape(-1, size, N_SUBJECTS).swapaxes(0, 1)
    target = jax.device_put(problem.of_units(np.arange(N_SUBJECTS)).target)

    logits = np.float32(np.log(mixtures.weights + ~active)[..., None] + rng.normal(size=(size, 1, 1)))
    values = np.float32(
        np.concatenate([special.logit(mixtures.points), mixtures.logistics], -1).clip(-40, 40)
    )
    zeros, growing = (
        np.zeros(size, np.float32),
        {name: rng.random(size) < 0.5 for name in ("birth", "fitted split")},
    )
    repulsion = {"rho_excess": zeros + 1, "nu_index": np.int32(zeros), "log_step": zeros}
    components = Components.of(logits[..., :0], logits, curves=values[:, :, None])
    start = State(components, active, repulsion, {}, {}, {}, growing, np.int32(zeros))
    start = start.with_own(
        "locations", log_interaction=jit(jax.vmap(target.locations.log_interaction))(start)
    )

    def step(key, features, state, turn):
        own = target._replace(units=target.units._replace(features={"curves": features}))
        return with_noise(MOVES[move], key, turn, own, state)[0]

    state, keys = start, rng.integers(2**32, size=(size, 2), dtype=np.uint32)
    compiled = jit(jax.vmap(step, (0, 0, 0, None)), "gpu" if way == "gpu" else None)
    for turn in range(N_STEPS):
        state = compiled(keys, features, state, np.int32(turn))
    changes = statistics(jax.device_get(state), y) - statistics(start, y)
    scores = changes.mean(1) / (changes.std(1) + 1e-9) * np.sqrt(size)
    assert (changes[int(move == "gibbs")] != 0).mean() > 0.1
    assert (np.abs(scores).max() > stats.norm.isf(FALSE_ALARM / 2 / len(scores))) == (way == "no prior"), (
        scores
    )
