"""The pure layer, in a loop of the user's own."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.base import SamplingAlgorithm

import dppjax
from dppjax.numerics.code_paths import for_gpu
from dppjax.numerics.deferred import on_either
from tests.compiling import on_the_cpu


def test_init_and_step_compose_with_vmap_and_scan():
    y = 100 + np.repeat([-5.0, 5.0], 10) + np.random.default_rng(0).normal(size=20)
    algorithm = dppjax.sampler(y, n_warmup=50, capacity=8)
    assert isinstance(algorithm, SamplingAlgorithm)

    def chain(key):
        return jax.lax.scan(lambda state, _: algorithm.step(key, state), algorithm.init(key), length=200)[1]

    # An rbg key made from a seed has two equal halves.
    info = jax.jit(jax.vmap(chain))(jax.vmap(partial(jax.random.key, impl="rbg"))(np.arange(8)))
    assert len(np.unique(info.log_likelihood[:, 0])) == 8
    chex.assert_shape(info.locations, (8, 200, 8, 1))
    assert np.bincount(np.ravel(info.n_clusters[:, 50:])).argmax() == 2
    weights = np.exp(info.log_weights)
    np.testing.assert_array_equal(np.isfinite(info.log_weights).sum(-1), info.n_components)
    assert (weights * info.locations[..., 0]).sum(-1)[:, 50:].mean() == pytest.approx(y.mean(), abs=0.5)


def test_the_form_is_that_of_the_platform_compiled_for():
    traced = []

    def scaled(values, offset):
        traced.append(for_gpu())
        return {"value": (jnp.sin if for_gpu() else jnp.exp)(values) + offset}

    function = jax.jit(jax.vmap(jax.vmap(on_either(scaled), (1, None)), (None, 0)))
    arguments = np.arange(6, dtype=np.float32).reshape(2, 3), np.float32([0, 10])
    with on_the_cpu():
        found = function(*arguments)["value"]
    np.testing.assert_allclose(found, np.exp(arguments[0].T) + arguments[1][:, None, None], rtol=1e-6)
    text = function.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "sine" in text and "exponential" not in text
    assert sorted(traced) == [False, True]
