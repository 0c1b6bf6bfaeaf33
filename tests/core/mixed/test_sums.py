"""The two ways to fit one factor along a grid of ratios agree."""

import numpy as np
from numpy.testing import assert_allclose

from combatcor._core.linear.model import zero_missing
from combatcor._core.mixed.grid import ratio_grid
from combatcor._core.mixed.model import MixedModel
from combatcor._core.mixed.sums import SubjectSummer


def test_solving_by_subjects_changes_no_number():
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(7), [2, 5, 3, 1, 4, 4, 3])
    level = np.arange(22) % 3
    design = np.c_[np.ones(22), level == 1, level == 2, subject % 2, rng.normal(size=22)]
    model = MixedModel.of(design, [subject], [np.eye(5)[1:3], np.eye(5)[3:4]], 1 + subject % 2 * 0.5)
    values = 9 + rng.normal(size=(22, 30)) * np.geomspace(1e-3, 3, 30) + rng.normal(size=(7, 30))[subject]
    values[level == 2, 1] = values[subject == 1, 2] = values[:, 3] = np.nan
    values[:, 4] = 1
    sums, ratios = SubjectSummer(model)(*zero_missing(values, rng.lognormal(0, 2, values.shape))), ratio_grid(model)

    found, expected = sums.solve_by_subjects(ratios), sums.solve(ratios[None, :, None])
    usable = sums.usable(expected.rss[0])
    assert np.array_equal(sums.usable(found.rss[0]), usable)
    assert np.flatnonzero(~usable).tolist() == [3, 4]
    for name in ("rss", "log_det", "effect"):
        assert_allclose(getattr(found, name)[..., usable], getattr(expected, name)[..., usable], 1e-7, 1e-9)
    estimable = sums.estimable.T[:, None] & sums.estimable.T & usable
    covariances = (np.moveaxis(fit.covariance(slice(None)), 2, -1)[estimable] for fit in (found, expected))
    assert_allclose(*covariances, 1e-7, 1e-9)
