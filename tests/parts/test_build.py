"""The change of units, which needs no sampling."""

import jax
import numpy as np
import pytest

import dppjax
from dppjax import Data, Model
from dppjax.api import _problem

GENERATOR = np.random.default_rng(0)
Y, X = GENERATOR.normal(size=(40, 2)), GENERATOR.normal(size=(40, 3))


def target(data, model=None):
    return _problem(data, model, "float32").target


def assert_same(one, other):
    for left, right in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(left, right, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "model", [Model(), Model(weights=dppjax.DirichletProcess()), Model(covariance="diagonal")]
)
def test_the_sampler_sees_the_same_target_in_any_units(model):
    assert_same(
        target(Data(Y, X), model), target(Data(Y * [1e6, 1e-6] + [1e9, 0], X * [1000, 1, 1e-3] + 1e3), model)
    )


def test_one_column_is_the_univariate_model():
    assert_same(target(Data(Y[:, 0])), target(Data(Y[:, :1])))


def test_each_part_may_have_its_own_covariates():
    model = Model(weights=dppjax.Softmax(columns=["b"]), slopes=dppjax.Slopes(columns=["a", "c"]))
    rows = target(Data(Y[:, 0], dict(zip("abc", X.T, strict=True))), model).units
    assert abs(np.corrcoef(rows.design[1, :40], X[:, 1])[0, 1]) == pytest.approx(1)
    np.testing.assert_allclose(np.corrcoef(rows.x[:, :40], X.T)[[0, 1], [2, 4]], 1, rtol=1e-5)
