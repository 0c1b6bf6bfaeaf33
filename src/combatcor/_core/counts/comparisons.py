"""Comparisons of counts in independent samples."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, divide, dot, matvec
from ..models.evidence import Evidence, evidence, sum_squares
from ..models.regression import Contrast, Regression, without_gaps
from .lognormal import CountNoise
from .two_counts import TwoCounts


def compare_counts(
    regression: Regression, contrasts: Sequence[Contrast], block: Array, given: Array, noise: CountNoise, *, joint: bool
) -> tuple[list[Evidence], list[TwoCounts]]:
    """Fit an (n, G) block of working values, with their weights."""
    values, weights = without_gaps(block, given)
    fit, counts = regression.fit(values, weights), []
    for contrast in contrasts:
        effect = fit.effect(contrast)
        pull = matvec(effect.precision, effect.estimate) if joint else np.ones_like(effect.estimate)
        covariance = regression.predict(
            *(np.einsum("qig,qg->ig", own, pull) for own in (effect.levels, effect.columns))
        )
        influence = weights * covariance
        shares = divide(influence * covariance, dot(influence, covariance))
        counts.append(TwoCounts.of(dot(pull, effect.estimate), influence, shares, noise))
    return evidence(fit, contrasts, *sum_squares(regression, fit, values, weights, contrasts, noise.silent)), counts
