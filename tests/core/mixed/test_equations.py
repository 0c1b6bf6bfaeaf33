"""The sparse factorisation and the sums within subjects, against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from combatcor._core.mixed.design import SubjectDesign
from combatcor._core.mixed.levels import DenseLevels, SparseLevels

S, BATCHES, GENES = 70, 60, 3


@pytest.mark.parametrize("kind", [SparseLevels, DenseLevels])
@pytest.mark.parametrize("nested", [False, True])
def test_agrees_with_dense_matrices(monkeypatch, nested, kind):
    rng = np.random.default_rng(0)
    subject = rng.permutation(np.repeat(np.arange(S), rng.integers(1, 5, S)))
    n, members = len(subject), np.eye(S)[subject]
    batch = (subject if nested else rng.permutation(n)) % BATCHES
    if kind is DenseLevels:
        monkeypatch.setattr("combatcor._core.mixed.design.arrange_levels", DenseLevels.of)
        monkeypatch.setattr("combatcor._core.mixed.design._MOST_PRODUCTS", 0)
    design = SubjectDesign.of(np.c_[np.ones(n), np.eye(BATCHES)[batch], rng.normal(size=n)], subject, S)
    levels, x = design.subjects, design.matrix
    assert isinstance(levels, kind)
    assert len(design.plan.rounds) > (not nested)
    assert x.shape[1] == BATCHES + 1  # one batch is aliased

    weights = rng.lognormal(size=(n, GENES))
    weights[batch == 3, 1] = 0
    taken, sums = 1 / (0.7 + members.T @ weights), levels.sums(weights)
    equations = design.equations(weights, [levels.products(sums, taken)])
    directions = rng.normal(size=(n, 2, 3, GENES)) * weights[:, None, None]
    covariances, trace = levels.covariances(equations, levels.sums(directions))
    adjusted = rng.uniform(1, 2, (S, 2, GENES))
    of_subjects, of_samples = levels.with_samples(equations, sums)
    values = rng.normal(size=(n, GENES)) * weights
    fitted = x @ design.coefficients(equations, values)

    for gene, w in enumerate(weights.T):
        by_subject, seen = members * w[:, None], w > 0
        precision = np.diag(w) - (by_subject * taken[:, gene]) @ by_subject.T
        hat = x @ np.linalg.pinv(x.T @ precision @ x, 1e-10) @ x.T
        assert np.count_nonzero(equations.inverse_pivots[:, gene]) == x.shape[1] - (gene == 1)
        assert_allclose(fitted[seen, gene], (hat @ values[:, gene])[seen], atol=1e-9)
        assert_allclose(design.variances(equations)[seen, gene], np.diag(hat)[seen])
        assert_allclose(of_samples[seen, gene], np.sum(hat @ by_subject * members, axis=1)[seen], atol=1e-9)
        for found in of_subjects, levels.variances(equations, sums):
            assert_allclose(found[:, gene], np.diag(by_subject.T @ hat @ by_subject), atol=1e-9)
        for m in range(2):
            rows = (members[:, :, None] * directions[:, m, None, :, gene]).reshape(n, -1)
            among = (rows.T @ hat @ rows).reshape(S, 3, S, 3)
            assert_allclose(covariances[:, m, ..., gene], np.einsum("sisj->sij", among), atol=1e-9)
            a = adjusted[:, m, gene]
            assert_allclose(trace(adjusted)[m, gene], np.einsum("s,t,sitj->", a, a, among**2))
