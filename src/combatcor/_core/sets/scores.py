"""A score for each set in each sample, and the test that follows from the scores' own. See ``docs/gene-sets.md``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array, divide, dot, slices
from ..models.inference import Outcome, outcome_of
from ..models.regression import Contrast, Regression, at_mean_weight, without_gaps
from ..smoothing import local_weights

#: No gene counts for more than this many robust SDs of the genes' t, so that a few cannot carry a set.
_MOST_SDS = 4.0
_TILE = 2**17
_QUANTILES = (np.arange(400) + 0.5) / 400


def largest_t(t: Array) -> float:
    """Give the bound on a gene's t. It follows the response, or all sets would tie where most genes pass it."""
    return _MOST_SDS * max(1.0, 1.4826 * float(np.median(np.abs(t - np.median(t)))))


def gene_factors(effect: Array, se: Array) -> Array:
    """Give what turns each gene's effect into its t, held within the bound."""
    return 1 / np.maximum(se, np.abs(effect) / largest_t(effect / se))


def set_scores(members: Any, values: Array) -> Array:
    """Give the (n, S) mean of each set's genes less that of all genes, times the root of its size."""
    beyond = np.ascontiguousarray((values - values.mean(axis=1, keepdims=True)).T)
    return np.ascontiguousarray((members @ beyond).T) / np.sqrt(np.diff(members.indptr))


def with_drawing(scores: Outcome, members: Any, t: Array, df: Array, abundance: Array) -> Outcome:
    """Add to the test of the scores the error of drawing as many genes, as abundant, from those with these t."""
    bound = largest_t(t)
    t, sizes = t.clip(-bound, bound), np.diff(members.indptr)
    t = t - t.mean()
    knots, weights = local_weights(abundance)
    nearness = np.column_stack([np.interp(abundance, knots, row) for row in np.eye(len(knots))])
    at_knots = members @ nearness  # (S, K): how many genes each set has at each

    by_chance = np.minimum(special.stdtrit(np.median(df), _QUANTILES) ** 2, bound**2).mean()
    between_genes = at_knots @ (weights @ t**2 - (weights @ t) ** 2) / sizes - by_chance
    drawing = np.maximum(between_genes, 0) * (1 - sizes / len(t))

    # The mean t drifts with abundance, as when the filter lets through weak genes that rose by chance in a shallow
    # group. What a set may gain from that counts as error. To subtract it would overshoot: effects change abundance.
    others_nearby = divide(weights @ t - members @ (weights * t).T, 1 - members @ weights.T)
    all_others = -(members @ t) / (len(t) - sizes)
    drift = np.sum(at_knots * (others_nearby - all_others[:, None]), axis=1) / np.sqrt(sizes)

    variance = scores.se**2 + drawing + drift**2
    se = np.sqrt(variance)
    return outcome_of(scores.effect, se, scores.effect / se, scores.df * (variance / scores.se**2) ** 2)


@dataclass(frozen=True)
class _Stratum:
    """Residuals of samples, or of subjects' means, with their weights and their df."""

    residuals: Array
    weights: Array
    df: Array

    @property
    def variance(self) -> Array:
        return divide(dot(self.weights * self.residuals, self.residuals), self.df * (self.df > 1e-6))


@dataclass(frozen=True)
class _Parts:
    fitted: Array  # without the subjects' own effects
    unscaled: Array  # the contrast's variance at unit variance
    strata: list[_Stratum]  # of the samples, and then of any subjects


@dataclass(frozen=True)
class Equaliser:
    """Puts genes with weights and gaps of their own under weights that all share, so that they can be added up.

    A gene keeps its fitted values, and the error that its residuals imply for the contrast. A residual counts by its
    value's weight, so a count of zero in a shallow sample adds little noise, and a missing value none.
    """

    regression: Regression
    contrast: Contrast
    #: If the regression's levels are random subjects: their variance over the residual one.
    ratio: float | None = None

    def apply(self, values: Array, weights: Array | None) -> tuple[Array, Array | None]:
        """Give complete values, and the (n,) weights that go with them. ``weights`` is (n, G), (n, 1) or None."""
        values, own = without_gaps(values, weights)
        if own.shape[1] == 1:
            return values, None if weights is None else own[:, 0]
        own = at_mean_weight(own)
        shared = divide(own.sum(axis=1), np.count_nonzero(own, axis=1))
        shared = np.where(shared > 0, shared, 1)[:, None]
        width = self.regression.columns.shape[1] + 1
        step = max(_TILE // max(len(values), width * max(width, self.regression.n_levels)), 16)
        tiles = [self._tile(values[:, genes], own[:, genes], shared) for genes in slices(values.shape[1], step)]
        return np.hstack(tiles), shared[:, 0]

    def _tile(self, values: Array, weights: Array, shared: Array) -> Array:
        own, target = self._parts(values, weights), self._parts(np.zeros_like(shared), shared)
        pairs = zip(own.strata, target.strata, strict=True)
        noise = self._summed([mine.residuals * np.sqrt(mine.weights / theirs.weights) for mine, theirs in pairs])
        inflation = own.unscaled / target.unscaled
        scaled = [
            found.residuals * np.sqrt(divide(mine.variance * inflation, found.variance))
            for mine, found in zip(own.strata, self._parts(noise, shared).strata, strict=True)
        ]
        return own.fitted + self._summed(scaled)

    def _summed(self, residuals: list[Array]) -> Array:
        return residuals[0] if self.ratio is None else residuals[0] + residuals[1][self.regression.codes]

    def _parts(self, values: Array, weights: Array) -> _Parts:
        regression = self.regression
        ratios = None if self.ratio is None else np.full((regression.n_levels, 1), self.ratio)
        fit = regression.fit(values, weights, ratios)
        fitted, unscaled = regression.fitted(fit), np.abs(fit.effect(self.contrast).unscaled[0, 0])
        df = np.count_nonzero(weights, axis=0) - fit.rank
        if ratios is None:
            df = df - np.count_nonzero(fit.inverse_weight, axis=0)
            return _Parts(fitted, unscaled, [_Stratum(values - fitted, weights, df)])
        between_weights = fit.between_weights(ratios)
        between = _Stratum(fit.levels, between_weights, fit.between_df(between_weights).sum(axis=0))
        within = _Stratum(values - fitted, weights, df - between.df)
        return _Parts(regression.columns @ fit.coef, unscaled, [within, between])
