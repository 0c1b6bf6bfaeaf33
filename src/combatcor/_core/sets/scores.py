"""A score for each set in each sample, and the test that follows from the scores' own. See ``docs/gene-sets.md``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array, divide
from ..inference import Estimate
from ..linear.model import LinearModel, Residuals, at_mean_weight
from ..mixed.design import SubjectDesign
from ..mixed.strata import SubjectFit, subject_tile_width
from ..smoothing import local_means
from ..tiles import map_genes

#: No gene counts for more than this many robust SDs of the genes' t, so that a few cannot carry a set.
_MOST_SDS = 4.0
_QUANTILES = (np.arange(400) + 0.5) / 400


def largest_t(t: Array) -> float:
    """Give the bound on a gene's t. It follows the response, or all sets would tie where most genes pass it."""
    return _MOST_SDS * max(1.0, 1.4826 * float(np.median(np.abs(t - np.median(t)))))


def gene_scales(effect: Array, se: Array) -> Array:
    """Give what turns each gene's effect into its t, held within the bound."""
    return 1 / np.maximum(se, np.abs(effect) / largest_t(effect / se))


def set_scores(members: Any, values: Array) -> Array:
    """Give the (n, S) mean of each set's genes less that of all genes, times the root of its size."""
    centred = np.ascontiguousarray((values - values.mean(axis=1, keepdims=True)).T)
    return np.ascontiguousarray((members @ centred).T) / np.sqrt(np.diff(members.indptr))


def add_sampling_variance(scores: Estimate, members: Any, t: Array, df: Array, abundance: Array) -> Estimate:
    """Add to the scores' error that of sampling as many genes, as abundant, from those with these t."""
    bound = largest_t(t)
    t, sizes = t.clip(-bound, bound), np.diff(members.indptr)
    t = t - t.mean()
    means = local_means(abundance)
    knots, weights = means.knots, means.weights
    nearness = np.column_stack([np.interp(abundance, knots, row) for row in np.eye(len(knots))])
    at_knots = members @ nearness  # (S, K): how many genes each set has at each

    null_variance = np.minimum(special.stdtrit(np.median(df), _QUANTILES) ** 2, bound**2).mean()
    between_genes = at_knots @ (weights @ t**2 - (weights @ t) ** 2) / sizes - null_variance
    sampling = np.maximum(between_genes, 0) * (1 - sizes / len(t))

    # The mean t drifts with abundance, as when the filter lets through weak genes that rose by chance in a shallow
    # group. What a set may gain from that counts as error. To subtract it would overshoot: effects change abundance.
    others_nearby = divide(weights @ t - members @ (weights * t).T, 1 - members @ weights.T)
    all_others = -(members @ t) / (len(t) - sizes)
    drift = np.sum(at_knots * (others_nearby - all_others[:, None]), axis=1) / np.sqrt(sizes)

    variance = scores.se**2 + sampling + drift**2
    return Estimate(scores.effect, np.sqrt(variance), scores.df * (variance / scores.se**2) ** 2)


@dataclass(frozen=True)
class CommonWeights:
    """Puts genes with weights and gaps of their own under weights that all share, so that they can be added up.

    A gene keeps its fitted values, and the error that its residuals imply for the contrast. A residual counts by its
    value's weight, so a count of zero in a shallow sample adds little noise, and a missing value none.
    """

    linear: LinearModel
    contrast: Array  # (1, B + p)
    #: If the model's levels are random subjects: their variance over the residual one.
    ratio: float | None = None

    def apply(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """Give complete values, and the (n,) weights that go with them, for values under (n, g) weights."""
        if weights.shape[1] == 1:
            return values, weights[:, 0]
        weights = at_mean_weight(weights)
        common = divide(weights.sum(axis=1), np.count_nonzero(weights, axis=1))
        common = np.where(common > 0, common, 1)[:, None]
        width = self.linear.tile_width if self.ratio is None else subject_tile_width(self._design)
        return map_genes(self._tile, values, weights, common, width=width), common[:, 0]

    @cached_property
    def _design(self) -> SubjectDesign:
        linear = self.linear
        return SubjectDesign.of(linear.columns, linear.codes, linear.n_levels, self.contrast[:, linear.n_levels :])

    def _tile(self, values: Array, weights: Array, common: Array) -> Array:
        fitted, unscaled, strata = self._fit(values, weights)
        _, common_unscaled, common_strata = self._fit(np.zeros_like(common), common)
        pairs = zip(strata, common_strata, strict=True)
        noise = self._summed([old.values * np.sqrt(old.weights / new.weights) for old, new in pairs])
        scaled = [
            new.values * np.sqrt(divide(_variance(old) * unscaled / common_unscaled, _variance(new)))
            for old, new in zip(strata, self._fit(noise, common)[2], strict=True)
        ]
        return fitted + self._summed(scaled)

    def _summed(self, residuals: list[Array]) -> Array:
        return residuals[0] if self.ratio is None else residuals[0] + residuals[1][self.linear.codes]

    def _fit(self, values: Array, weights: Array) -> tuple[Array, Array, list[Residuals]]:
        """Give the fitted fixed effects, the contrast's unscaled variance, and the residuals of each stratum."""
        if self.ratio is None:
            fit = self.linear.fit(values, weights)
            residuals = self.linear.residuals(fit, values, weights)
            return values - residuals.values, np.abs(fit.contrast(self.contrast).unscaled[0, 0]), [residuals]
        mixed = SubjectFit.of(self._design, values, weights, np.full((self.linear.n_levels, 1), self.ratio))
        unscaled = mixed.unscaled_variance()[0]
        return values - mixed.residuals, unscaled, [mixed.within(np.ones_like(mixed.shrinkage)), mixed.between()]


def _variance(residuals: Residuals) -> Array:
    df = residuals.df.sum(axis=0)
    return divide(residuals.squares.sum(axis=0), df * (df > 1e-6))
