"""The two steps of a set's score that are not a fit, against plain versions."""

import numpy as np
import pytest
from scipy import sparse

from combatcor._core.inference import Estimate
from combatcor._core.linear.model import LinearModel, zero_missing
from combatcor._core.sets.scores import CommonWeights, add_sampling_variance
from combatcor._core.smoothing import local_means

from helpers import close


def test_the_error_of_drawing_follows_abundance():
    rng = np.random.default_rng(0)
    abundance = rng.normal(size=2_000)
    t = (0.3 * abundance + rng.normal(0, 1.5, 2_000) * np.exp(abundance / 4)).clip(-4, 4)
    flags = np.array([np.abs(abundance - centre) < 0.05 for centre in (-1.5, 0, 1.5)])
    scores = Estimate(np.ones(3), np.ones(3), np.full(3, 8.0))
    found = add_sampling_variance(scores, sparse.csr_array(flags * 1.0), t, np.full(2_000, 1e9), abundance)
    knots, windows = local_means(abundance).knots, local_means(abundance).weights
    spread = np.interp(abundance, knots, [np.cov(t, aweights=window, ddof=0) for window in windows])
    for own, se in zip(flags, found.se, strict=True):
        trend = [np.average(t[~own], weights=window[~own]) - t[~own].mean() for window in windows]
        drift = np.interp(abundance[own], knots, trend).mean()
        close(se**2, 1 + max(spread[own].mean() - 1, 0) * (1 - own.mean()) + drift**2 * own.sum(), 2e-3)


@pytest.mark.parametrize("ratio", [None, 0.7])
def test_equalised_genes_keep_their_effects_and_errors(ratio):
    rng = np.random.default_rng(0)
    codes, treated = np.arange(24) // 3, rng.permutation(24) < 9
    values, weights = rng.normal(size=(24, 30)), rng.gamma(2, size=(24, 30))
    values[rng.random(values.shape) < 0.2] = np.nan
    same = codes[:, None] == codes
    columns = np.column_stack([treated] if ratio is None else [treated, np.ones(24)]).astype(float)
    design = np.column_stack([treated, codes[:, None] == np.arange(8)]) if ratio is None else columns
    contrast = np.eye(8 + columns.shape[1])[8:9]
    complete, shared = CommonWeights(LinearModel.of(codes, 8, columns), contrast, ratio).apply(
        *zero_missing(values, weights)
    )

    def fit(y, w):
        seen = ~np.isnan(y)
        x, precision = design[seen], np.linalg.inv(np.diag(1 / w[seen]) + (ratio or 0) * same[np.ix_(seen, seen)])
        unscaled = np.linalg.pinv(x.T @ precision @ x)
        coef = unscaled @ x.T @ precision @ y[seen]
        residuals = y[seen] - x @ coef
        return coef[0], unscaled[0, 0] * residuals @ precision @ residuals / (len(x) - np.linalg.matrix_rank(x))

    before = np.array([fit(y, w / w[~np.isnan(y)].mean()) for y, w in zip(values.T, weights.T, strict=True)])
    after = np.array([fit(y, shared) for y in complete.T])
    if ratio is None:
        close(after, before)
    else:  # the two strata are scaled apart, and then the subjects tell a little about the effect
        assert np.all(np.abs(after[:, 0] - before[:, 0]) < 0.5 * np.sqrt(before[:, 1]))
        assert np.median(after[:, 1] / before[:, 1]) == pytest.approx(1, abs=0.05)
