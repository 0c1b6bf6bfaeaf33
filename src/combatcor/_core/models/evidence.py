"""What independent samples say about a comparison, from sums that add up over any pieces of the samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..arrays import Array, divide, dot, matmul, matvec
from .linear import PERFECT_FIT
from .regression import Contrast, Fit, Regression, WeightSums
from .sandwich import Spread, loads_of, own_variance


@dataclass(frozen=True)
class Evidence:
    """What each gene says about one comparison, before the genes share anything. NaN where it says nothing."""

    effect: Array  # of the contrast's first row
    unscaled: Array  # its variance, over the residual variance
    mean_square: Array  # the F statistic, times the residual variance
    variance: Array
    df: Array
    own_variance: Array
    own_df: Array

    @property
    def spread(self) -> Spread:
        """Independent samples have one stratum, which is all of the comparison."""
        squares, shares = self.variance * self.df, np.ones((1, len(self.df)))
        return Spread(squares[None], self.df[None], shares, self.own_variance, self.own_df)

    @classmethod
    def blank(cls, n_genes: int) -> Evidence:
        return cls(*np.full((len(fields(cls)), n_genes), np.nan))

    def put(self, genes: Array, part: Evidence) -> None:
        for field in fields(self):
            getattr(self, field.name)[genes] = getattr(part, field.name)


@dataclass(frozen=True)
class ShareSums:
    """Sums over samples for one comparison, of which sample i has the share f, and a = f / (1 − leverage)."""

    share: Array  # (g,): of f
    diagonal: Array  # (g,): of a² (1 − 2 leverage)
    weights: WeightSums  # under a·w


@dataclass(frozen=True)
class DesignSums:
    df: Array  # (g,): of 1 − leverage
    shares: list[ShareSums]


@dataclass(frozen=True)
class SquareSums:
    total: Array  # (G,): of w·y²
    pooled: Array  # (G,): of the weighted squared residuals
    own: list[Array]  # (G,): of those times a


def sum_squares(
    regression: Regression,
    fit: Fit,
    values: Array,
    weights: Array,
    contrasts: Sequence[Contrast],
    silent: Array | None = None,
) -> tuple[DesignSums, SquareSums]:
    """Reduce some of the samples of a fit. The sums of all its samples give the :func:`evidence`.

    ``silent`` flags the values that show no variance.
    """
    squares = weights * (values - regression.fitted(fit)) ** 2
    df = regression.residual_df(fit, weights)
    shares, own, showing = [], [], df if silent is None else df * ~silent
    for contrast in contrasts:
        effect = fit.effect(contrast)
        loads = loads_of(effect.shares(regression.predict(effect.levels, effect.columns), weights), showing)
        shares.append(ShareSums(dot(loads, df), dot(loads**2, 2 * df - 1), regression.weight_sums(loads * weights)))
        own.append(dot(loads, squares))
    return DesignSums(df.sum(axis=0), shares), SquareSums(dot(weights * values, values), squares.sum(axis=0), own)


def _trace(fit: Fit, sums: ShareSums) -> Array:
    """Give tr((AM)²), for the diagonal matrix A of the a and the residual projector M, without building either."""
    total, x_sum = sums.weights.by_level[:, 0], sums.weights.by_level[:, 1:]
    centred = x_sum - total[:, None] * fit.x_mean
    products = sums.weights.products - np.einsum("big,bjg->ijg", x_sum, fit.x_mean)
    products -= np.einsum("big,bjg->ijg", fit.x_mean, centred)
    mixed = dot(centred, np.einsum("ijg,bjg->big", fit.unscaled, centred))
    by_level = dot(fit.inverse_weight, total**2 * fit.inverse_weight + 2 * mixed)
    return sums.diagonal + by_level + _square_trace(fit.unscaled, products)


def _square_trace(unscaled: Array, products: Array) -> Array:
    product = matmul(unscaled, products)
    return np.einsum("ijg,jig->g", product, product)


def evidence(fit: Fit, contrasts: Sequence[Contrast], design: DesignSums, squares: SquareSums) -> list[Evidence]:
    df = design.df.round()
    varies = (df > 0) & (squares.pooled > PERFECT_FIT**2 * squares.total)
    found = []
    for contrast, shares, own in zip(contrasts, design.shares, squares.own, strict=True):
        effect, blank = fit.effect(contrast), np.where(varies, 1, np.nan)
        own, own_df = own_variance(own, shares.share, _trace(fit, shares))
        variance, blank = divide(squares.pooled, df) * blank, np.where(effect.estimable, blank, np.nan)
        mean_square = dot(effect.estimate, matvec(effect.precision, effect.estimate)) / len(effect.estimate)
        tested = effect.estimate[0] * blank, effect.unscaled[0, 0] * blank, mean_square * blank
        found.append(Evidence(*tested, variance, df * blank, own * blank, own_df * blank))
    return found
