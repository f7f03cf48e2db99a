"""Each fault is refused, with its cause and remedy, before anything compiles."""

import jax
import numpy as np
import pytest

import dppjax
from dppjax import Data, Model
from dppjax.engine.batch import Batch

KEY = jax.random.key(0)
Y = np.arange(10.0)
X = np.column_stack([Y % 3, Y**2])


@pytest.fixture(autouse=True)
def nothing_compiles(monkeypatch):
    monkeypatch.setattr(Batch, "begin", lambda *_: pytest.fail("the input was accepted"))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1, np.nan, 2], {}, "missing"),
        ([1, np.inf, 2], {}, "infinit"),
        ([], {}, "y"),
        (np.zeros((2, 2, 2)), {}, "shape"),
        ([3.0] * 5, {}, "constant.*window="),
        ([3.0], {}, "single row.*window="),
        (Y, {"model": Model(window=(20, 30))}, "window.*misses"),
        (Y, {"model": Model(window=(-1e30, 1e30))}, "window.*float64"),
        (Y, {"model": Model(slopes=dppjax.Slopes())}, "needs covariates"),
        (Y, {"model": "dpp"}, "model is"),
        (Y, {"n_chains": 0}, "n_chains"),
        (Y, {"n_draws": 2.5}, "n_draws"),
        (Y, {"min_ess": 0}, "min_ess"),
        (Y, {"min_ess": 500, "n_draws": 500}, "pass one of them"),
        (Y, {"n_warmup": -1}, "n_warmup"),
        (Y, {"thin": 2**31}, "limit"),
        (Y, {"capacity": 1000}, "capacity is 1000.* to 256"),
        (Y, {"dtype": "float16"}, "dtype"),
        (Y, {"n_chains": 10**6, "n_draws": 10**6}, "GB.*Lower n_chains"),
        (Y, {"checkpoint": "no/such/folder/fit.nc"}, "does not exist"),
        (Data(Y, {"a": Y % 3, "b": 2 * (Y % 3)}), {}, "'b' is collinear with 'a'"),
        (Data(Y, {"a": Y % 3, "flat": Y * 0}), {}, "constant in 'flat'"),
        (Data(Y, X), {"model": Model(slopes=dppjax.Slopes([1, 2, 3]))}, "covariance has shape"),
        (np.column_stack([Y, 2 * Y]), {"model": Model(resolution=0)}, "collinear.*leave resolution out"),
        (X, {"model": Model(variance=dppjax.InverseWishart(0.5, 1))}, "df"),
    ],
)
def test_run_chains(data, options, message):
    with pytest.raises(dppjax.InputError, match=message):
        dppjax.run_chains(KEY, data, **options)


@pytest.mark.parametrize("key", [0.5, True, "0", Y, jax.random.split(KEY)])
def test_keys(key):
    with pytest.raises(dppjax.InputError, match=r"jax.random.key\(0\)"):
        dppjax.run_chains(key, Y)


@pytest.mark.parametrize(
    ("datasets", "model", "message"),
    [
        ([], None, "at least one"),
        (Y, None, "single data set"),
        ([Y, Y], [Model()] * 3, "2 datasets and 3 models"),
        ([Y, Y * 0], None, "In replicate 1.*constant"),
    ],
)
def test_run_replicates(datasets, model, message):
    with pytest.raises(dppjax.InputError, match=message):
        dppjax.run_replicates(KEY, datasets, model=model)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dppjax.InverseGamma(0, 1), "shape.*positive"),
        (lambda: dppjax.InverseGamma(2, 1, shared=True), "pass a Gamma"),
        (lambda: dppjax.Dirichlet(np.nan), "concentration"),
        (lambda: dppjax.Softmax(g=-1), "g is"),
        (lambda: dppjax.Slopes([[1, 2], [2, 1]]), "positive definite"),
        (lambda: dppjax.Uniform(5, 2), "high"),
        (lambda: Model(window=(2, 1)), "low < high"),
        (lambda: Model(variance=1.0), "InverseGamma"),
        (
            lambda: Model(locations=dppjax.PowerExponential(), weights=dppjax.DirichletProcess()),
            "Independent",
        ),
        (lambda: dppjax.sampler(Y, dtype="float64"), "enable_x64"),
    ],
)
def test_priors(make, message):
    with pytest.raises(dppjax.InputError, match=message):
        make()
