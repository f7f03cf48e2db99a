"""The map of the moment-matching split, against its inverse and against automatic differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import dppjax as dj
from dppjax.engine.problem import Problem
from dppjax.model.defaults import resolve
from dppjax.moves import halves
from dppjax.numerics import linalg
from dppjax.parts.families import moments
from dppjax.parts.state import Components, State


@pytest.mark.parametrize(("d", "p"), [(1, 0), (1, 2), (2, 1), (4, 0)])
def test_a_merge_undoes_a_split_whose_jacobian_is_as_stated(d, p, monkeypatch):
    for name in ("_whiteners", "_inverses"):  # jacfwd cannot pass through their rule for vmap
        monkeypatch.setattr(linalg, name, getattr(linalg, name).__wrapped__)
    rng, lower = np.random.default_rng(0), np.tril_indices(d)
    x = rng.normal(1, size=(20, p))
    data = dj.Data(
        np.column_stack([rng.normal(size=(20, d)), np.arange(20) % 3]), x if p else None, categorical=-1
    )
    target = Problem.of(data, resolve(dj.Model(standardize=False), data), "float64").target
    state = State(None, None, {}, {}, {"slope_scale": 0.2}, {}, {}, 0, {})
    root = np.eye(d) + 0.3 * rng.normal(size=(d, d))
    parent = (
        rng.normal(size=d),
        rng.normal(size=(p, d)),
        (root @ root.T)[lower],
        rng.normal(size=(q := len(target.rows.design))),
        rng.normal(size=2),
    )
    *of_numbers, of_levels, balance = (
        0.5 * rng.normal(size=size) for size in (1, d, p * d, d * (d - 1) // 2, 2, q)
    )
    shape = halves.Shape((moments.Shape(*of_numbers), of_levels), balance)

    def split(parent, shape, sideways):
        half = jnp.zeros((d, d)).at[lower].set(parent[2])
        whitener = jnp.linalg.inv(jnp.linalg.cholesky(half + jnp.tril(half, -1).T))
        whole = Components.of(
            parent[0], parent[3], slopes=parent[1], whitener=jnp.tril(whitener), log_odds=parent[4]
        )
        direction = jnp.append(jnp.sqrt(1 - (sideways**2).sum()), sideways)
        return (
            whole,
            direction,
            *halves.split(target, state, whole, *jax.tree.map(lambda a: a[None], (shape, direction))),
        )

    def flat_children(flat):
        children = split(*unravel(flat))[2]
        covariances = jnp.linalg.inv(children.whitener.mT @ children.whitener)[(..., *lower)]
        return ravel_pytree(children.with_fields(whitener=covariances))[0]

    with jax.enable_x64(True):
        flat, unravel = ravel_pytree((parent, shape, rng.uniform(-0.5, 0.5, d - 1)))
        whole, direction, children, log_jacobian = jax.jit(split)(*unravel(flat))
        # The sphere's area is that of its shadow, over the first entry.
        expected = np.linalg.slogdet(jax.jit(jax.jacfwd(flat_children))(flat))[1] + np.log(direction[0])
        assert log_jacobian[0] == pytest.approx(expected, abs=1e-8)
        merge = jax.jit(halves.merge)
        for first, second in [(0, 1), (1, 0)]:
            found = merge(target, state, children.take((first, 0)), children.take((second, 0)))
            np.testing.assert_allclose(ravel_pytree(found)[0], ravel_pytree((whole, shape, direction))[0])
