"""The linear model, and weighted least squares of many genes under it.

One factor is absorbed: its levels are taken out by centring, so that they cost no columns. The coefficients are those
of its B levels and then those of the p columns, and a contrast is a (q, B + p) matrix over them. A missing value has
the weight zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import RANK_TOLERANCE, Array, divide, dot, matvec, sweep_inverse
from ..tiles import TILE

#: Up to this many rows, a dense matrix multiplies faster than a sparse one.
_DENSE_ROWS = 32


@dataclass(frozen=True)
class LinearModel:
    """The samples' (n,) codes of the absorbed factor, and their (n, p) columns. The levels hold the intercept.

    Its cached properties are only other arrangements of those two, for speed.
    """

    codes: Array
    n_levels: int
    columns: Array
    x_scale: Array  # (p,): the columns' mean squares in the whole design, the yardstick for aliasing

    @classmethod
    def of(cls, codes: Array, n_levels: int, columns: Array) -> LinearModel:
        x_scale = np.mean(columns**2, axis=0)
        return cls(codes, n_levels, columns, np.where(x_scale > 0, x_scale, 1.0))

    def take(self, rows: slice | Array) -> LinearModel:
        if isinstance(rows, slice) and rows == slice(0, len(self.codes)):
            return self
        return replace(self, codes=self.codes[rows], columns=self.columns[rows])

    def take_levels(self, levels: Array) -> tuple[LinearModel, Array]:
        """Give the model of some levels alone, and the positions of their samples."""
        rows = np.concatenate([self.level_rows[level] for level in levels])
        codes = np.repeat(np.arange(len(levels)), self.sizes[levels])
        return LinearModel(codes, len(levels), self.columns[rows], self.x_scale), rows

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes, minlength=self.n_levels)

    @property
    def tile_width(self) -> int:
        """A number of genes with weights of their own whose arrays stay in the cache, yet keep the threads busy."""
        width = self.columns.shape[1] + 1
        return max(2 * TILE // max(len(self.codes), width * max(width, self.n_levels) // 8), 32 if width < 8 else 16)

    def matrix(self) -> Array:
        """Give the (n, B + p) design matrix itself: the levels' indicators, then the columns."""
        return np.column_stack([self.codes[:, None] == np.arange(self.n_levels), self.columns.astype(np.float64)])

    def fit(self, values: Array, weights: Array) -> LinearFit:
        """Fit (n, G) values under (n, g) weights. For this, the columns must be about 1 in size."""
        return solve_weighted(self.weight_sums(weights), self.value_sums(values * weights))

    def predict(self, coef: Array) -> Array:
        """Give the (..., n, G) fitted values of (..., B + p, G) coefficients."""
        if self._narrow_matrix is not None:
            return self._narrow_matrix @ coef
        predicted = coef[..., : self.n_levels, :].take(self.codes, axis=-2)
        if self.columns.shape[1]:
            predicted += self.columns @ coef[..., self.n_levels :, :]
        return predicted

    def leverage(self, fit: LinearFit, weights: Array) -> Array:
        """Give the (n, g) diagonal of the hat matrix."""
        solved = np.einsum("ijg,bjg->big", fit.unscaled, fit.x_mean)
        by_level = np.concatenate([(fit.inverse_weight + dot(fit.x_mean, solved))[:, None], -2 * solved], axis=1)
        by_level = by_level.reshape(len(solved) * by_level.shape[1], -1)
        if self._narrow_terms is not None:
            variance = self._narrow_terms.T @ np.vstack([by_level, *fit.unscaled])
        else:
            variance = self._terms_by_level.T @ by_level
            for column, row in zip(self.columns.T, fit.unscaled, strict=True):
                variance += np.dot(self.columns * column[:, None], row)
        variance *= weights
        return variance

    def residuals(self, fit: LinearFit, values: Array, weights: Array) -> Residuals:
        leverage, fitted = self.leverage(fit, weights), self.predict(fit.coef)
        df = np.subtract(weights > 0, leverage, out=leverage)
        return Residuals(np.subtract(values, fitted, out=fitted), weights, df)

    def weight_sums(self, weights: Array) -> WeightSums:
        n_columns, n_designs = self.columns.shape[1], weights.shape[1]
        if self._narrow_terms is not None:
            by_level, products = np.split(self._narrow_terms @ weights, [self.n_levels * (n_columns + 1)])
            shape = n_columns, n_columns, n_designs
            return WeightSums(by_level.reshape(self.n_levels, n_columns + 1, n_designs), products.reshape(shape))
        products = np.empty((n_columns, n_columns, n_designs))
        for i, column in enumerate(self.columns.T):
            products[i, i:] = products[i:, i] = (self.columns[:, i:].T * column) @ weights
        return WeightSums((self._terms_by_level @ weights).reshape(self.n_levels, n_columns + 1, n_designs), products)

    def level_means(self, weights: Array) -> tuple[Array, Array]:
        """Give the inverse of each level's (B, g) weight, and its columns' (B, p, g) means."""
        sums = (self._terms_by_level @ weights).reshape(self.n_levels, -1, weights.shape[1])
        inverse_weight = divide(np.ones(1), sums[:, 0])
        return inverse_weight, sums[:, 1:] * inverse_weight[:, None]

    def value_sums(self, weighted: Array) -> Array:
        """Give the (B + p, G) sums XᵀWy, from Wy."""
        if self._narrow_matrix is not None:
            return self._narrow_matrix.T @ weighted
        return np.vstack([self._members @ weighted, self.columns.T @ weighted])

    @cached_property
    def level_rows(self) -> list[Array]:
        """The positions of each level's samples."""
        return np.split(np.argsort(self.codes, kind="stable"), np.cumsum(self.sizes)[:-1])

    @cached_property
    def _members(self) -> Any:
        return self._sum_by_level(np.ones((len(self.codes), 1)))

    @cached_property
    def _terms_by_level(self) -> Any:
        return self._sum_by_level(np.column_stack([np.ones(len(self.codes)), self.columns]))

    @cached_property
    def _narrow_terms(self) -> Array | None:
        """If they are few, the rows of ``_terms_by_level`` and then each product of two columns."""
        n_samples, n_columns = self.columns.shape
        if self.n_levels * (n_columns + 1) > _DENSE_ROWS or n_columns**2 > _DENSE_ROWS:
            return None
        products = self.columns.T[:, None] * self.columns.T
        return np.vstack([self._terms_by_level, products.reshape(n_columns**2, n_samples)])

    @cached_property
    def _narrow_matrix(self) -> Array | None:
        return None if self.n_levels > _DENSE_ROWS else np.column_stack([self._members.T, self.columns])

    def _sum_by_level(self, terms: Array) -> Any:
        """Give the (B·k, n) matrix that sums each of k terms within each level."""
        n_samples, n_terms = terms.shape
        rows, shape = self.codes[:, None] * n_terms + np.arange(n_terms), (self.n_levels * n_terms, n_samples)
        if shape[0] > _DENSE_ROWS:
            return sparse.csc_array((terms.ravel(), rows.ravel(), np.arange(n_samples + 1) * n_terms), shape)
        matrix = np.zeros(shape)
        matrix[rows, np.arange(n_samples)[:, None]] = terms
        return matrix


@dataclass(frozen=True)
class WeightSums:
    """The parts of XᵀWX. Those of two sets of samples add up."""

    by_level: Array  # (B, 1 + p, g): of w and of w·x
    products: Array  # (p, p, g): of w·x·xᵀ

    def centred(self) -> tuple[Array, Array, Array]:
        """Give each level's (B, g) weight, its columns' (B, p, g) means, and their products within the levels."""
        total, x_sum = self.by_level[:, 0], self.by_level[:, 1:]
        x_mean = x_sum * divide(np.ones(1), total)[:, None]
        return total, x_mean, self.products - np.einsum("big,bjg->ijg", x_mean, x_sum)


@dataclass(frozen=True)
class Residuals:
    """The residuals of one stratum: of the samples, or of the subjects' means."""

    values: Array  # (units, G)
    weights: Array  # (units, g)
    df: Array  # (units, g): one less the leverage, or zero without a value

    @property
    def squares(self) -> Array:
        return self.weights * self.values**2


@dataclass(frozen=True)
class Contrast:
    """The q rows of a contrast, as a fit estimates them. Covariances are unscaled: at a residual variance of 1."""

    effect: Array  # (q, G)
    unscaled: Array  # (q, q, g): its covariance
    precision: Array  # (q, q, g): the inverse of that, or zero where the gene cannot estimate the contrast
    estimable: Array  # (g,)
    coef_covariance: Array  # (q, B + p, g): with the coefficients. Weights × its `predict` are each sample's influence.


@dataclass(frozen=True)
class LinearFit:
    coef: Array  # (B + p, G)
    inverse_weight: Array  # (B, g): of each level; zero for one without values
    x_mean: Array  # (B, p, g): the columns' weighted means in each level
    information: Array  # (p, p, g): of the centred columns
    unscaled: Array  # (p, p, g): its inverse, without the columns that are aliased
    rank: Array  # (g,): of the columns

    def centred_products(self, sums: WeightSums) -> Array:
        """Give the (p, p, g) products of the columns under other weights, about this fit's means of them."""
        total, x_sum = sums.by_level[:, :1], sums.by_level[:, 1:]
        half = np.einsum("big,bjg->ijg", x_sum - total / 2 * self.x_mean, self.x_mean)
        return sums.products - half - half.swapaxes(0, 1)

    def contrast(self, rows: Array) -> Contrast:
        n_levels = len(self.x_mean)
        on_levels, on_columns = map(np.ascontiguousarray, np.hsplit(rows, [n_levels]))
        centred = on_columns[..., None] - np.einsum("qb,big->qig", on_levels, self.x_mean)
        columns = np.einsum("ijg,qjg->qig", self.unscaled, centred)
        levels = on_levels[..., None] * self.inverse_weight - np.einsum("big,qig->qbg", self.x_mean, columns)
        unscaled = on_levels @ levels + np.einsum("ri,qig->qrg", on_columns, columns)
        estimable = np.count_nonzero(self.inverse_weight[on_levels.any(axis=0)] == 0, axis=0) == 0
        if (self.rank < on_columns.shape[1]).any():
            gap = centred - np.einsum("ijg,qjg->qig", self.information, columns)
            estimable &= np.abs(gap).max(axis=(0, 1)) <= 1e-6 * np.abs(rows).max()
        effect = np.dot(on_levels, self.coef[:n_levels]) + np.dot(on_columns, self.coef[n_levels:])
        precision = sweep_inverse(unscaled)[0] * estimable
        return Contrast(effect, unscaled, precision, estimable, np.concatenate([levels, columns], axis=1))


def solve_weighted(weights: WeightSums, value_sums: Array) -> LinearFit:
    """Solve the normal equations: first for the columns, centred within the levels, and then for the levels."""
    total, x_mean, information = weights.centred()
    by_level, by_column, inverse_weight = value_sums[: len(total)], value_sums[len(total) :], divide(np.ones(1), total)
    unscaled, kept = sweep_inverse(information, RANK_TOLERANCE * total.sum(axis=0))
    slopes = matvec(unscaled, by_column - np.einsum("big,bg->ig", x_mean, by_level))
    levels = by_level * inverse_weight - np.einsum("big,ig->bg", x_mean, slopes)
    return LinearFit(np.vstack([levels, slopes]), inverse_weight, x_mean, information, unscaled, kept.sum(axis=0))


def zero_missing(values: Array, weights: Array | None) -> tuple[Array, Array]:
    """Turn NaN into a zero of weight zero. ``weights`` is (n, G), (n, 1) or None."""
    weights, missing = np.ones((len(values), 1)) if weights is None else weights, np.isnan(values)
    return (np.where(missing, 0, values), np.where(missing, 0, weights)) if missing.any() else (values, weights)


def at_mean_weight(weights: Array) -> Array:
    """Scale each gene's weights so that those of its values average 1."""
    return divide(weights, divide(weights.sum(axis=0), np.count_nonzero(weights, axis=0)))
