"""What every part must do. A kind that the package has and this file leaves out fails the first test."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dppjax as dj
from dppjax.engine.start import start
from dppjax.model.defaults import resolve
from dppjax.numerics.noise import with_noise
from dppjax.parts import roles
from dppjax.parts.build import build_target
from tests.compiling import jit

KEY, CAPACITY = np.array([1, 2], np.uint32), 5
GENERATOR = np.random.default_rng(0)
DATA = dj.Data(GENERATOR.normal(size=(12, 2)), GENERATOR.normal(size=12))
MODELS = {
    "repulsive": dj.Model(weights=dj.Softmax(mean=[0.5, -0.3]), slopes=dj.Slopes()),
    "independent": dj.Model(
        locations=dj.IndependentNormal(n_components=dj.Poisson(2)),
        weights=dj.Dirichlet(1.5),
        variance=dj.InverseGamma(2, dj.Gamma(1, 1)),
    ),
    "process": dj.Model(weights=dj.DirichletProcess(dj.Gamma(2, 2)), covariance="diagonal", slopes=None),
}
# By role: the fields of the components that its moves may change.
FIELDS = {"locations": {"location"}, "weights": {"logits"}, "family": {"slopes", "whitener"}}
every_model = pytest.mark.parametrize("model", MODELS)
every_role = pytest.mark.parametrize("role", FIELDS)
models_that_jump = pytest.mark.parametrize("model", ["repulsive", "independent"])


@cache
def started(model):
    target = jax.device_put(build_target(resolve(MODELS[model], DATA), DATA, "float32")[0])
    return target, jit(lambda target: with_noise(partial(start, capacity=CAPACITY), KEY, 0, target))(target)


def test_every_kind_of_part_is_tried():
    def kinds(base):
        own = {kind for kind in base.__subclasses__() if kind.__module__.startswith("dppjax.")}
        return own.union(*map(kinds, own))

    tried = {type(part) for model in MODELS for part in started(model)[0].parts}
    assert tried == kinds(roles.Part) - {roles.Locations, roles.Weights}


@every_model
@every_role
def test_it_starts_finite_and_reports_under_names_of_its_own(model, role):
    target, state = started(model)
    reported = getattr(target, role).report(state)
    assert all(np.isfinite(value).all() for value in [*getattr(state, role).values(), *reported.values()])
    others = [name for other in FIELDS.keys() - {role} for name in getattr(target, other).report(state)]
    assert not reported.keys() & others


@every_model
@every_role
def test_its_moves_keep_the_layout_and_touch_only_what_it_owns(model, role):
    def moves(noise, target, before):
        part, rows = getattr(target, role), target.rows
        before = before._replace(
            **{other: {} for other in FIELDS.keys() - {role, "family"}}
        )  # none may be read
        labels = jnp.eye(CAPACITY, DATA.n)
        evidence = target.family.evidence(before, rows, labels, before.components)
        log_densities = target.family.log_densities(rows, before.components)
        after, _ = part.update(noise, rows, before, log_densities, jnp.ones(()))
        if role == "family":
            after = part.update_given(noise, part.update_scales(noise, after, after.active), evidence)
        elif role == "weights":
            after = part.update_given(noise, after, evidence.n_rows)
        else:
            after, _ = part.update_given(noise, after, evidence)

        old, new = before.by_name(), after.by_name()
        assert {name: (v.shape, v.dtype) for name, v in new.items()} == {
            name: (v.shape, v.dtype) for name, v in old.items()
        }
        changed = {name for name in old if new[name] is not old[name] and not name.startswith(f"{role}.")}
        assert changed == {f"components.{field}" for field in FIELDS[role]}

    jax.eval_shape(partial(with_noise, moves, KEY, 0), *started(model))


@every_model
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
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-5), again.locations, one.locations)


@models_that_jump
@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_logits_have_a_proper_density_that_ignores_slots(model, k):
    target, state = started(model)
    weights, active = target.weights, np.arange(CAPACITY) < k
    logits = GENERATOR.normal(0, 1.6, (200_000, CAPACITY, len(target.rows.design))).astype("float32")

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


@every_model
def test_the_familys_prior_is_the_stated_one(model):
    target, state = started(model)
    family = target.family
    slopes, whitener = jit(lambda: with_noise(partial(family.draw, stack=()), KEY, 0, state))()
    covariance, reported = np.linalg.inv(np.float64(whitener.T @ whitener)), family.report(state)
    shape, scale = float(reported.get("variance_shape", 2)), np.float64(reported["variance_scale"])
    if family.diagonal:
        expected = stats.invgamma.logpdf(np.diag(covariance), shape, scale=scale).sum()
    else:
        expected = stats.invwishart.logpdf(covariance, 2 * shape + 1, np.diag(2 * scale))
        expected += stats.multivariate_normal.logpdf(
            slopes[0], cov=covariance * float(family.slope_root[0, 0]) ** 2
        )
    found = family.log_prior(state, state.components.take(0)._replace(slopes=slopes, whitener=whitener))
    assert found == pytest.approx(expected, abs=1e-3)
