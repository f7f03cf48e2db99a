"""The tests of invariance can fail: each term of a ratio, if dropped, makes the chains drift."""

from types import SimpleNamespace

import jax.numpy as jnp
import pytest

from dppjax.moves import gather, jump, pairs, split
from dppjax.moves.birth import Single
from dppjax.numerics.sums import FLOOR
from dppjax.parts import softmax
from dppjax.parts.families import shared, tails
from dppjax.parts.families.normal import NormalFamily
from dppjax.parts.families.shared import SharedFamily
from dppjax.parts.observations import errors
from dppjax.parts.repulsive import RepulsiveLocations
from dppjax.parts.sticks import StickWeights
from dppjax.parts.target import Target
from tests.moves.cases import (
    LABELS_LIMIT,
    MOVES,
    N_SMALL_STEPS,
    N_STEPS,
    ensemble_of,
    rank_badly,
    score_of_labels,
)
from tests.moves.drift import drifts

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_targets_move_as_large_ones_do")]


def drop_jacobian(monkeypatch):
    original = split.split
    monkeypatch.setattr(split, "split", lambda *arguments: (original(*arguments)[0], 0))


def drop_selection(monkeypatch):
    monkeypatch.setattr(jump, "log_chance", lambda *_: 0)


def drop_volume(monkeypatch):
    original = RepulsiveLocations.log_base
    monkeypatch.setattr(
        RepulsiveLocations, "log_base", lambda self, at: original(self, at) - original(self, self.centre)
    )


def drop_correction(monkeypatch):
    """With a bad ranking, so that there is much to correct."""
    rank_badly(monkeypatch)
    original = jump.settle
    monkeypatch.setattr(jump, "settle", lambda *arguments: original(*arguments[:-1]))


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


def halved(function):
    return lambda *arguments: function(*arguments) / 2


def without_prior(log_prior):
    """But for the window, outside which a chain would have no density."""
    return lambda *arguments: jnp.where((found := log_prior(*arguments)) > FLOOR / 2, 0, found)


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
        pairs,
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
        "fitted split alone",
        NormalFamily,
        "redraw",
        lambda _: lambda *given: given[2],
    ),
    "tiles: choice": ("plain, in tiles", "fitted split", jump, "log_chance", zero),
    "tiles: prior": ("plain, in tiles", "fitted split", Target, "log_component_prior", without_prior),
    "short tiles: prior": (
        "several, in short tiles",
        "fitted split",
        Target,
        "log_component_prior",
        without_prior,
    ),
    "tiles: likelihood": ("plain, in tiles", "fitted split", jump, "log_likelihood_gain", halved),
    "tails: weights": ("Student", "gibbs", tails, "draw_weights", lambda _: lambda *given: 1 + 0 * given[2]),
    "errors: Jacobian": ("errors", "gibbs", errors, "short_sum", zero),
}


def test_labels_that_a_split_shares_out_wrongly_are_noticed(monkeypatch):
    monkeypatch.setattr(pairs, "sigmoid", halved(pairs.sigmoid))
    assert abs(score_of_labels("plain, in tiles")) > LABELS_LIMIT


@pytest.mark.parametrize("term", MUTATIONS)
def test_a_missing_term_is_noticed_in_other_models(monkeypatch, term):
    case, move, owner, name, mutate = MUTATIONS[term]
    ensemble = ensemble_of(case)
    monkeypatch.setattr(owner, name, mutate(getattr(owner, name)))
    after, _ = ensemble.advance(MOVES[move], N_STEPS)
    assert drifts(ensemble, after)


@pytest.mark.parametrize(
    ("case", "move", "owner", "name", "broken"),
    [
        (
            "Student, vague df",
            "df",
            tails,
            "elliptical",
            SimpleNamespace(log_kernel=lambda held, *_: 0 * held),
        ),
        ("errors, coarse", "observation", NormalFamily, "log_blur", lambda _, own: jnp.zeros(own.shape[:-2])),
    ],
    ids=["df: likelihood", "errors: rounding"],
)
def test_a_missing_term_of_a_small_step_is_noticed(monkeypatch, case, move, owner, name, broken):
    ensemble = ensemble_of(case)
    monkeypatch.setattr(owner, name, broken)
    after, _ = ensemble.advance(MOVES[move], N_SMALL_STEPS)
    assert drifts(ensemble, after)
