"""How far a gene's variance differs between batches, or between groups, beyond what all genes share."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, divide, dot
from ..variance.moderation import df_of_log_variance, log_bias, log_variance

_MIN_DF = 0.05


def interaction_df(squares: Array, df: Array) -> float:
    """Give the d of Gamma(d/2, d/2) precisions, from the genes' (K, G) residual sums and df in K strata.

    It follows from the spread of a gene's log variances over the strata, less what sampling explains.
    """
    usable, shape = (df > _MIN_DF) & (squares > 1e-14 * squares.sum(axis=0)), np.maximum(df, 1)
    logs = (np.log(np.where(usable, squares, 1) / np.maximum(df, _MIN_DF)) - log_bias(shape)) * usable
    logs -= divide(logs.sum(axis=1), usable.sum(axis=1))[:, None]
    weights = usable / log_variance(shape)
    total = weights.sum(axis=0)
    spread = np.sum(weights * (logs - divide(dot(weights, logs), total)) ** 2)
    sampling = np.maximum(np.count_nonzero(usable, axis=0) - 1, 0).sum()
    gain = np.sum(total - divide(dot(weights, weights), total))
    return df_of_log_variance(float((spread - sampling) / gain)) if sampling else np.inf


def without_interaction(squares: Array, df: Array, codes: Array) -> tuple[Array, float]:
    """Divide (n, G) squared residuals by each gene's own variance factor in the sample's stratum. Give the d too."""
    members = np.arange(codes.max() + 1)[:, None] == codes
    level_squares, level_df = members @ squares, members @ df
    d = interaction_df(level_squares, level_df)
    if np.isinf(d):
        return squares, d
    precision = np.ones_like(level_squares)
    for _ in range(5):
        variance = dot(precision, level_squares) / level_df.sum(axis=0)
        precision = (d + level_df) / (d + divide(level_squares, variance))
    return squares * precision[codes], d
