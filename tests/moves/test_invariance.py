"""Each move alone, and the whole sweep, keeps the joint law of parameters and data."""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np
import pytest

import dppjax as dj
from dppjax.moves import clusters, gather, jump, moments, relabel, split
from dppjax.moves.birth import Single
from dppjax.moves.labels import draw_labels, update_given_labels
from dppjax.moves.sweep import jump_plan, sweep
from dppjax.numerics import sums
from dppjax.parts import repulsive, shared, softmax
from dppjax.parts.normal import NormalFamily
from dppjax.parts.repulsive import RepulsiveLocations
from dppjax.parts.shared import SharedFamily
from dppjax.parts.sticks import StickWeights
from dppjax.parts.target import Target
from tests.moves.drift import drifts
from tests.moves.ensemble import Ensemble, build_target

N_CHAINS, N_STEPS = 8192, 6
X = np.array([[0.3, 1], [1.1, 0], [1.6, 1], [2.4, 0], [3.2, 1.5]])  # not centred
NO_X = X[:, :0]
LEARNT_VARIANCE = dj.InverseGamma(2.5, dj.Gamma(3, 3))

# By name: the model, the covariates, d and the capacity, which is low enough to bind.
CASES = {
    "plain": (
        dj.Model(
            locations=dj.PowerExponential(dj.ShiftedGamma(2, 1.5), nu=[1, 2, 10]),
            window=(-3, 5),
            variance=LEARNT_VARIANCE,
            weights=dj.Dirichlet(0.7),
            resolution=0.4,
        ),
        *(NO_X, 1, 6),
    ),
    "covariates": (
        dj.Model(
            locations=dj.PowerExponential(2.5),
            window=(-3, 5),
            variance=LEARNT_VARIANCE,
            weights=dj.Softmax(dj.InverseGamma(3, 16), mean=[1, -0.8, 0.5]),
            slopes=dj.Slopes(dj.InverseGamma(3, 1), mean=[0.5, -1]),
            standardize=False,
        ),
        *(X, 1, 6),
    ),
    "full": (
        dj.Model(
            locations=dj.PowerExponential(dj.ShiftedGamma(2, 1.5)),
            window=[(-2, 3), (-4, 4)],
            variance=dj.InverseGamma(2.5, dj.Gamma(4, [3, 1.5])),
            weights=dj.Dirichlet(1.6),
            slopes=dj.Slopes([[0.3, 0.1], [0.1, 0.5]]),
            standardize=False,
            resolution=[0.3, 0.5],
        ),
        *(X, 2, 6),
    ),
    "diagonal": (
        dj.Model(
            locations=dj.IndependentNormal([1, -1], [1.5, 2], dj.Poisson(2.5)),
            variance=dj.InverseGamma(2.5, dj.Gamma(4, [3, 1.5])),
            covariance="diagonal",
            weights=dj.Softmax(8),
            standardize=False,
        ),
        *(X[:, :1], 2, 6),
    ),
    "several": (
        dj.Model(
            locations=dj.PowerExponential(dj.ShiftedGamma(2, 1.5)),
            window=[(-2, 3), (-4, 4)],
            variance=dj.InverseGamma(1, dj.Gamma(3, [6, 3]), shared=True),
            weights=dj.Dirichlet(1.6),
            resolution=[0.2, 0.3],
        ),
        *(NO_X, 2, 6),
    ),
    "several, unshared": (
        dj.Model(
            locations=dj.IndependentNormal([1, -1, 0], [1.5, 2, 1], dj.Poisson(2.5)),
            variance=dj.InverseGamma(1.5, dj.Gamma(4, [6, 3, 8])),
            weights=dj.Dirichlet(0.7),
        ),
        *(NO_X, 3, 6),
    ),
    "several, diagonal": (
        dj.Model(
            locations=dj.IndependentNormal([1, -1], [1.5, 2], dj.Poisson(2.5)),
            variance=dj.InverseGamma(1, dj.Gamma(3, [6, 3]), shared=True),
            covariance="diagonal",
            weights=dj.Dirichlet(1),
        ),
        *(NO_X, 2, 6),
    ),
    "shared, with slopes": (
        dj.Model(
            locations=dj.IndependentNormal([1, -1], [1.5, 2], dj.Poisson(2.5)),
            variance=dj.InverseGamma(1, dj.Gamma(3, [6, 3]), shared=True),
            weights=dj.Dirichlet(1),
            slopes=dj.Slopes(dj.InverseGamma(3, 1)),
            standardize=False,
        ),
        *(X[:, :1], 2, 6),
    ),
    "uniform K": (
        dj.Model(
            locations=dj.IndependentNormal(1, 2, dj.Uniform(2, 5)),
            variance=dj.InverseGamma(3, 1.5),
            weights=dj.Dirichlet(2),
        ),
        *(NO_X, 1, 6),
    ),
    "Dirichlet process": (
        dj.Model(
            locations=dj.IndependentNormal(1, 2),
            variance=LEARNT_VARIANCE,
            weights=dj.DirichletProcess(dj.Gamma(3, 3)),
            slopes=dj.Slopes(dj.InverseGamma(3, 1)),
            standardize=False,
        ),
        *(X[:, :1], 1, 24),
    ),
    # A mass near 1 would hide its own factor in a jump.
    "small mass": (
        dj.Model(
            locations=dj.IndependentNormal(1, 2),
            variance=LEARNT_VARIANCE,
            weights=dj.DirichletProcess(dj.Gamma(3, 10)),
        ),
        *(NO_X, 1, 16),
    ),
}


def gibbs(noise, target, state):
    return update_given_labels(noise, target, state, draw_labels(noise, target, state)[0])


def whole_sweep(noise, target, state):
    state, report = sweep(noise, target, state, 0)
    return state, report.tally


def own_move(role, noise, target, state):
    log_densities = target.family.log_densities(target.rows, state.components)
    return getattr(target, role).update(noise, target.rows, state, log_densities, jnp.zeros(()))


def planned_jump(name, noise, target, state):
    move = jump_plan(target)[name].move
    if target.weights.finite:
        return move(noise, target, state)
    state, labels, tally = move(noise, target, state, draw_labels(noise, target, state)[0])
    return update_given_labels(noise, target, state, labels)[0], tally


JUMPS = ("birth", "split", "fitted split")
MOVES = {name: partial(planned_jump, name) for name in JUMPS} | {
    "repulsion": partial(own_move, "locations"),
    "softmax": partial(own_move, "weights"),
    "short gathering": partial(gather.gather_or_scatter, n_steps=2),  # some components hold too many rows
    "wide split": partial(split.split_or_merge, n_tries=8),  # which only many rows would plan
    "gibbs": gibbs,
    "sweep": whole_sweep,
}


def jumps_of(case):
    return list(jump_plan(build_target(*CASES[case][:3])[0]))


QUICK = {
    "plain": [*jumps_of("plain"), "repulsion", "gibbs", "sweep"],
    "covariates": [*jumps_of("covariates"), "softmax", "gibbs"],
    "several": ["birth", "split", "gibbs"],
    "Dirichlet process": ["split"],
}
# In a sweep the births would hide much of a wrong split's drift.
SLOW = {
    "covariates": ["sweep"],
    "full": ["split", "fitted split", "sweep"],
    "diagonal": ["fitted split", "sweep"],
    "several": ["short gathering", "fitted split", "sweep"],
    "several, unshared": ["birth", "wide split", "gibbs"],
    "several, diagonal": ["birth", "gibbs"],
    "shared, with slopes": ["gibbs"],
    "uniform K": ["sweep"],
    "small mass": ["split"],
    "Dirichlet process": ["fitted split", "sweep"],
}


@pytest.fixture(autouse=True)
def small_targets_move_as_large_ones_do(monkeypatch):
    monkeypatch.setattr(repulsive, "BATCH_SLOTS", 3)
    monkeypatch.setattr(relabel, "LEAST_COLUMNS", 2)


@cache
def ensemble_of(case):
    return Ensemble(*CASES[case], N_CHAINS)


@pytest.mark.parametrize(
    ("case", "move"),
    [(case, move) for case, moves in QUICK.items() for move in moves]
    + [pytest.param(case, move, marks=pytest.mark.slow) for case, moves in SLOW.items() for move in moves],
)
def test_move_keeps_the_joint_law(case, move):
    ensemble = ensemble_of(case)
    before = ensemble.start
    after, tally = ensemble.advance(MOVES[move], N_STEPS)

    assert drifts(ensemble, after) == {}
    if after.locations:
        np.testing.assert_allclose(
            after.locations["log_interaction"], ensemble.log_interaction(after), atol=0.01
        )
    # Standing still keeps every law.
    for name, (accepted, tried) in tally.items():
        assert accepted >= 0.02 * tried, name
        assert tried or (name in ("rho", "nu") and case != "plain"), name
    if move in JUMPS and not ensemble.sticks:
        assert np.mean(after.active.sum(1) != before.active.sum(1)) > 0.1
    if move in ("gibbs", "sweep"):
        moved = (after.components.location != before.components.location).all(-1)
        assert moved[before.active & after.active].mean() > 0.8


def drop_jacobian(monkeypatch):
    original = moments.split
    monkeypatch.setattr(moments, "split", lambda *arguments: (original(*arguments)[0], 0))


def drop_selection(monkeypatch):
    monkeypatch.setattr(jump, "log_chance", lambda *_: 0)


def drop_volume(monkeypatch):
    original = RepulsiveLocations.log_base
    monkeypatch.setattr(
        RepulsiveLocations, "log_base", lambda self, at: original(self, at) - original(self, self.centre)
    )


def rank_badly(monkeypatch):
    original = sums.rough_log_ratio
    monkeypatch.setattr(sums, "rough_log_ratio", lambda *arguments: 0.3 - original(*arguments))


def drop_correction(monkeypatch):
    """With a bad ranking, so that there is much to correct."""
    rank_badly(monkeypatch)
    original = jump.settle
    monkeypatch.setattr(jump, "settle", lambda *arguments: original(*arguments[:-1]))


@pytest.mark.slow
@pytest.mark.parametrize("term", ["prior and Jacobian", "Jacobian"])
def test_a_missing_term_of_rho_is_noticed(monkeypatch, term):
    ensemble, original = ensemble_of("plain"), RepulsiveLocations.follow_count

    def follow_count(self, state, k_before):
        moved, log_ratio = original(self, state, k_before)
        log_jacobian = jnp.log(moved.locations["rho_excess"] / state.locations["rho_excess"])
        return moved, log_ratio - log_jacobian if term == "Jacobian" else 0

    monkeypatch.setattr(RepulsiveLocations, "follow_count", follow_count)
    after, _ = ensemble.advance(MOVES["birth"], N_STEPS)
    assert drifts(ensemble, after)


def test_a_split_is_exact_however_badly_it_ranks_its_tries(monkeypatch):
    ensemble = ensemble_of("plain")
    rank_badly(monkeypatch)
    after, tally = ensemble.advance(MOVES["split"], N_STEPS)
    assert drifts(ensemble, after) == {}
    assert tally["split"][0] > 0.02 * tally["split"][1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mutate", "move"),
    [
        (drop_jacobian, "split"),
        (drop_selection, "split"),
        (drop_selection, "birth"),
        (drop_volume, "split"),
        (drop_correction, "split"),
    ],
)
def test_a_missing_term_is_noticed(monkeypatch, mutate, move):
    ensemble = ensemble_of("plain")
    mutate(monkeypatch)
    after, _ = ensemble.advance(MOVES[move], N_STEPS)
    assert "K" in drifts(ensemble, after)


def without_chances(walk):
    return lambda *arguments: (path := walk(*arguments))._replace(log_chances=0 * path.log_chances)


def zero(_):
    return lambda *_: 0


def second_is_zero(function):
    return lambda *arguments: (function(*arguments)[0], 0)


def without_mass(of_clusters):
    return lambda self, noise, state, counts: (
        (found := of_clusters(self, noise, state.with_own("weights", mass=jnp.ones(())), counts))[0],
        found[1]._replace(weights=state.weights),
    )


def unchecked_length(settle):
    """A component with more rows than a path holds gets an even chance, where it should have none."""
    return lambda *arguments: settle(*arguments[:-1], jnp.nan_to_num(arguments[-1]))


MUTATIONS = {
    "gathering: order": ("several", "birth", gather, "log_factorial", zero),
    "gathering: path": ("several", "birth", gather, "_walk", without_chances),
    "gathering: pick": ("several", "birth", gather, "_log_pick", zero),
    "gathering: prior": ("several", "birth", Target, "log_component_prior", zero),
    "gathering: proposal": ("several", "birth", gather, "_propose", second_is_zero),
    "gathering: weights": ("several", "birth", jump, "log_weights_gain", lambda _: lambda *_: jnp.zeros(1)),
    "gathering: length": ("several", "short gathering", Single, "settle", unchecked_length),
    "split: Jacobian": ("several", "split", moments, "split", second_is_zero),
    "split: direction": ("several", "split", split, "_directions", second_is_zero),
    "shape: prior's constant": (
        "several",
        "gibbs",
        shared,
        "_log_marginals",
        lambda _: lambda logs, held: -logs * held,
    ),
    "shape: posterior's constant": (
        "several",
        "gibbs",
        shared,
        "_log_marginals",
        lambda _: lambda logs, held: logs[:, :1] * held,
    ),
    "shape: prior": ("several", "gibbs", shared, "log_logistic", zero),
    "common: clusters": (
        "several",
        "gibbs",
        SharedFamily,
        "_learn_scale",
        lambda learn: lambda *given: learn(*given[:3], given[3] & False),
    ),
    "clusters: mass": ("small mass", "split", StickWeights, "of_clusters", without_mass),
    "clusters: empty child": (
        "Dirichlet process",
        "split",
        clusters,
        "_none_is_empty",
        lambda _: lambda *_: True,
    ),
    "g: constant": (
        "covariates",
        "birth",
        softmax,
        "log_scale_mixture",
        lambda f: lambda squares, *rest: f(squares, *rest) - f(0.0, *rest),
    ),
    "λ: new draw": (
        "covariates",
        "fitted split",
        NormalFamily,
        "learn_slope_scale",
        lambda _: lambda *given: given[2],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("term", MUTATIONS)
def test_a_missing_term_is_noticed_in_other_models(monkeypatch, term):
    case, move, owner, name, mutate = MUTATIONS[term]
    ensemble = ensemble_of(case)
    monkeypatch.setattr(owner, name, mutate(getattr(owner, name)))
    after, _ = ensemble.advance(MOVES[move], N_STEPS)
    assert drifts(ensemble, after)
