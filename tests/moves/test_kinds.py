"""Each move keeps the joint law of a mixture of counts and angles and its data."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import dppjax as dj
from dppjax.api import _problem
from dppjax.numerics import counts
from dppjax.numerics.noise import with_noise
from dppjax.parts.families.scoring import Laplace
from dppjax.parts.repulsive import RepulsiveLocations
from dppjax.parts.state import Components, State
from dppjax.parts.units import Tiling
from tests.compiling import jit
from tests.exactness.kinds import ANGLES, EXPOSURES, RATES, RHO, Mixtures, X
from tests.moves.cases import MOVES, N_CHAINS, N_STEPS
from tests.moves.drift import FALSE_ALARM

pytestmark = pytest.mark.slow
FAULTS = {
    "no way back": (Laplace, "log_terms", lambda _, values: 0 * values[..., 0]),
    "no repulsion": (
        RepulsiveLocations,
        "settle",
        lambda _, noise, state, counts, **moved: (state.with_components(**moved), None),
    ),
}


def to_state(mixtures, rng):
    active, size = mixtures.weights > 0, len(mixtures.weights)
    logits = np.log(mixtures.weights + ~active)[..., None] + rng.normal(size=(size, 1, 1))
    rates = (
        special.logit(mixtures.points[..., 0]),
        np.log(np.expm1(mixtures.variations / RATES.variation)),
        mixtures.rate_slopes / RATES.slope_scale,
    )
    angles = (
        mixtures.directions,
        np.log(ANGLES.concentration / mixtures.concentrations),
        mixtures.direction_slopes / ANGLES.slope_scale,
    )
    own = {
        name: np.float32(np.stack(values, -1)[:, :, None]).clip(-40, 40)
        for name, values in (("rates", rates), ("angles", angles))
    }
    components, zeros = (
        Components.of(np.float32(logits[..., :0]), np.float32(logits), **own),
        np.zeros(size, np.float32),
    )
    growing = {name: rng.random(size) < 0.5 for name in ("birth", "fitted split")}
    repulsion = {"rho_excess": zeros + 1, "nu_index": np.int32(zeros), "log_step": zeros}
    return State(components, active, repulsion, {}, {}, {}, growing, np.int32(zeros))


def statistics(state, visits, turns):
    active = state.active
    rates, angles = (
        np.moveaxis(np.float64(state.components.parameters[name][:, :, 0]), -1, 0)
        for name in ("rates", "angles")
    )
    weights = special.softmax(np.where(active, np.float64(state.components.logits[..., 0]), -np.inf), 1)
    mixtures = Mixtures(
        weights,
        special.expit(rates[0])[..., None],
        RATES.variation * np.logaddexp(0, rates[1]),
        RATES.slope_scale * rates[2],
        angles[0],
        ANGLES.concentration * np.exp(-angles[1]),
        ANGLES.slope_scale * angles[2],
    )
    log_likelihood = mixtures.log_likelihood(
        mixtures.counts(X).logpmf(visits[:, None]) + mixtures.angles(X).logpdf(turns[:, None])
    )
    pairs = active[:, None] & active[..., None] & ~np.eye(active.shape[1], dtype=bool)
    gaps = np.abs(np.sin(np.pi * (mixtures.points - mixtures.points.mT))).min((1, 2), where=pairs, initial=1)
    own = [*np.tanh([*rates, *angles[1:]]), np.cos(angles[0]), np.cos(angles[0] - turns[:, :1])]
    by_weight = [(weights * values**power).sum(1) for values in own for power in (1, 2)]
    return np.array([active.sum(1), log_likelihood, (weights**2).sum(1), gaps, *by_weight])


@pytest.mark.parametrize(
    ("move", "way"),
    [
        ("birth", ""),
        ("fitted split", ""),
        ("gibbs", ""),
        ("sweep", "gpu"),
        ("gibbs", "tiles"),
        *(("gibbs", own) for own in FAULTS),
    ],
)
def test_move_keeps_the_joint_law(move, way, monkeypatch):
    if way in FAULTS:
        monkeypatch.setattr(*FAULTS[way])
    data = dj.Data(
        {"visits": np.arange(5), "turn": X},
        X,
        kinds={"visits": "count", "turn": ("angle", 2 * np.pi)},
        exposure=EXPOSURES,
    )
    model = dj.Model(locations=dj.PowerExponential(rho=RHO), rates=RATES, angles=ANGLES, slopes=dj.Slopes())
    problem, rng = _problem(data, model, "float32"), np.random.default_rng(0)
    target = problem.padded(problem.size._replace(n=8))
    if way == "tiles":
        target = target._replace(
            units=target.units._replace(tiling=Tiling(np.int32(5), 4, True), whole=np.float32(5))
        )

    mixtures = Mixtures.drawn(rng, N_CHAINS)
    size, features = len(mixtures.weights), {}
    labels = (rng.random((size, 1, 5)) > mixtures.weights.cumsum(1)[..., None]).sum(1, keepdims=True)
    laws = mixtures.counts(X), mixtures.angles(X)
    visits, turns = (np.take_along_axis(law.rvs(random_state=rng), labels, 1)[:, 0] for law in laws)
    for name, y in ("rates", visits), ("angles", turns):
        features[name] = np.tile(target.units.features[name], (size, 1, 1))
        features[name][:, 0, :5] = y
    features["rates"][:, 3, :5] = counts.log_constant(visits)
    target, start = jax.device_put(target), to_state(mixtures, rng)
    start = start.with_own(
        "locations", log_interaction=jit(jax.vmap(target.locations.log_interaction))(start)
    )

    def step(key, features, state, turn):
        return with_noise(
            MOVES[move], key, turn, target._replace(units=target.units._replace(features=features)), state
        )[0]

    state, keys = start, rng.integers(2**32, size=(size, 2), dtype=np.uint32)
    compiled = jit(jax.vmap(step, (0, 0, 0, None)), "gpu" if way == "gpu" else None)
    for turn in range(N_STEPS):
        state = compiled(keys, features, state, np.int32(turn))
    changes = statistics(jax.device_get(state), visits, turns) - statistics(start, visits, turns)
    scores = changes.mean(1) / (changes.std(1) + 1e-9) * np.sqrt(size)
    assert (changes[int(move == "gibbs")] != 0).mean() > 0.1
    assert (np.abs(scores).max() > stats.norm.isf(FALSE_ALARM / 2 / len(scores))) == (way in FAULTS), scores
