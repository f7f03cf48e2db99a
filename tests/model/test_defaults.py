"""Defaults and the change of units, which need no sampling."""

import jax
import numpy as np
import pytest

import dppjax
from dppjax import Data, Model
from dppjax.model.defaults import resolve
from dppjax.model.scaling import standardise

GENERATOR = np.random.default_rng(0)
Y, X = GENERATOR.normal(size=(40, 2)), GENERATOR.normal(size=(40, 3))


def target(data, model=None):
    return standardise(resolve(model or Model(), data), data, 64, "float32")[0]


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


@pytest.mark.parametrize(
    ("model", "softmax", "slopes"),
    [
        (Model(), True, True),
        (Model(slopes=None), True, False),
        (Model(weights=dppjax.Softmax()), True, False),
        (Model(slopes=dppjax.Slopes()), False, True),
        (Model(weights=dppjax.Dirichlet(), slopes=None), False, False),
    ],
)
def test_which_parts_covariates_drive(model, softmax, slopes):
    resolved = resolve(model, Data(Y[:, 0], X))
    assert isinstance(resolved.weights, dppjax.Softmax) == softmax
    assert (resolved.slopes is not None) == slopes


def test_each_part_may_have_its_own_covariates():
    model = Model(weights=dppjax.Softmax(columns=["b"]), slopes=dppjax.Slopes(columns=["a", "c"]))
    rows = target(Data(Y[:, 0], dict(zip("abc", X.T, strict=True))), model).rows
    assert abs(np.corrcoef(rows.design[1, :40], X[:, 1])[0, 1]) == pytest.approx(1)
    np.testing.assert_allclose(np.corrcoef(rows.x[:, :40], X.T)[[0, 1], [2, 4]], 1, rtol=1e-5)


def test_ties_set_the_resolution():
    assert resolve(Model(), Data(Y[:, 0])).resolution == 0
    assert resolve(Model(), Data(Y[:, 0].round(1))).resolution == pytest.approx(0.1)
    assert resolve(Model(variance=dppjax.InverseGamma(2, 1)), Data(Y[:, 0].round(1))).resolution == 0


def test_heaps_raise_the_resolution_up_to_a_limit():
    even = np.repeat(np.arange(10_000.0), 2)
    assert resolve(Model(), Data(even)).resolution == 1
    # 20 rows at one value would cover 10 values at the density around them.
    assert resolve(Model(), Data(np.append(even, [5000] * 18))).resolution == pytest.approx(10, abs=1)
    assert resolve(Model(), Data(np.append(even, [0] * 5000))).resolution == pytest.approx(20, abs=0.01)


def test_the_prior_of_clusters_under_a_dirichlet_process():
    # Unsigned Stirling numbers of the first kind for n = 4, times α^k.
    expected = np.array([0, 6, 11, 6, 1]) * 2.0 ** np.arange(5)
    np.testing.assert_allclose(
        Model(weights=dppjax.DirichletProcess(2)).prior_k(n=4), expected / expected.sum(), atol=1e-9
    )
