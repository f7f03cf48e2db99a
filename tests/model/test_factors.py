"""Which tables get factors, and whether those hold the groups."""

import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import dppjax as dj
from dppjax.model.defaults import resolve
from dppjax.model.factors import view_for
from tests.synthetic import filled_in

THREE, TWO = np.arange(300) % 3, np.arange(300) % 2


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape)


def reduced(y, model=None, **options):
    return view_for(model or dj.Model(), dj.Data(y, **options))


def in_ten_columns():
    return normal(300, 1000) + 2 * (np.arange(1000) < 10) * (THREE[:, None] == np.arange(1000) % 3), THREE


def behind_strong_factors(number):
    nuisance = 3 * normal(300, number) @ normal(number, 200)
    return normal(300, 200) + nuisance + np.outer(TWO, 10 * normal(200) / np.sqrt(200)), TWO


def in_one_column_of_small_spread():
    y = normal(300, 300)
    y[:, 0] = 0.01 * (y[:, 0] + 6 * TWO)
    return y, TWO


def along_the_thinnest_direction():
    y = normal(300, 25)
    y[:, 0] = 0.05 * (y[:, 0] + 6 * TWO)
    return y @ np.linalg.qr(normal(25, 25))[0], TWO


@pytest.mark.parametrize(
    "case",
    [
        in_ten_columns(),
        behind_strong_factors(5),
        behind_strong_factors(25),
        in_one_column_of_small_spread(),
        along_the_thinnest_direction(),
    ],
    ids=["ten columns", "5 strong factors", "more strong factors than are kept", "one column", "thin"],
)
def test_the_factors_part_the_groups(case):
    y, truth = case
    scores = reduced(y).response
    assert scores.shape[1] <= 20
    assert LinearDiscriminantAnalysis().fit(scores, truth).score(scores, truth) > 0.95


@pytest.mark.parametrize("shape", [(20, 30), (100, 2000), (600, 40)])
def test_noise_gets_the_one_factor_that_a_mixture_needs(shape):
    assert reduced(normal(*shape)).d == 1


def test_the_factor_of_a_few_rows_of_noise_has_no_shape_by_chance():
    """Of normal samples of 20, one in eleven has a kurtosis less squared skewness below 1.85."""
    scores = np.hstack([reduced(normal(20, 30, seed=seed)).response[:, :1] for seed in range(100)])
    assert np.count_nonzero((scores**4).mean(axis=0) - (scores**3).mean(axis=0) ** 2 < 1.85) <= 3


def test_clear_factors_are_counted_whatever_the_noise_of_each_column():
    noise = normal(400, 100) * np.geomspace(0.3, 3, 100)
    assert reduced(normal(400, 6) @ normal(6, 100) + noise).d == 6


def test_units_the_order_of_rows_and_counts_change_no_score():
    y, counts = behind_strong_factors(5)[0], 1 + THREE
    expected = reduced(y, counts=counts).response
    found = reduced((1e3 + y[::-1].repeat(counts[::-1], 0)) * np.geomspace(1e-60, 1e60, 200)).response
    np.testing.assert_allclose(found[::-1], expected.repeat(counts, 0), atol=1e-6)


def test_constant_and_collinear_columns_need_no_action():
    y = normal(100, 3) @ normal(3, 60)
    data = reduced(np.column_stack([y, y[:, :5], np.ones(100)]))
    assert data.d == 3 and np.isfinite(data.log_rest).all()
    with pytest.raises(dj.InputError, match="span only 3 directions"):
        reduced(y, dj.Model(factors=4))
    with pytest.raises(dj.InputError, match="Every response is constant"):
        reduced(np.ones((10, 60)))


@pytest.mark.parametrize(
    ("shape", "model", "has_factors"),
    [
        ((30, 20), dj.Model(), False),
        ((440, 21), dj.Model(), True),
        ((441, 21), dj.Model(), False),
        ((100, 30), dj.Model(factors=None), False),
        ((100, 30), dj.Model(locations=dj.PowerExponential()), False),
        ((100, 30), dj.Model(covariance="diagonal"), False),
        ((100, 30), dj.Model(weights=dj.Dirichlet(2)), True),
        ((100, 51), dj.Model(locations=dj.PowerExponential()), True),
        ((100, 5), dj.Model(factors=2), True),
    ],
)
def test_which_tables_get_factors(shape, model, has_factors):
    data = reduced(normal(*shape), model)
    assert (data.d < shape[1]) == has_factors
    assert resolve(model, data).factors == (data.d if has_factors else None)


def test_some_rows_of_a_reduced_table_have_their_own_cells_and_densities():
    y, rows, counts = normal(40, 60), np.array([7, 2, 7]), np.array([1, 3, 2])
    data = reduced(y)
    some = data.take(rows, counts)
    np.testing.assert_array_equal(some.given.response, y[rows])
    np.testing.assert_array_equal(some.given.counts, counts)
    scores, _, log_rest = data.projection.project(y[rows])
    np.testing.assert_allclose(some.response, scores, atol=1e-9)
    np.testing.assert_allclose(some.log_rest, log_rest)


def test_among_many_factors_only_a_row_with_many_blanks_has_errors():
    y = 3 * normal(300, 5) @ normal(5, 200) + normal(300, 200)
    whole = reduced(y).response
    y[np.random.default_rng(0).random(y.shape) < 0.05] = np.nan
    data = reduced(y, missing="marginalize")
    assert data.observed.errors is None
    assert np.linalg.svd(whole.T @ data.response / 300)[1][:5].min() > 0.999
    few = reduced(y, dj.Model(factors=4), missing="marginalize")
    np.testing.assert_array_equal(few.observed.has_error.any(axis=1), np.isnan(y).any(axis=1))
    y[7, 20:] = np.nan
    with pytest.warns(dj.DataWarning, match=r"in doubt in 1 row \(row 7\)"):
        data = reduced(y, missing="marginalize")
    assert np.flatnonzero(data.observed.has_error.any(axis=1)).tolist() == [7]


@pytest.mark.parametrize("d", [1, 5, 13, 14, 30, 50])
def test_the_default_prior_expects_a_few_components_at_any_width(d):
    prior = filled_in(dj.Model(factors=None), dj.Data(normal(200, d))).prior_k(d)
    assert 2 < prior @ np.arange(len(prior)) < 4.001
    np.testing.assert_allclose(prior, dj.Model().prior_k(d))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: dj.Model(factors=0), "factors"),
        (lambda y: dj.Model(factors=51), "factors"),
        (lambda y: dj.Model(factors="some"), "factors"),
        (lambda y: dj.run_chains(0, y, model=dj.Model(factors=None)), "60 numeric responses.*factors=None"),
        (lambda y: dj.run_chains(0, y, model=dj.Model(family=dj.StudentT())), "StudentT cannot be combined"),
        (lambda y: dj.run_chains(0, dj.Data(y, floor={"y3": 0})), "'y3' has limits"),
        (lambda y: dj.run_chains(0, dj.Data(y, errors=0.1)), "'y0' has limits, ratings or errors"),
        (lambda y: dj.run_chains(0, np.tile(y > 0, 34)), "2,040 responses that are categorical"),
        (lambda y: dj.sampler(y), "sampler takes no factors"),
        (lambda y: dj.Data(np.zeros((3, 20_001))), "20,001 columns.*limit is 20,000"),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises(dj.InputError, match=message):
        call(normal(30, 60))


def test_a_code_for_a_missing_value_is_named_by_its_column():
    y = normal(200, 300)
    y[:20, 77] = -999
    with pytest.warns(dj.DataWarning, match="y77 is exactly -999"):
        resolve(dj.Model(), reduced(y))


@pytest.mark.filterwarnings("ignore::dppjax.DataWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("n", [2, 3, 6, 40])
@pytest.mark.parametrize("kind", ["normal", "binary", "two rows", "one column", "outlier", "half blank"])
def test_awkward_tables_get_finite_factors(n, kind):
    y = normal(n, 70)
    y = {
        "binary": 1.0 * (y > 1),
        "two rows": y[np.arange(n) % 2],
        "one column": y * (np.arange(70) == 3),
        "outlier": y * np.where(np.arange(n) == 1, 1e6, 1)[:, None],
        "half blank": np.where(
            np.add.outer(np.arange(n), np.arange(70)) % 2 * (np.arange(70) > 5), np.nan, y
        ),
    }.get(kind, y)
    data = reduced(y, missing="marginalize", kinds="real")
    assert np.isfinite(data.seen).all() and np.isfinite(data.log_rest).all()
    assert resolve(dj.Model(), data).factors == data.d


def test_noisier_rows_make_no_factors_and_a_rare_group_does():
    y = normal(60, 3000) * np.exp(0.15 * normal(60, 1))
    assert reduced(y).d == 1
    y[:4] += normal(3000)
    assert set(np.argsort(-np.abs(reduced(y).response[:, 0]))[:4]) == {0, 1, 2, 3}


def explained(y, values):
    scores = reduced(y, kinds="real").response
    return 1 - np.linalg.lstsq(scores, values - values.mean())[1][0] / len(y) / values.var()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("d", "columns", "rows", "shift"), [(21, 1, 30, 8), (100, 3, 15, 8), (100, 3, 15, 5)]
)
def test_a_small_group_is_among_the_factors(d, columns, rows, shift, seed):
    is_rare = 1.0 * (np.arange(300) < rows)
    y = normal(300, d, seed=seed) + shift * np.outer(is_rare, np.arange(d) < columns)
    between = columns * shift**2 * is_rare.var()
    assert explained(y, is_rare) > 0.8 * between / (1 + between)  # of what the best direction explains


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n_coins", [1, 25])
def test_an_unrelated_column_of_two_values_is_no_factor(n_coins, seed):
    y = normal(300, 25, seed=seed)
    y[:, :n_coins] = y[:, :n_coins] > 0
    assert reduced(y, kinds="real").d == 1 and max(explained(y, own) for own in y.T[:n_coins]) < 0.5


def test_a_time_limit_shortens_the_search_and_says_so():
    with pytest.warns(dj.DppjaxWarning, match="read only 200 of the 300 rows"):
        assert view_for(dj.Model(), dj.Data(in_ten_columns()[0]), max_seconds=0.1).n == 300
