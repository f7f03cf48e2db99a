"""Defaults, which need no sampling."""

import warnings

import numpy as np
import pytest

import dppjax
from dppjax import Data, Model
from tests.synthetic import filled_in

GENERATOR = np.random.default_rng(0)
Y, X = GENERATOR.normal(size=(40, 2)), GENERATOR.normal(size=(40, 3))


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
    resolved = filled_in(model, Data(Y[:, 0], X))
    assert isinstance(resolved.weights, dppjax.Softmax) == softmax
    assert (resolved.slopes is not None) == slopes


def test_several_responses_share_a_shape_where_float32_can_hold_it():
    thin = np.column_stack([Y[:, 0], Y[:, 0] + 1e-3 * Y[:, 1]])
    cases = [(Y, "full"), (thin, "diagonal"), (Y[:, 0], "full"), (thin, "full"), (Y.T, "full")]
    shared = [filled_in(Model(covariance=kind), Data(y)).variance.shared for y, kind in cases]
    assert shared == [True, True, False, False, False]
    assert "shared" not in filled_in(Model(), Data(Y[:, 0])).describe()["variance"]


def test_ties_set_the_resolution():
    assert filled_in(Model(), Data(Y[:, 0])).resolution == 0
    assert filled_in(Model(), Data(Y[:, 0].round(1))).resolution == pytest.approx(0.1)
    assert filled_in(Model(variance=dppjax.InverseGamma(2, 1)), Data(Y[:, 0].round(1))).resolution == 0


def test_heaps_raise_the_resolution_up_to_a_limit():
    even = np.repeat(np.arange(10_000.0), 2)
    assert filled_in(Model(), Data(even)).resolution == 1
    # 20 rows at one value would cover 10 values at the density around them.
    assert filled_in(Model(), Data(np.append(even, [5000] * 18))).resolution == pytest.approx(10, abs=1)
    assert filled_in(Model(), Data(np.append(even, [0] * 5000))).resolution == pytest.approx(20, abs=0.01)


def test_the_prior_of_clusters_under_a_dirichlet_process():
    # Unsigned Stirling numbers of the first kind for n = 4, times α^k.
    expected = np.array([0, 6, 11, 6, 1]) * 2.0 ** np.arange(5)
    np.testing.assert_allclose(
        Model(weights=dppjax.DirichletProcess(2)).prior_k(n=4), expected / expected.sum(), atol=1e-9
    )


def test_counts_give_the_defaults_of_the_repeated_rows():
    generator = np.random.default_rng(0)
    y, x, counts = generator.normal(size=(40, 2)).round(1), generator.normal(size=40), np.arange(40) % 13
    y[0], y[3, 1] = 50, np.nan
    datasets = (
        Data(y, x, counts=counts, missing="marginalize"),
        Data(y.repeat(counts, 0), x.repeat(counts), missing="marginalize"),
    )
    counted, repeated = (filled_in(Model(), data).describe() for data in datasets)
    assert counted == repeated


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: np.maximum(y, np.sort(y)[20]), "y1 is exactly -0.* in 21% .* a floor .*floor="),
        (lambda y: np.clip(y, -1.2, 1), "y1 is exactly 1 in .* a ceiling"),
        (lambda y: np.sign(y.round()), r"y1 has only 3 values.*categorical=\['y1'\]"),
    ],
)
def test_a_column_that_would_make_spikes_is_named(change, message):
    y = np.random.default_rng(0).normal(size=(2, 100))
    with warnings.catch_warnings(action="error"):
        filled_in(Model(), Data(np.column_stack([y[0], y[1].round(1)])))
    with pytest.warns(dppjax.DataWarning, match=message):
        filled_in(Model(), Data(np.column_stack([y[0], change(y[1])])))


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([5, 10, 20, 30, 40, 40, 40, 30, 20, 10, 5, 5, 5], 1),
        ([100, 60, 50, 20, 10, 10, 10, 10, 10, 10, 10, 10, 10], 2),
        ([10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 10, 200], 3),
        ([200, 10, 10, 10, 10], 1),
    ],
)
def test_a_pile_at_an_end_of_a_scale_is_spread_over_its_neighbours(rows, expected):
    y = np.arange(len(rows)).repeat(rows)
    with warnings.catch_warnings(action="ignore", category=dppjax.DataWarning):
        assert filled_in(Model(), Data(y)).resolution == expected
