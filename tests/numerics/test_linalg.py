"""Small factorisations, against LAPACK."""

from functools import partial

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dppjax.numerics import linalg
from dppjax.numerics.compiler import compiler_options
from dppjax.numerics.host import in_threads, invert_lower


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


@pytest.mark.parametrize("shape", [(17, 17, 12), (17, 16, 12), (20, 17, 24)])
def test_products_that_llvm_cannot_schedule_as_they_are(shape):
    left, right = (np.random.default_rng(0).random(own, np.float32) for own in (shape[:2], shape[1:]))
    for function in linalg.product, linalg.combine:
        compiled = jax.jit(function).lower(left, right).compile(compiler_options("cpu"))
        np.testing.assert_allclose(compiled(left, right), left @ right, rtol=1e-5)
