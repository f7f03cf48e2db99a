"""What every part must do. A kind that the package has and this file leaves out fails the first test."""

import inspect
from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dppjax as dj
from dppjax.api import _problem
from dppjax.data import View
from dppjax.engine.draws import to_draws
from dppjax.engine.start import starts
from dppjax.moves.sweep import Snapshot
from dppjax.numerics.noise import with_noise
from dppjax.parts import roles
from dppjax.parts.family import Setting
from dppjax.parts.shares import Shares
from dppjax.posterior.mixture import Mixture
from tests.compiling import jit
from tests.synthetic import make_run

KEY, CAPACITY = np.array([1, 2], np.uint32), 5
GENERATOR = np.random.default_rng(0)
Y, X = GENERATOR.normal(size=(12, 2)), GENERATOR.normal(size=12)
BLANK = np.where(np.arange(24).reshape(12, 2) % 7 == 0, np.nan, Y)
DATA, CODES = dj.Data(Y, X), np.arange(12)[:, None] % [2, 3]
# By name: the model and the data.
MODELS = {
    "repulsive": (dj.Model(weights=dj.Softmax(mean=[0.5, -0.3]), slopes=dj.Slopes()), DATA),
    "independent": (
        dj.Model(
            locations=dj.IndependentNormal(n_components=dj.Poisson(2)),
            weights=dj.Dirichlet(1.5),
            variance=dj.InverseGamma(2, dj.Gamma(1, 1)),
        ),
        dj.Data(Y, X, errors=0.3),
    ),
    "process": (
        dj.Model(weights=dj.DirichletProcess(dj.Gamma(2, 2)), covariance="diagonal", slopes=None),
        dj.Data(BLANK, missing="marginalize"),
    ),
    "blocks": (
        dj.Model(family=dj.StudentT(), resolution=0),
        dj.Data(np.hstack([BLANK, CODES]), categorical=[2, 3], floor=-0.3, missing="marginalize"),
    ),
    "classes": (dj.Model(), dj.Data(CODES, categorical=[0, 1])),
    "kinds": (dj.Model(), dj.Data(np.c_[Y, np.arange(12) % 5], X, kinds={1: "angle:6", 2: "count"})),
    "subjects": (dj.Model(), dj.Data(Y, X, subject=np.arange(12) // 2, random=True)),
}
ROLES = "locations", "weights", "family", "observation"
every_model = pytest.mark.parametrize("model", MODELS)
every_role = pytest.mark.parametrize("role", ROLES)
with_numbers = pytest.mark.parametrize(
    "model", ["repulsive", "independent", "process", "blocks"]
)  # two normal ones
models_that_jump = pytest.mark.parametrize("model", ["repulsive", "independent"])


@cache
def started(name):
    model, data = MODELS[name]
    target = _problem(data, model, "float32").target
    state = jax.tree.map(lambda own: own[0], starts(target, KEY[None], CAPACITY))
    target, state = jax.device_put((target, state))
    if state.locations:  # the first sweep would compute this
        state = state.with_own("locations", log_interaction=jit(target.locations.log_interaction)(state))
    return target, state


def many(function, size, *arguments):
    keys = GENERATOR.integers(2**32, size=(size, 2), dtype=np.uint32)
    return jax.device_get(jit(jax.vmap(lambda key: with_noise(function, key, 0, *arguments)))(keys))


def test_every_kind_of_part_is_tried():
    def kinds(base):
        own = {kind for kind in base.__subclasses__() if kind.__module__.startswith("dppjax.")}
        return own.union(*map(kinds, own))

    targets = [started(model)[0] for model in MODELS]
    tried = {type(part) for target in targets for part in (*target.parts, *target.family.blocks)}
    assert tried == {kind for kind in kinds(roles.Part) if not inspect.isabstract(kind)} - {roles.Weights}


@every_model
@every_role
def test_it_starts_finite_and_reports_under_names_of_its_own(model, role):
    target, state = started(model)
    reported = getattr(target, role).report(state)
    assert all(np.isfinite(value).all() for value in [*getattr(state, role).values(), *reported.values()])
    others = [name for other in set(ROLES) - {role} for name in getattr(target, other).report(state)]
    assert not reported.keys() & others


@with_numbers
@every_role
def test_its_moves_keep_the_layout_and_touch_only_what_it_owns(model, role):
    def moves(noise, target, before):
        part, rows = getattr(target, role), target.units
        before = before._replace(**{other: {} for other in set(ROLES) - {role, "family"}})  # none may be read
        labels, owned = Shares.of(rows, jnp.eye(CAPACITY, DATA.n)), set(target.family.shapes(rows))
        log_densities = target.family.log_densities(before, rows, before.components)
        after, _ = part.update(noise, rows, before, log_densities, jnp.ones(()))
        if role == "family":
            unmoved = SimpleNamespace(update_given=lambda noise, state, statistics: (state, {}))
            after, _ = part.update_given(noise, after, rows, labels, unmoved)
        elif role == "weights":
            after, owned = part.update_given(noise, after, labels.counts), {"logits"}
        elif role == "locations":
            statistics = target.family.located.statistics(before, rows, before.components, labels)
            after, owned = part.update_given(noise, after, statistics)[0], {"location"}
        else:
            after = part.draw(noise, after, rows, target.family).state
            owned = {"whitener"} if model == "independent" else set()  # errors make a step of their own

        old, new = before.by_name(), after.by_name()
        chex.assert_trees_all_equal_shapes_and_dtypes(new, old)
        changed = {name for name in old if new[name] is not old[name] and not name.startswith(f"{role}.")}
        assert changed == {f"components.{field}" for field in owned}

    jax.eval_shape(partial(with_noise, moves, KEY, 0), *started(model))


@pytest.mark.parametrize("model", ["repulsive", "process", "blocks", "classes"])
def test_a_familys_fit_has_the_density_of_its_draws(model):
    """Then the density of a narrower fit, over its own, has the mean 1."""
    target, state = started(model)

    def log_ratio(noise):
        near = state.components.take(slice(2))
        setting = Setting(near, state.active, np.eye(2, dtype=bool))
        shares = (Shares.of(target.units, jnp.full((2, DATA.n), share)) for share in (1.0, 1.3))
        wide, narrow = (target.family.fit(state, target.units, own, setting) for own in shares)
        drawn = near.with_fields(**wide.draw(noise, (2,)))
        return narrow.log_density(drawn) - wide.log_density(drawn)

    ratios = np.exp(many(log_ratio, 20_000)).ravel()
    assert ratios.std() > 0.1
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios)) < 0.05


@every_model
def test_the_sampler_and_the_answers_give_the_rows_one_density(model):
    (target, state), (stated, data) = started(model), MODELS[model]
    problem = _problem(data, stated, "float32")
    snapshot = Snapshot(state.components, state.active, 1, 1, 0.0, target.family.report(state))
    snapshot = jax.tree.map(lambda leaf: np.asarray(leaf)[None, None], snapshot)
    run = replace(
        make_run(data=data),
        view=problem.view,
        draws=to_draws(snapshot, problem.target.family, problem.scales),
        centre=problem.scales.centre,
        model=problem.model,
    )
    expected = Mixture.from_run(run, np.arange(1)).log_density(problem.view.seen, problem.view.x)[:, 0]

    def density(noise):
        drawn = target.observation.draw(noise, state, target.units, target.family)
        return jnp.exp(drawn.log_mixture - jax.nn.logsumexp(target.log_terms(state)[0], 0))

    observed = problem.view.observed
    found = np.log(many(density, 2000).mean(0)) - observed.has_density @ np.log(problem.scales.unit)
    # Beside an interval the sampler's is given the row's present values, and so is only near.
    is_exact = ~observed.is_hidden.any(1) | (not state.observation)
    np.testing.assert_allclose(found[is_exact], expected[is_exact], atol=2e-3)  # the defaults' least rounding
    np.testing.assert_allclose(found, expected, atol=0.5)


@with_numbers
def test_an_observation_labels_every_row_and_draws_only_what_was_hidden(model):
    (target, state), observed = started(model), View.of(MODELS[model][1]).observed
    drawn = many(lambda noise: target.observation.draw(noise, state, target.units, target.family), 50)
    assert (drawn.labels.sum(1) == 1).all() and not drawn.labels[:, ~np.asarray(state.active)].any()
    offsets = (drawn.units.y - np.asarray(target.units.y)).mT
    np.testing.assert_array_equal(offsets.std(0) > 1e-5, observed.is_hidden)
    assert (offsets[:, observed.is_interval] <= 0).all()


@with_numbers
def test_the_base_is_the_density_of_its_draws(model):
    locations = started(model)[0].locations
    uniform = jnp.asarray(GENERATOR.uniform(0.05, 0.95, (20, 2)), "float32")
    volumes = np.linalg.det(jax.vmap(jax.jacfwd(locations.draw_base))(uniform))
    np.testing.assert_allclose(locations.log_base(locations.draw_base(uniform)), -np.log(volumes), atol=1e-4)


@models_that_jump
def test_the_reverse_jump_undoes_what_the_locations_moved(model):
    target, state = started(model)
    follow = jit(
        lambda state, k: target.locations.follow(state, state._replace(active=jnp.arange(CAPACITY) < k))
    )
    one, _ = follow(state, 1)
    three, there = follow(one, 3)
    again, back = follow(three, 1)
    assert abs(there) > 0.01
    assert there + back == pytest.approx(0, abs=1e-4)
    chex.assert_trees_all_equal_shapes_and_dtypes(three, one)
    chex.assert_trees_all_close(again.locations, one.locations, rtol=1e-5)


@models_that_jump
@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_logits_have_a_proper_density_that_ignores_slots(model, k):
    target, state = started(model)
    weights, active = target.weights, np.arange(CAPACITY) < k
    logits = GENERATOR.normal(0, 1.6, (200_000, CAPACITY, len(target.units.design))).astype("float32")

    def one(logits, active, added=()):
        return weights.log_prior(state.with_components(logits=logits)._replace(active=active), added)

    log_prior = jit(jax.vmap(one, (0, None)))
    values = np.asarray(log_prior(logits, active))
    ratios = np.exp(values - stats.norm.logpdf(logits[:, :k], 0, 1.6).sum((1, 2)))
    error = ratios.std() / np.sqrt(len(ratios))
    assert abs(ratios.mean() - 1) < 4 * error < 0.1

    np.testing.assert_allclose(log_prior(logits[:, ::-1], active[::-1]), values, rtol=1e-4, atol=1e-4)
    added = one(logits[0], active, [logits[0, k][None]])
    assert added[0] == pytest.approx(float(one(logits[0], np.arange(CAPACITY) <= k)), abs=1e-4)
    shares = weights.shares(logits[0], active)
    assert shares[:k].sum() == pytest.approx(1, abs=1e-5)


@every_model
def test_new_slots_take_no_weight(model):
    target, state = jax.device_get(started(model))
    components = jax.tree.map(lambda leaf: np.concatenate([leaf, leaf[:2]]), state.components)
    wider = target.weights.widen(
        state._replace(components=components, active=np.append(state.active, [False] * 2))
    )
    before, after = (jax.nn.softmax(target.log_terms(one)[0], axis=0) for one in (state, wider))
    np.testing.assert_allclose(after, np.pad(before, [(0, 2), (0, 0)]), atol=1e-6)


@with_numbers
def test_the_familys_prior_is_the_stated_one(model):
    target, state = started(model)
    family = target.family.located
    drawn = jit(lambda: with_noise(partial(family.draw, stack=()), KEY, 0, state, target.units))()
    slopes, whitener = drawn["slopes"], drawn["whitener"]
    covariance, reported = np.linalg.inv(np.float64(whitener.T @ whitener)), family.report(state)
    shape, scale = float(reported.get("variance_shape", 2)), np.float64(reported["variance_scale"])
    if family.diagonal:
        expected = stats.invgamma.logpdf(np.diag(covariance), shape, scale=scale).sum()
    else:
        expected = stats.invwishart.logpdf(covariance, 2 * shape + 1, np.diag(2 * scale))
        for own in slopes:
            expected += stats.multivariate_normal.logpdf(
                own, cov=covariance * float(family.slope_root[0, 0]) ** 2
            )
    found = family.log_prior(state, target.units, state.components.take(0).with_fields(**drawn))
    assert found == pytest.approx(expected, abs=1e-3)
