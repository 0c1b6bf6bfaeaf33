"""Weighted least squares of many genes, with each sample's residual, leverage and influence.

One factor is taken out by centring, so that its levels cost no columns. As everywhere, the last axis runs over the G
genes. Where it is written g, it has length 1 if they all share their weights. A missing value has the weight zero.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from ..arrays import RANK_TOLERANCE, Array, divide, dot, matvec, sweep_inverse

#: Up to this many rows, a dense matrix multiplies faster than a sparse one.
_DENSE_ROWS = 32


@dataclass(frozen=True)
class Contrast:
    """q weighted sums of a regression's coefficients."""

    levels: Array  # (q, B)
    columns: Array  # (q, p)


@dataclass(frozen=True)
class WeightSums:
    """Sums over samples that need the weights alone. Those of two sets of samples add up."""

    by_level: Array  # (B, 1 + p, g): of w and of w·x
    products: Array  # (p, p, g): of w·x·xᵀ


@dataclass(frozen=True)
class ValueSums:
    by_level: Array  # (B, G): of w·y
    products: Array  # (p, G): of w·x·y


@dataclass(frozen=True)
class Regression:
    """The samples' (n,) levels of the absorbed factor, and their (n, p) columns, which are about 1 in size."""

    codes: Array
    n_levels: int
    columns: Array

    def take(self, rows: slice | Array) -> Regression:
        return replace(self, codes=self.codes[rows], columns=self.columns[rows])

    def _by_level(self, terms: Array) -> Any:
        """Give the (B·k, n) matrix that sums each of k terms within each level."""
        n_samples, n_terms = terms.shape
        rows = self.codes[:, None] * n_terms + np.arange(n_terms)
        starts = np.arange(n_samples + 1) * n_terms
        matrix = sparse.csc_array((terms.ravel(), rows.ravel(), starts), (self.n_levels * n_terms, n_samples))
        return matrix.toarray() if matrix.shape[0] <= _DENSE_ROWS else matrix

    @cached_property
    def _members(self) -> Any:
        return self._by_level(np.ones((len(self.codes), 1)))

    @cached_property
    def _terms(self) -> Any:
        return self._by_level(np.column_stack([np.ones(len(self.codes)), self.columns]))

    @cached_property
    def _narrow_design(self) -> Array | None:
        """The (n, B + p) design itself, where it is narrow enough to multiply by."""
        if self.n_levels > _DENSE_ROWS:
            return None
        return np.column_stack([self._members.T, self.columns])

    def weight_sums(self, weights: Array) -> WeightSums:
        n_columns, n_designs = self.columns.shape[1], weights.shape[1]
        products = np.empty((n_columns, n_columns, n_designs))
        for i, column in enumerate(self.columns.T):
            products[i, i:] = products[i:, i] = (self.columns[:, i:].T * column) @ weights
        return WeightSums((self._terms @ weights).reshape(self.n_levels, n_columns + 1, n_designs), products)

    def value_sums(self, values: Array, weights: Array) -> ValueSums:
        weighted = values * weights
        if self._narrow_design is not None:
            sums = self._narrow_design.T @ weighted
            return ValueSums(sums[: self.n_levels], sums[self.n_levels :])
        return ValueSums(self._members @ weighted, self.columns.T @ weighted)

    def fit(self, values: Array, weights: Array, ratios: Array | None = None) -> Fit:
        return solve(self.weight_sums(weights), self.value_sums(values, weights), ratios)

    def predict(self, levels: Array, columns: Array) -> Array:
        """Give the (..., n, G) values of (..., B, G) coefficients of the levels and (..., p, G) of the columns."""
        if self._narrow_design is not None:
            return self._narrow_design @ np.concatenate([levels, columns], axis=-2)
        predicted = levels.take(self.codes, axis=-2)
        if self.columns.shape[1]:
            predicted += self.columns @ columns
        return predicted

    def fitted(self, fit: Fit) -> Array:
        return self.predict(fit.levels, fit.coef)

    def leverage(self, fit: Fit, weights: Array) -> Array:
        pulled = np.einsum("ijg,bjg->big", fit.unscaled, fit.x_mean)
        by_level = np.concatenate([(fit.inverse_weight + dot(fit.x_mean, pulled))[:, None], -2 * pulled], axis=1)
        variance = self._terms.T @ by_level.reshape(-1, by_level.shape[-1])
        for column, row in zip(self.columns.T, fit.unscaled, strict=True):
            variance += np.dot(self.columns * column[:, None], row)
        return variance * weights

    def residual_df(self, fit: Fit, weights: Array) -> Array:
        """Give each value's share of the residual df: one less its leverage, or zero if it is missing."""
        return np.where(weights > 0, 1 - self.leverage(fit, weights), 0)


@dataclass(frozen=True)
class Effect:
    """A contrast's estimate, and the change of the coefficients that goes with a change of it."""

    estimate: Array  # (q, G)
    unscaled: Array  # (q, q, g): its covariance at unit variance
    precision: Array  # (q, q, g): the inverse of that, or zero where the gene cannot estimate the contrast
    estimable: Array  # (g,)
    levels: Array  # (q, B, g): the coefficients' covariance with the estimate
    columns: Array  # (q, p, g)

    def shares(self, influence: Array, weights: Array) -> Array:
        """Give the (m, g) shares of the estimate's variance, from (q, m, g) covariances of fitted values with it."""
        if len(influence) == 1:
            return weights * influence[0] ** 2 * self.precision[0, 0]
        whitened = (self.precision.transpose(2, 0, 1) @ influence.transpose(2, 0, 1)).transpose(1, 2, 0)
        return weights * np.einsum("qmg,qmg->mg", influence, whitened) / len(influence)


@dataclass(frozen=True)
class Fit:
    levels: Array  # (B, G): the levels' coefficients
    coef: Array  # (p, G): the columns'
    inverse_weight: Array  # (B, g): zero for a level without values
    x_mean: Array  # (B, p, g)
    information: Array  # (p, p, g)
    unscaled: Array  # (p, p, g): its inverse, without the columns that are aliased
    rank: Array  # (g,): of the columns

    def take(self, genes: slice | Array) -> Self:
        shared = self.rank.shape != self.coef.shape[1:]
        names = ["levels", "coef"] if shared else [field.name for field in fields(self)]
        return replace(self, **{name: getattr(self, name)[..., genes] for name in names})

    def estimate(self, contrast: Contrast) -> Array:
        return np.dot(contrast.levels, self.levels) + np.dot(contrast.columns, self.coef)

    def effect(self, contrast: Contrast) -> Effect:
        centred = contrast.columns[..., None] - np.einsum("qb,big->qig", contrast.levels, self.x_mean)
        columns = np.einsum("ijg,qjg->qig", self.unscaled, centred)
        levels = contrast.levels[..., None] * self.inverse_weight - np.einsum("big,qig->qbg", self.x_mean, columns)
        unscaled = contrast.levels @ levels + np.einsum("ri,qig->qrg", contrast.columns, columns)
        estimable = np.count_nonzero(self.inverse_weight[contrast.levels.any(axis=0)] == 0, axis=0) == 0
        if (self.rank < len(self.coef)).any():
            gap = centred - np.einsum("ijg,qjg->qig", self.information, columns)
            size = max(np.abs(contrast.columns).max(), np.abs(contrast.levels).max())
            estimable &= np.abs(gap).max(axis=(0, 1)) <= 1e-6 * size
        precision = sweep_inverse(unscaled)[0] * estimable
        return Effect(self.estimate(contrast), unscaled, precision, estimable, levels, columns)

    def under_null(self, contrast: Contrast) -> tuple[Array, Array]:
        """Give the coefficients of the levels and of the columns that fit best if the contrast is zero."""
        effect = self.effect(contrast)
        pull = matvec(effect.precision, effect.estimate)
        of_levels, of_columns = (np.einsum("qig,qg->ig", part, pull) for part in (effect.levels, effect.columns))
        return self.levels - of_levels, self.coef - of_columns

    def between_weights(self, ratios: Array) -> Array:
        """Give the (B, g) weights of the levels' means, where a level's effect is random with these variances."""
        return divide(1.0 * (self.inverse_weight > 0), self.inverse_weight + ratios)

    def between_df(self, weights: Array) -> Array:
        """Give each level's share of the residual df between levels, under those weights."""
        leverage = weights * dot(self.x_mean, np.einsum("ijg,bjg->big", self.unscaled, self.x_mean))
        return np.where(weights > 0, 1 - leverage, 0)


def solve(weights: WeightSums, values: ValueSums, ratios: Array | None = None) -> Fit:
    """Solve the normal equations.

    With (B, g) ``ratios`` the levels are random, with those variances, and the columns must hold the intercept.
    ``Fit.levels`` are then the levels' mean residuals.
    """
    total, x_sum = weights.by_level[:, 0], weights.by_level[:, 1:]
    inverse_weight = divide(np.ones(1), total)
    x_mean = x_sum * inverse_weight[:, None]
    taken = x_mean if ratios is None else x_mean * (1 - 1 / (1 + ratios * total))[:, None]
    information = weights.products - np.einsum("big,bjg->ijg", taken, x_sum)
    unscaled, kept = sweep_inverse(information, RANK_TOLERANCE * total.sum(axis=0))
    coef = matvec(unscaled, values.products - np.einsum("big,bg->ig", taken, values.by_level))
    levels = values.by_level * inverse_weight - np.einsum("big,ig->bg", x_mean, coef)
    return Fit(levels, coef, inverse_weight, x_mean, information, unscaled, kept.sum(axis=0))


def without_gaps(values: Array, weights: Array | None) -> tuple[Array, Array]:
    """Turn NaN into a zero of weight zero. ``weights`` is (n, G), (n, 1) or None."""
    weights, missing = np.ones((len(values), 1)) if weights is None else weights, np.isnan(values)
    return (np.where(missing, 0, values), np.where(missing, 0, weights)) if missing.any() else (values, weights)


def at_mean_weight(weights: Array) -> Array:
    """Scale each gene's weights so that those of its values average 1."""
    return divide(weights, divide(weights.sum(axis=0), np.count_nonzero(weights, axis=0)))
