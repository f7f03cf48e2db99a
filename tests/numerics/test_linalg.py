"""Small factorisations, against LAPACK."""

from functools import partial

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dppjax.numerics import linalg
from dppjax.numerics.code_paths import tracing_for
from dppjax.numerics.compiler import compiler_options
from dppjax.numerics.densities import squared_distances
from dppjax.numerics.host import in_threads, invert_lower, one_blas_thread
from dppjax.numerics.sums import over_rows
from dppjax.numerics.tiles import in_use_first


@pytest.mark.usefixtures("each_code_path")
@pytest.mark.parametrize("size", [1, 2, 7, 12])
def test_whiteners_and_inverses(size):
    rows = np.random.default_rng(0).normal(size=(2, 3, size, 4 * size)).astype(np.float32)
    matrix = rows @ rows.mT
    factor = np.linalg.cholesky(matrix)
    for found in (linalg.whitener(matrix), linalg.invert_triangular(factor), invert_lower(factor)):
        np.testing.assert_allclose(found, np.linalg.inv(factor), atol=1e-5)
    mapped = jax.vmap(jax.vmap(linalg.whitener), 1, 1), jax.vmap(linalg.invert_triangular)
    for function, given in zip(mapped, (matrix, factor), strict=True):
        np.testing.assert_allclose(function(given), np.linalg.inv(factor), atol=1e-5)
    np.testing.assert_array_equal(linalg.diagonal(matrix), np.diagonal(matrix, 0, -2, -1))
    diagonal = matrix * np.eye(size, dtype=np.float32)
    np.testing.assert_allclose(linalg.whitener(diagonal, True), linalg.whitener(diagonal), rtol=1e-6)
    assert not np.isfinite(linalg.whitener(-matrix)).all()


@pytest.mark.usefixtures("each_code_path")
@pytest.mark.parametrize("n_columns", [1, 2, 3, 4, 8])
def test_combinations_of_columns_and_their_gradients(n_columns):
    generator = np.random.default_rng(0)
    coefficients, columns, weights = (
        generator.normal(size=shape).astype(np.float32)
        for shape in [(5, n_columns), (n_columns, 32), (5, 32)]
    )
    for combine in (linalg.combine, linalg.combine_fixed):
        values, pull_back = jax.vjp(partial(combine, columns=columns), coefficients)
        np.testing.assert_allclose(values, coefficients @ columns, atol=1e-5)
        np.testing.assert_allclose(pull_back(weights)[0], weights @ columns.T, atol=1e-5)


def test_threads_keep_the_order_and_pass_errors_on():
    assert list(in_threads(abs, range(0, -50, -1))) == list(range(50))
    with pytest.raises(ZeroDivisionError):
        list(in_threads(lambda value: 1 / value, range(-20, 20)))


def test_blas_has_one_thread_in_ours_and_gets_its_own_back():
    def counts(_=None):
        return [own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"]

    with threadpool_limits(2):
        before = counts()
        for inside in in_threads(counts, range(20)):
            assert min(inside, default=1) == 1 and counts() == before
        # Callers in different threads may leave in any order.
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert min(counts(), default=1) == 1
        second.__exit__(None, None, None)
        assert counts() == before


@pytest.mark.parametrize("shape", [(17, 17, 12), (17, 16, 12), (20, 17, 24)])
def test_products_that_llvm_cannot_schedule_as_they_are(shape):
    left, right = (np.random.default_rng(0).random(own, np.float32) for own in (shape[:2], shape[1:]))
    for function in linalg.product, linalg.combine:
        compiled = jax.jit(function).lower(left, right).compile(compiler_options("cpu"))
        np.testing.assert_allclose(compiled(left, right), left @ right, rtol=1e-5)


@pytest.mark.parametrize("has_options", [False, True])
@pytest.mark.parametrize("n_columns", [1, 2, linalg.MOST_WRITTEN + 1, linalg.MOST_WRITTEN + 2])
def test_sums_over_the_rows_in_both_of_a_cpus_forms(n_columns, has_options):
    generator = np.random.default_rng(0)
    values, columns = (generator.normal(size=(*own, 96)).astype(np.float32) for own in [(2, 3), (n_columns,)])
    with tracing_for("cpu", has_options):
        found = jax.vmap(linalg.over_columns, (0, None))(values, columns), over_rows(values, columns[0])
    np.testing.assert_allclose(found[0], values @ columns.T, atol=1e-4)
    np.testing.assert_allclose(found[1], values @ columns[0], atol=1e-4)


@pytest.mark.usefixtures("each_code_path")
@pytest.mark.parametrize(("d", "p"), [(1, 0), (2, 0), (3, 2), (linalg.MOST_WRITTEN + 1, 1)])
def test_squared_distances_are_mahalanobis(d, p):
    generator = np.random.default_rng(0)
    shapes = (d, 32), (p, 32), (4, d), (4, p, d), (4, d, d)
    y, x, location, slopes, square = (generator.normal(size=own).astype(np.float32) for own in shapes)
    whitener, residuals = np.tril(square), y - location[..., None] - slopes.mT @ x
    expected = np.einsum("kin,kij,kjn->kn", residuals, whitener.mT @ whitener, residuals)
    np.testing.assert_allclose(squared_distances(y, x, location, slopes, whitener), expected, 1e-3, 1e-4)


def test_the_slots_in_use_come_first_in_their_order():
    masks = np.random.default_rng(0).random((50, 7)) < np.linspace(0, 1.01, 50)[:, None]
    np.testing.assert_array_equal(jax.vmap(in_use_first)(masks), np.argsort(~masks, kind="stable"))
