import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from combatcor._core.arrays import matmul, sweep_inverse


@pytest.mark.parametrize("size", [5, 12, 13, 45])
def test_the_inverse_leaves_out_each_genes_own_aliased_columns(size):
    rng = np.random.default_rng(size)
    columns = rng.normal(size=(3, 2 * size, size)) * np.geomspace(1e-3, 1e3, size)
    columns[1, :, -2] = columns[1, :, 0] * 1e5 - columns[1, :, 2]
    columns[2, :, 1] = 0
    gram = np.einsum("gni,gnj->ijg", columns, columns)
    inverse, kept = sweep_inverse(gram, 1e-11 * np.einsum("iig->ig", gram))
    assert_array_equal(np.argwhere(~kept.T), [[1, size - 2], [2, 1]])
    for gene, own in enumerate(kept.T):
        expected = np.zeros((size, size))
        expected[np.ix_(own, own)] = np.linalg.inv(gram[..., gene][np.ix_(own, own)])
        assert_allclose(inverse[..., gene], expected, rtol=1e-7)


@pytest.mark.parametrize("size", [2, 20])
def test_a_product_with_a_matrix_that_all_genes_share(size):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(3, size, 1)), rng.normal(size=(size, 4, 5))
    assert_allclose(matmul(left, right), np.tensordot(left[..., 0], right, 1))
