"""Each contrast of independent samples: its effect, its unscaled variance and its sandwich.

All come from sums that add up over any pieces of the samples, so that a matrix on disk need never be whole in memory.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import ZERO_RESIDUALS, Array, divide, dot, matmul, matvec, typical_variance
from ..counts.likelihood import EffectiveCounts, effective_counts
from ..counts.lognormal import CountNoise
from ..tiles import TILE
from ..variance.sandwich import Sandwich, leverage_adjusted, sandwich_variance
from .model import Contrast, LinearFit, LinearModel, Residuals, WeightSums


@dataclass(frozen=True)
class ContrastStatistics:
    """One contrast of each gene alone, before the genes share anything. NaN where a gene cannot estimate it."""

    effect: Array  # for a joint test, the size that gives its mean square
    unscaled: Array  # the effect's variance over the residual variance; for a joint test, that of a typical row
    sandwich: Sandwich
    counts: EffectiveCounts | None = None

    @property
    def residual_ss_and_df(self) -> tuple[Array, Array]:
        """The same in all contrasts, and known for a gene that cannot estimate this one too."""
        return self.sandwich.squares[0], self.sandwich.df[0]

    @classmethod
    def blank(cls, n_genes: int) -> ContrastStatistics:
        effect, unscaled, *sandwich = np.full((4, n_genes), np.nan)
        squares, df, shares = np.full((3, 1, n_genes), np.nan)
        return cls(effect, unscaled, Sandwich(squares, df, shares, *sandwich))


@dataclass(frozen=True)
class SandwichSums:
    """Sums for one contrast. A sample with the share f of its variance, and the leverage h, counts by a = f/(1 − h)."""

    squares: Array  # (G,): of a times the weighted squared residuals
    shares: Array  # (g,): of f
    diagonal: Array  # (g,): of a²(1 − 2h)
    weights: WeightSums  # under the weights a·w


@dataclass(frozen=True)
class ResidualSums:
    total: Array  # (G,): of w·y²
    squares: Array  # (G,): of the weighted squared residuals
    df: Array  # (g,): of 1 − h


def contrast_tile_width(contrasts: Sequence[Array], n_samples: int, widest: int) -> int:
    """Narrow a tile of genes with weights of their own: each row of a contrast takes an (n, G) array."""
    n_rows = max(map(len, contrasts), default=1)
    return min(widest, max(8 * TILE // (n_rows * n_samples), 16))


@dataclass(frozen=True)
class SandwichTerms:
    """Each sample's terms of the :class:`SandwichSums`, at a share of 1. All contrasts of a fit use the same."""

    squares: Array
    shares: Array
    diagonal: Array
    weights: Array

    @classmethod
    def of(cls, residuals: Residuals, squares: Array, noise: CountNoise | None = None) -> SandwichTerms:
        df = residuals.df  # a group of zeros shows no variance
        a = leverage_adjusted(np.ones(1), df * ~noise.in_zero_group if noise and noise.in_zero_group.any() else df)
        shares = a * df
        diagonal = shares - a  # a²(2 df − 1)
        diagonal += shares
        diagonal *= a
        return cls(a * squares, shares, diagonal, a * residuals.weights)

    def sums(self, linear: LinearModel, shares: Array) -> SandwichSums:
        squares, diagonal = dot(shares, self.squares), dot(shares * shares, self.diagonal)
        return SandwichSums(squares, dot(shares, self.shares), diagonal, linear.weight_sums(shares * self.weights))


def compare_counts(
    linear: LinearModel, contrasts: Sequence[Array], values: Array, weights: Array, noise: CountNoise, *, joint: bool
) -> list[ContrastStatistics]:
    """Fit a tile of the count model's working values. Give each contrast's effective counts too."""
    fit = linear.fit(values, weights)
    residuals, statistics = linear.residuals(fit, values, weights), []
    squares = residuals.squares
    totals, terms = residual_sums(values, residuals, squares), SandwichTerms.of(residuals, squares, noise)
    for contrast in map(fit.contrast, contrasts):
        if joint:  # the counts are of the combination of its rows that departs most from zero
            combination = matvec(contrast.precision, contrast.effect)
            effect = dot(combination, contrast.effect)  # which is its unscaled variance too
            covariance = np.einsum("qig,qg->ig", contrast.coef_covariance, combination)
            influence, shares = influences(linear, covariance, effect, weights)
            sums = terms.sums(linear, variance_shares(linear, contrast, weights))
        else:
            effect = contrast.effect[0]
            influence, shares = influences(linear, contrast.coef_covariance[0], contrast.unscaled[0, 0], weights)
            sums = terms.sums(linear, shares)
        counts = effective_counts(effect, influence, shares, noise)
        statistics.append(replace(contrast_statistics(fit, contrast, totals, sums, joint=joint), counts=counts))
    return statistics


def influences(linear: LinearModel, coef_covariance: Array, unscaled: Array, weights: Array) -> tuple[Array, Array]:
    """Give each sample's (n, g) weight in one effect, and its share of that effect's ``unscaled`` variance."""
    shares = linear.predict(coef_covariance)
    influence = weights * shares
    shares *= influence
    shares *= divide(np.ones(1), unscaled)
    return influence, shares


def sum_residuals(
    linear: LinearModel, fit: LinearFit, contrasts: Sequence[Array], values: Array, weights: Array
) -> tuple[ResidualSums, list[SandwichSums]]:
    """Sum over some of the samples of a fit of logs."""
    residuals = linear.residuals(fit, values, weights)
    squares = residuals.squares
    terms = SandwichTerms.of(residuals, squares)
    sums = [terms.sums(linear, variance_shares(linear, fit.contrast(rows), weights)) for rows in contrasts]
    return residual_sums(values, residuals, squares), sums


def contrast_statistics(
    fit: LinearFit, contrast: Contrast, totals: ResidualSums, sums: SandwichSums, *, joint: bool
) -> ContrastStatistics:
    """Finish, from the sums over all the samples."""
    df = totals.df.round()
    varies = np.where((df > 0) & (totals.squares > ZERO_RESIDUALS * totals.total), 1, np.nan)
    blank = np.where(contrast.estimable, varies, np.nan)
    variance, variance_df = sandwich_variance(sums.squares * blank, sums.shares * blank, _trace(fit, sums))
    # Independent samples are one stratum, which has all of the contrast's variance.
    sandwich = Sandwich((totals.squares * varies)[None], (df * varies)[None], blank[None], variance, variance_df)
    if not joint:
        return ContrastStatistics(contrast.effect[0] * blank, contrast.unscaled[0, 0] * blank, sandwich)
    wald = np.maximum(dot(contrast.effect, matvec(contrast.precision, contrast.effect)), 0)
    unscaled = typical_variance(contrast.unscaled.T) * blank
    return ContrastStatistics(np.sqrt(wald / len(contrast.effect) * unscaled), unscaled, sandwich)


def residual_sums(values: Array, residuals: Residuals, squares: Array) -> ResidualSums:
    return ResidualSums(dot(residuals.weights * values, values), squares.sum(axis=0), residuals.df.sum(axis=0))


def variance_shares(linear: LinearModel, contrast: Contrast, weights: Array) -> Array:
    """Give each sample's (n, g) share of a contrast's variance. For several rows, it is their mean once whitened."""
    covariance = linear.predict(contrast.coef_covariance)  # of the effect with each fitted value
    if len(covariance) == 1:
        return weights * covariance[0] ** 2 * contrast.precision[0, 0]
    whitened = (contrast.precision.transpose(2, 0, 1) @ covariance.transpose(2, 0, 1)).transpose(1, 2, 0)
    return weights * np.einsum("qmg,qmg->mg", covariance, whitened) / len(covariance)


def _trace(fit: LinearFit, sums: SandwichSums) -> Array:
    """Give tr((AM)²), for the diagonal matrix A of the a and the residual projector M, without building either."""
    total, x_sum = sums.weights.by_level[:, 0], sums.weights.by_level[:, 1:]
    centred = x_sum - total[:, None] * fit.x_mean
    products = matmul(fit.unscaled, fit.centred_products(sums.weights))
    mixed = dot(centred, np.einsum("ijg,bjg->big", fit.unscaled, centred))
    by_level = dot(fit.inverse_weight, total**2 * fit.inverse_weight + 2 * mixed)
    return sums.diagonal + by_level + np.einsum("ijg,jig->g", products, products)
