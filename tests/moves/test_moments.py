"""The map of the moment-matching split, against its inverse and against automatic differentiation."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import dppjax as dj
from dppjax.api import _problem
from dppjax.moves import split
from dppjax.parts.state import Components, State


@pytest.mark.parametrize("p", [0, 2])
def test_a_merge_undoes_a_split_whose_jacobian_is_as_stated(p):
    rng = np.random.default_rng(0)
    data = dj.Data(rng.normal(size=20), rng.normal(1, size=(20, p)) if p else None)
    target = _problem(data, dj.Model(standardize=False), "float64").target
    state, q = State(None, None, {}, {}, {"slope_scale": 0.2}, {}, {}, 0), len(target.units.design)
    parent = rng.normal(size=1), rng.normal(size=q), rng.normal(size=(p, 1)), np.array([[1.3]])
    shape = split.Shape(*(0.5 * rng.normal(size=size) for size in (1, 1, p, q)))

    def halves(parent, shape):
        whole = Components.of(*parent[:2], slopes=parent[2], whitener=parent[3] ** -0.5)
        return whole, *split.split(target, state, whole, jax.tree.map(lambda own: own[None], shape))

    def flat_children(flat):
        children = halves(*unravel(flat))[1]
        return ravel_pytree(children.with_fields(whitener=children.whitener**-2))[0]

    with jax.enable_x64(True):
        flat, unravel = ravel_pytree((parent, shape))
        whole, children, log_jacobian = jax.jit(halves)(parent, shape)
        expected = np.linalg.slogdet(jax.jit(jax.jacfwd(flat_children))(flat))[1]
        assert log_jacobian[0] == pytest.approx(expected, abs=1e-8)
        for first, second in [(0, 1), (1, 0)]:
            found = jax.jit(split.merge)(target, state, children.take((first, 0)), children.take((second, 0)))
            np.testing.assert_allclose(ravel_pytree(found)[0], ravel_pytree((whole, shape))[0])
