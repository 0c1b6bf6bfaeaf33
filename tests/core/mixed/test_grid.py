"""Every way to fit one random intercept along the grid of ratios, against n × n matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from combatcor._core.linear.model import zero_missing
from combatcor._core.mixed.grid import Grid
from combatcor._core.mixed.model import MixedModel
from combatcor._core.mixed.ratios import FewSubjects

#: Subjects, batches, and whether the batches hold whole subjects.
DESIGNS = {"few subjects": (5, 3, False), "narrow": (20, 1, True), "nested": (60, 26, True), "crossed": (60, 34, False)}


def study(n_subjects, n_batches, nested):
    rng = np.random.default_rng(0)
    subject = rng.permutation(np.repeat(np.arange(n_subjects), rng.integers(1, 4 + 30 // n_subjects, n_subjects)))
    n = len(subject)
    batch, level = (subject if nested else rng.permutation(n)) % n_batches, np.arange(n) % 3
    design = np.c_[np.ones(n), np.eye(n_batches)[batch, 1:], rng.normal(size=n), level == 1, level == 2]
    values = 9 + rng.normal(size=(n, 5)) * np.geomspace(1e-2, 3, 5) + rng.normal(size=(n_subjects, 5))[subject]
    values[level == 2, 1] = values[(batch == 1) | (subject == 0), 2] = np.nan
    values[:, 4] = 1
    return subject, design, values, rng.lognormal(size=values.shape)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", DESIGNS)
def test_agrees_with_the_textbook(name, shared):
    subject, design, values, weights = study(*DESIGNS[name])
    weights, scale = weights[:, :1] + 0 * weights if shared else weights, 1 + subject % 2 * 0.5
    rows = np.eye(design.shape[1])[-2:]
    far = design + 1e5 * (np.arange(design.shape[1]) == design.shape[1] - 3)  # the same model, badly conditioned
    grid, joint_grid = (
        Grid.of(MixedModel.of(far, [subject], contrasts, scale), far, contrasts, joint=len(contrasts) == 1)
        for contrasts in (list(rows[:, None]), [rows])
    )
    assert isinstance(grid.solver, FewSubjects) == (name == "few subjects")
    assert bool(grid.design.plan.rounds) == (name in ("nested", "crossed"))
    each, joint = (fits.fit(*zero_missing(values, weights)) for fits in (grid, joint_grid))
    assert np.isnan(each.df).tolist() == [False] * 4 + [True]
    assert np.isnan(each.effect[:, 0, :4]).tolist() == [[False] * 4, [False, True, False, False]]

    for gene in range(4):
        seen = ~np.isnan(values[:, gene])
        x, y, w = (design / scale[:, None])[seen], (values[:, gene] / scale)[seen], weights[seen, gene]
        basis = np.linalg.svd(x)[2][: np.linalg.matrix_rank(x)].T
        x, tested, log_dets = x @ basis, rows[: 1 if gene == 1 else 2] @ basis, []
        assert each.df[gene] == len(y) - x.shape[1]
        for k in (points := [0, 7, len(grid.ratios) - 1]):
            covariance = np.diag(1 / w) + grid.ratios[k] / w.mean() * (subject[seen, None] == subject[seen])
            precision = np.linalg.inv(covariance)
            unscaled = np.linalg.inv(x.T @ precision @ x)
            coef = unscaled @ x.T @ precision @ y
            effect, variance = tested @ coef, tested @ unscaled @ tested.T
            assert_allclose(each.rss[k, gene], (y - x @ coef) @ precision @ (y - x @ coef), rtol=1e-6)
            assert_allclose(each.effect[: len(effect), k, gene], effect, atol=1e-7)
            assert_allclose(each.variance[: len(effect), k, gene], np.diag(variance), rtol=1e-7)
            wald = np.nan if gene == 1 else effect @ np.linalg.solve(variance, effect) / 2
            assert_allclose(joint.effect[0, k, gene] ** 2 / joint.variance[0, k, gene], wald, rtol=1e-5)
            assert gene == 1 or np.isclose(joint.variance[0, k, gene] ** 2, np.linalg.det(variance), 1e-5, 0)
            log_dets.append(np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(unscaled)[1])
        assert_allclose(np.diff(each.log_det[points, gene]), np.diff(log_dets), atol=1e-7)
