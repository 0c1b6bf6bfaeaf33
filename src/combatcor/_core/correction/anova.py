"""Two-way ANOVA adjustment, and Nygaard's corrected F-test for it (Nygaard et al. 2016, supplement)."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, matmul, mean_square, sweep_inverse
from ..inference import Estimate
from ..linear.equations import MomentFit
from ..linear.moments import Moments
from .adjustment import Adjustment


def can_adjust(moments: Moments, fit: MomentFit) -> Array:
    """Flag the genes that are not constant, and whose observed samples identify every batch effect."""
    varies = (moments.yy > 0).any(axis=0) | (moments.y_mean != moments.y_mean[0]).any(axis=0)
    return varies & (moments.count > 0).all(axis=0) & fit.kept.all(axis=0)


def anova_adjustment(moments: Moments, coef: Array, n_nuisance: int) -> Adjustment:
    """Remove the nuisance columns, and batch effects that sum to zero over the batches."""
    batch_means = moments.batch_means(coef)
    return Adjustment(np.ones_like(batch_means), batch_means.mean(axis=0) - batch_means, coef, n_nuisance)


def inflation_matrix(one_step: MomentFit, naive: MomentFit, contrast: Array) -> Array:
    """Give the (q, q, g) matrix M of equation 1.13: the true covariance over the naive one."""
    return matmul(sweep_inverse(naive.contrast_covariance(contrast))[0], one_step.contrast_covariance(contrast))


def nygaard_estimate(one_step: MomentFit, naive: MomentFit, contrast: Array, *, joint: bool) -> Estimate:
    """Refer the naive sum of squares to its Satterthwaite distribution (equations 1.10 and 1.11)."""
    estimate = one_step.estimate(contrast, joint=joint)
    if not joint:  # for one row, that is the one-step test
        return estimate
    inflation = inflation_matrix(one_step, naive, contrast)
    trace = np.where(np.isnan(estimate.df), np.nan, np.trace(inflation))
    covariance = naive.contrast_covariance(contrast) * (one_step.variance * trace / len(contrast))
    f = mean_square(np.dot(contrast, one_step.coef), covariance) * estimate.se
    return replace(estimate, effect=np.sqrt(f), df_numerator=trace**2 / np.trace(matmul(inflation, inflation)))
