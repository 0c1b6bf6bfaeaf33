"""Contrasts of a few levels among many, as in a screen: one fit of all samples, then each from its own levels' rows.

The other samples enter such a contrast only through the slopes of the columns, such as batch effects. The effect and
its unscaled variance take them in exactly. A level that tells much about the slopes stays among the rows. The rest are
many and each is slight, so in the sandwich they have the pooled variance, and their counting noise is normal.
See "Screens" in ``docs/methods.md``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, divide, dot
from ..counts.likelihood import OtherCounts, effective_counts
from ..counts.lognormal import LN2, CountNoise
from .contrasts import ContrastStatistics, ResidualSums, SandwichTerms, contrast_statistics, influences, residual_sums
from .model import LinearFit, LinearModel

#: A level is slight if it has less than this share of the information on any combination of the slopes.
_SLIGHT = 0.05


def levels_of_contrasts(linear: LinearModel, contrasts: Sequence[Array]) -> list[Array] | None:
    """Give the levels that each contrast rests on; or None if they hold most samples, and would save nothing."""
    if len(contrasts) < 2 or linear.n_levels < 3:
        return None
    ones = np.ones((len(linear.codes), 1))
    leverage = np.bincount(linear.codes, linear.leverage(linear.fit(ones, ones), ones)[:, 0], linear.n_levels)
    informative = leverage - 1 > _SLIGHT  # a level's own mean has the leverage 1
    levels = [np.flatnonzero(informative | rows[:, : linear.n_levels].any(axis=0)) for rows in contrasts]
    sizes = np.array([linear.sizes[some].sum() for some in levels])
    return levels if sizes.min() > 0 and sizes.mean() < len(linear.codes) / 2 else None


@dataclass(frozen=True)
class _CountingTotals:
    """Means over all samples, each by its weight."""

    variance: Array  # (G,): of counting, times the weight
    share: Array  # (G,): of counting, in a sample's whole variance
    pseudocount_slopes: Array  # (p, G): the pseudocounts' shares follow the design too


@dataclass(frozen=True)
class CommonFit:
    """What the fit of all samples gives every contrast."""

    slopes: Array  # (p, G)
    information: Array  # (p, p, g): this and the next two are as in a `LinearFit`
    unscaled: Array
    rank: Array
    totals: ResidualSums
    variance: Array  # (G,): pooled over the samples that show one
    shown: Array  # (g,): their share of the weights
    counting: _CountingTotals | None


def fit_common(
    linear: LinearModel, values: Array, weights: Array, noise: CountNoise | None, varies: Array
) -> CommonFit:
    """Fit a tile of genes. One that ``varies`` does not flag is left without residuals."""
    fit = linear.fit(values, weights)
    residuals, total = linear.residuals(fit, values, weights), weights.sum(axis=0)
    squares, shows, counting = residuals.squares, np.ones((len(values), 1)), None
    if noise is not None:
        shows, weighted = 1.0 - noise.in_zero_group, weights * noise.counting_variance
        share = dot(weighted, 1 / (noise.counting_variance + noise.biological_variance))
        slopes = linear.fit(noise.pseudocount_share, weights).coef[linear.n_levels :]
        counting = _CountingTotals(divide(dot(weighted, weights), total), divide(share, total), slopes)
    variance, shown = divide(dot(shows, squares), dot(shows, residuals.df)), divide(dot(shows, weights), total)
    totals, slopes = residual_sums(values, residuals, squares), fit.coef[linear.n_levels :].copy()
    totals = replace(totals, squares=totals.squares * varies)
    return CommonFit(slopes, fit.information, fit.unscaled, fit.rank, totals, variance, shown, counting)


def compare_levels(
    linear: LinearModel, row: Array, values: Array, weights: Array, noise: CountNoise | None, common: CommonFit
) -> ContrastStatistics:
    """Estimate a contrast of one row. All but ``common`` are of its levels alone."""
    fit = _fit_levels(linear, values, weights, common)
    residuals, contrast = linear.residuals(fit, values, weights), fit.contrast(row)
    unscaled = contrast.unscaled[0, 0]
    influence, shares = influences(linear, contrast.coef_covariance[0], unscaled, weights)
    others = np.maximum(1 - shares.sum(axis=0), 0)  # their share of the contrast's variance

    sums, shown = SandwichTerms.of(residuals, residuals.squares, noise).sums(linear, shares), others * common.shown
    sums = replace(
        sums,
        squares=sums.squares + shown * common.variance,
        shares=sums.shares + shown,
        diagonal=sums.diagonal + divide(shown**2, common.totals.df),
    )
    statistics = contrast_statistics(fit, contrast, common.totals, sums, joint=False)
    if noise is None or (counting := common.counting) is None:
        return statistics
    # The others' influence makes up what these samples' lacks on each column.
    pseudocounts = dot(row[0, linear.n_levels :, None] - linear.columns.T @ influence, counting.pseudocount_slopes)
    variance = others * unscaled * counting.variance / LN2**2
    other_counts = OtherCounts(variance, others * counting.share, pseudocounts)
    return replace(statistics, counts=effective_counts(contrast.effect[0], influence, shares, noise, other_counts))


def _fit_levels(linear: LinearModel, values: Array, weights: Array, common: CommonFit) -> LinearFit:
    """Give the fit of all samples, with only these levels' coefficients."""
    inverse_weight, x_mean = linear.level_means(weights)
    means = linear.value_sums(values * weights)[: linear.n_levels] * inverse_weight
    coef = np.vstack([means - np.einsum("big,ig->bg", x_mean, common.slopes), common.slopes])
    return LinearFit(coef, inverse_weight, x_mean, common.information, common.unscaled, common.rank)
