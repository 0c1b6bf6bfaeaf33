"""The fit with subjects of known variance, against n × n matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from combatcor._core.arrays import inverse_root
from combatcor._core.mixed.design import SubjectDesign
from combatcor._core.mixed.strata import SubjectFit


def test_the_inverse_root_leaves_aliased_columns_out():
    columns = np.random.default_rng(0).normal(size=(2, 20, 7))
    columns[1, :, 4] = columns[1, :, 0] - columns[1, :, 3]
    gram, kept = columns.mT @ columns, np.ix_(*2 * [[0, 1, 2, 3, 5, 6]])
    expected = np.zeros_like(gram)
    expected[0] = np.linalg.inv(np.linalg.cholesky(gram[0]))
    expected[1][kept] = np.linalg.inv(np.linalg.cholesky(gram[1][kept]))
    assert_allclose(inverse_root(gram, 1e-10), expected, atol=1e-12)


@pytest.mark.parametrize("shared", [False, True])
def test_residuals_and_leverages_are_those_of_hendersons_equations(shared):
    rng = np.random.default_rng(1)
    subject = rng.permutation(np.repeat([0, 1, 2, 4, 5, 6], [2, 5, 3, 1, 4, 7]))
    design = np.c_[np.ones(22), np.arange(22) % 3 == 1, subject % 2, rng.normal(size=(22, 2))]
    values, weights = rng.normal(size=(22, 3)), rng.lognormal(size=(22, 1 if shared else 3))
    weights[design[:, 1] == 1, 0] = 0
    ratios = rng.uniform(0.2, 3, (7, 1))
    fit = SubjectFit.of(SubjectDesign.of(design, subject, 7), values, weights, ratios)
    found = fit.within(fit.shrinkage)

    both, penalty = np.c_[design, np.eye(7)[subject]], np.diag(np.r_[np.zeros(5), 1 / ratios[:, 0]])
    for gene, w in enumerate(np.broadcast_to(weights, values.shape).T):
        solver = np.linalg.pinv(both.T * w @ both + penalty) @ both.T * w
        hat = both @ solver
        assert_allclose(found.squares[:, gene], w * (values[:, gene] - hat @ values[:, gene]) ** 2, atol=1e-11)
        assert_allclose(found.df[:, 0 if shared else gene], (1 - np.diag(hat)) * (w > 0), atol=1e-11)
        assert_allclose((fit.shrinkage * fit.mean_residuals)[:, gene], solver[5:] @ values[:, gene], atol=1e-11)
