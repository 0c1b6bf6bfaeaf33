"""The sandwich variance of a comparison, and its empirical Bayes shrinkage. See "Estimate" in ``docs/methods.md``.

A pooled variance assumes that a gene is as variable in the subjects that a comparison rests on as in the rest. The
sandwich measures that: it is cluster-robust, with the leverage taken out (CR2; MacKinnon and White 1985), on the df of
Bell and McCaffrey (2002). An independent sample is a subject of one sample, so this one rule serves both. Its sums come
from ``mixed.sandwich`` for subjects, and for samples from ``linear.contrasts``, which streams and is many times faster.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, divide, dot
from ..inference import Estimate
from ..smoothing import local_means
from ..tiles import take_genes
from .moderation import PSEUDO_GENES

#: A subject with less residual df than this is fitted exactly, and says nothing about its variance.
_LEAST_DF = 1e-4
_ROUNDS = 8
#: The common inflation counts by half if df × log²(inflation) is this, which is two standard errors from 1.
_TWO_ERRORS = 8


@dataclass(frozen=True)
class Sandwich:
    """A gene's residuals as one comparison sees them. The strata are within subjects and between them, or just one."""

    squares: Array  # (strata, G): the residual sums of squares
    df: Array  # (strata, G)
    shares: Array  # (strata, G): of the comparison's variance
    variance: Array  # (G,): the residual variance that the sandwich implies; NaN if no subject shows any
    variance_df: Array  # (G,): Bell and McCaffrey's

    def on_df(self, total: Array) -> Sandwich:
        """Give the same sums of squares on fewer df."""
        variance_df = np.minimum(self.variance_df, total)
        df = self.df * divide(total, self.df.sum(axis=0))
        return replace(self, df=df, variance=self.variance * self.variance_df / variance_df, variance_df=variance_df)

    def pooled_variance(self) -> Array:
        """Mix the strata's variances as the comparison does."""
        return dot(divide(self.shares, self.df), self.squares)

    def overlap(self) -> Array:
        """Give the part of the pooled variance that comes from the sandwich's own squares."""
        squares = np.minimum(self.shares * self.variance_df * self.variance, self.squares)
        return dot(divide(self.shares, self.df), squares)

    @property
    def pooled_df(self) -> Array:
        """Satterthwaite's df of the pooled variance."""
        return np.maximum(1 / np.sum(divide(self.shares**2, self.df), axis=0), self.variance_df)


def leverage_adjusted(shares: Array, df: Array) -> Array:
    """Give the weights of the subjects' squared residuals: their shares of the comparison, over 1 − leverage."""
    return shares / np.where(df > _LEAST_DF, df, np.inf)


def sandwich_variance(squares: Array, shares: Array, trace: Array) -> tuple[Array, Array]:
    """Give the variance and its df, from rᵀAr, tr(AM) and tr((AM)²), for those weights A and residual projector M."""
    shown = np.where((shares > 1e-12) & (trace > 0), 1, np.nan)
    return shown * divide(squares, shares), shown * divide(shares**2, trace)


def adjust_by_sandwich(estimate: Estimate, sandwich: Sandwich, abundance: Array) -> Estimate:
    """Scale an estimate that pooled the variance by its sandwich ratio: the sandwich variance over the pooled one.

    Each gene's ratio is shrunk toward the trend in abundance (empirical Bayes). Its remaining noise lowers the df.
    """
    known = ~np.isnan(estimate.effect / estimate.se + sandwich.variance) & (sandwich.pooled_variance() > 0)
    if not known.any():
        return estimate
    sandwich, trend = take_genes(sandwich, known), _trend_in(abundance[known])
    inflated, overlap, df = sandwich.pooled_variance(), sandwich.overlap(), sandwich.pooled_df
    rest = inflated - overlap
    pooled = rest + overlap / _common_inflation(sandwich, rest, overlap, trend)
    ratio, null_variance = sandwich.variance / pooled, 2 * (df / sandwich.variance_df - 1) / (df + 2)
    prior_mean = 1 + trend(ratio - 1)
    prior_variance = np.maximum(trend((ratio / prior_mean - 1) ** 2 - null_variance), 0)
    reliability = divide(prior_variance, prior_variance + null_variance)

    multiple, added_inverse_df = np.ones(len(abundance)), np.zeros(len(abundance))
    multiple[known] = pooled / inflated * (prior_mean + reliability * (ratio - prior_mean))
    added_inverse_df[known] = reliability * null_variance / 2
    return estimate.with_variance_times(multiple, 1 / (1 / estimate.df + added_inverse_df))


def _common_inflation(sandwich: Sandwich, rest: Array, overlap: Array, trend: Callable[[Array], Array]) -> Array:
    """Find the ratio that nearby genes share. Of the pooled variance, it inflates the ``overlap`` too."""
    inflation = np.ones(len(sandwich.variance))
    for _ in range(_ROUNDS):
        inflation *= 1 + trend(sandwich.variance / (rest * inflation + overlap) - 1)
    evidence = np.median(sandwich.pooled_df - sandwich.variance_df) * np.log(inflation) ** 2
    return inflation ** (evidence / (evidence + _TWO_ERRORS))


def _trend_in(abundance: Array) -> Callable[[Array], Array]:
    """Give the function that takes a mean among each gene's neighbours, and some pseudo-genes of value zero."""
    means = local_means(abundance)
    kept = means.n_genes / (means.n_genes + PSEUDO_GENES)
    return lambda values: means.between_knots(kept * (means.weights @ values))
