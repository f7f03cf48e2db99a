"""The pure layer, in a loop of the user's own."""

from functools import partial

import chex
import jax
import numpy as np
import pytest
from blackjax.base import SamplingAlgorithm

import dppjax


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
