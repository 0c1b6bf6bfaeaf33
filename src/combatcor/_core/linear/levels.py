"""Contrasts of a few levels among many, as in a screen: one fit of all samples, then each from its own levels' rows.

The other samples enter such a contrast only through the slopes of the columns, such as batch effects. So their part
of each variance is a quadratic form in those, whose matrix all contrasts share. A level that tells much about the
slopes stays among the rows. The rest are many and each is slight, so for their skew and df they count as alike.
See "Screens" in ``docs/methods.md``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, divide, dot, matvec
from ..counts.likelihood import OtherCounts, effective_counts
from ..counts.lognormal import CountNoise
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
class CommonFit:
    """What the fit of all samples gives every contrast."""

    slopes: Array  # (p, G)
    information: Array  # (p, p, g): this and the next two are as in a `LinearFit`
    unscaled: Array
    rank: Array
    totals: ResidualSums
    weight: Array  # (g,): of all samples
    shown_df: Array  # (g,): the residual df that show a variance
    products: list[Array]  # each (p, p, g): the information, with each sample's part times one of its `_terms`
    pseudocount_slopes: Array | None  # (p, G): the pseudocounts' shares follow the design too


def fit_common(
    linear: LinearModel, values: Array, weights: Array, noise: CountNoise | None, varies: Array
) -> CommonFit:
    """Fit a tile of genes. One that ``varies`` does not flag is left without residuals."""
    fit, slopes = linear.fit(values, weights), slice(linear.n_levels, None)
    residuals = linear.residuals(fit, values, weights)
    squares = residuals.squares
    sandwich, totals = SandwichTerms.of(residuals, squares, noise), residual_sums(values, residuals, squares)
    return CommonFit(
        fit.coef[slopes].copy(),
        fit.information,
        fit.unscaled,
        fit.rank,
        replace(totals, squares=totals.squares * varies),
        weights.sum(axis=0),
        dot(sandwich.shares, residuals.df),
        [fit.centred_products(linear.weight_sums(weights * term)) for term in _terms(sandwich, weights, noise)],
        None if noise is None else linear.fit(noise.pseudocount_share, weights).coef[slopes].copy(),
    )


def compare_levels(
    linear: LinearModel, row: Array, values: Array, weights: Array, noise: CountNoise | None, common: CommonFit
) -> ContrastStatistics:
    """Estimate a contrast of one row. All but ``common`` are of its levels alone."""
    fit = _fit_levels(linear, values, weights, common)
    residuals, contrast = linear.residuals(fit, values, weights), fit.contrast(row)
    unscaled, sandwich = contrast.unscaled[0, 0], SandwichTerms.of(residuals, residuals.squares, noise)
    influence, shares = influences(linear, contrast.coef_covariance[0], unscaled, weights)

    # The other samples' terms, each times its share of the variance: those of all samples, less those of these.
    with_slopes = contrast.coef_covariance[0, linear.n_levels :]
    by_slopes = linear.columns @ with_slopes - np.einsum("big,ig->bg", fit.x_mean, with_slopes)[linear.codes]
    listed, precision = weights * by_slopes**2, contrast.precision[0, 0]
    squares, shown, *counting = (
        precision * np.maximum(dot(with_slopes, matvec(products, with_slopes)) - dot(listed, term), 0)
        for products, term in zip(common.products, _terms(sandwich, weights, noise), strict=True)
    )

    sums = sandwich.sums(linear, shares)
    diagonal = sums.diagonal + divide(shown**2, common.shown_df)
    sums = replace(sums, squares=sums.squares + squares, shares=sums.shares + shown, diagonal=diagonal)
    statistics = contrast_statistics(fit, contrast, common.totals, sums, joint=False)
    if noise is None or common.pseudocount_slopes is None:
        return statistics
    variance, of_pseudocounts, share = counting
    # The others' influence makes up what these samples' lacks on each column.
    offset = dot(row[0, linear.n_levels :, None] - linear.columns.T @ influence, common.pseudocount_slopes)
    size = np.sqrt(unscaled * np.maximum(1 - shares.sum(axis=0), 0) * common.weight)  # their total influence, if alike
    third = divide((unscaled * variance) ** 2, size)
    others = OtherCounts(unscaled * variance, third, unscaled * of_pseudocounts, share, offset)
    return replace(statistics, counts=effective_counts(contrast.effect[0], influence, shares, noise, others))


def _terms(sandwich: SandwichTerms, weights: Array, noise: CountNoise | None) -> list[Array]:
    """Give what a contrast sums over the samples, each by its share of the variance."""
    if noise is None:
        return [sandwich.squares, sandwich.shares]
    counting = noise.counting_variance
    variance, share = weights * counting, counting / (counting + noise.biological_variance)
    return [sandwich.squares, sandwich.shares, variance, variance * noise.pseudocount_share, share]


def _fit_levels(linear: LinearModel, values: Array, weights: Array, common: CommonFit) -> LinearFit:
    """Give the fit of all samples, with only these levels' coefficients."""
    inverse_weight, x_mean = linear.level_means(weights)
    means = linear.value_sums(values * weights)[: linear.n_levels] * inverse_weight
    coef = np.vstack([means - np.einsum("big,ig->bg", x_mean, common.slopes), common.slopes])
    return LinearFit(coef, inverse_weight, x_mean, common.information, common.unscaled, common.rank)
