"""The variance of a comparison: how variable each gene is in the subjects that it rests on. See ``docs/methods.md``.

The measure is a sandwich with the leverage taken out (MacKinnon and White 1985), on the df of Bell and McCaffrey
(2002). An independent sample is a subject of one sample, so this one rule serves both.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, divide, take
from ..smoothing import local_weights
from .inference import Outcome, scaled_outcome
from .moderation import IMAGINARY_GENES

#: A subject with less residual df than this is fitted exactly, and says nothing about its variance.
_LEAST_DF = 1e-4
_ROUNDS = 8
#: A common factor counts by half if df × log²(factor) is this, which is two standard errors from 1.
_BEYOND_CHANCE = 8


@dataclass(frozen=True)
class Spread:
    """A gene's residuals as one comparison sees them. The strata are within subjects and between them, or just one."""

    squares: Array  # (strata, G)
    df: Array  # (strata, G)
    shares: Array  # (strata, G): of the comparison's variance
    own_variance: Array  # (G,): in the directions in which the subjects move the estimate; NaN if none shows any
    own_df: Array  # (G,)

    def on_df(self, total: Array) -> Spread:
        """Give the same sums of squares on fewer df."""
        own_df = np.minimum(self.own_df, total)
        df = self.df * divide(total, self.df.sum(axis=0))
        return replace(self, df=df, own_variance=self.own_variance * self.own_df / own_df, own_df=own_df)

    def pooled(self, factor: Array | float = 1.0) -> Array:
        """Mix the strata's variances as the comparison does, with its own directions divided by a factor."""
        own = np.minimum(self.shares * self.own_df * self.own_variance, self.squares)
        return np.sum(divide(self.shares * (self.squares - own + own / factor), self.df), axis=0)

    @property
    def pooled_df(self) -> Array:
        return np.maximum(1 / np.sum(divide(self.shares**2, self.df), axis=0), self.own_df)


def loads_of(shares: Array, df: Array) -> Array:
    """Give the weights of the subjects' squared residuals: their shares of the comparison, over their residual df."""
    return shares / np.where(df > _LEAST_DF, df, np.inf)


def own_variance(squares: Array, shares: Array, trace: Array) -> tuple[Array, Array]:
    """Give the variance and its df, from rᵀAr, tr(AM) and tr((AM)²), for the loads A and the residual projector M."""
    shown = np.where((shares > 1e-12) & (trace > 0), 1, np.nan)
    return shown * divide(squares, shares), shown * divide(shares**2, trace)


def corrected(outcome: Outcome, spread: Spread, positions: Array) -> Outcome:
    """Correct a test that pooled the variance. A gene's own counts as far as nearby genes differ beyond chance."""
    genes = np.flatnonzero(~np.isnan(outcome.statistic) & (spread.pooled() > 0))
    if not len(genes):
        return outcome
    spread, local_mean = take(spread, genes), _local_mean(positions[genes])
    expected, df = spread.pooled(_common_factor(spread, local_mean)), spread.pooled_df
    ratio, by_chance = spread.own_variance / expected, 2 * (df / spread.own_df - 1) / (df + 2)
    common = 1 + local_mean(ratio - 1)
    excess = np.maximum(local_mean((ratio / common - 1) ** 2 - by_chance), 0)
    trust = divide(excess, excess + by_chance)

    factor, more_error = np.ones(len(positions)), np.zeros(len(positions))
    factor[genes] = expected / spread.pooled() * (common + trust * (ratio - common))
    more_error[genes] = trust * by_chance / 2
    return scaled_outcome(outcome, factor, 1 / (1 / outcome.df + more_error))


def _common_factor(spread: Spread, local_mean: Callable[[Array], Array]) -> Array:
    """Find how much more variable genes are in the comparison's own directions, which inflates the pooled variance."""
    factor = np.ones(len(spread.own_df))
    for _ in range(_ROUNDS):
        factor *= 1 + local_mean(spread.own_variance / factor / spread.pooled(factor) - 1)
    evidence = np.median(spread.pooled_df - spread.own_df) * np.log(factor) ** 2
    return factor ** (evidence / (evidence + _BEYOND_CHANCE))


def _local_mean(positions: Array) -> Callable[[Array], Array]:
    """Give the function that takes a mean among each gene's neighbours, and some imaginary genes of value zero."""
    knots, weights = local_weights(positions)
    n_genes = 1 / np.sum(weights**2, axis=1, keepdims=True)
    weights = weights * n_genes / (n_genes + IMAGINARY_GENES)
    return lambda values: np.interp(positions, knots, weights @ values)
