import numpy as np
from numpy.testing import assert_allclose

from combatcor._core.counts.omega import wright_omega


def test_the_table_solves_the_equation_over_its_whole_range():
    k = np.geomspace(2e-10, 1e12, 100_001)
    found = wright_omega(k + np.log(k))
    assert_allclose(found, k, rtol=1e-5)
    assert_allclose(found, k, rtol=1e-15, atol=2e-4)  # a large count's score is a small difference from k
