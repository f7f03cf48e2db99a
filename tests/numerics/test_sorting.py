import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dppjax.numerics.sorting import distinct_rows, sorted_rows


@pytest.mark.parametrize("shape", [(0, 2), (1, 1), (200, 1), (200, 3)])
@pytest.mark.parametrize("values", [[0, 1, np.inf], [-0.0, 0, 2, np.nan], np.arange(150.0)])
def test_rows_have_numpys_order(shape, values):
    table = np.random.default_rng(0).choice(values, shape)
    assert_array_equal(sorted_rows(table), np.lexsort(table.T[::-1]))
    distinct, places = distinct_rows(table)
    assert_array_equal(distinct[places], table)
    assert len(distinct) == len(np.unique(table, axis=0))


def test_rows_with_no_columns_are_all_alike():
    distinct, places = distinct_rows(np.zeros((3, 0)))
    assert distinct.shape == (1, 0) and places.tolist() == [0, 0, 0]
