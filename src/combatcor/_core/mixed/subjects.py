"""Least squares with random subjects of known variance, with each sample's and each subject's residual and leverage.

Every column of the design costs a row and a column of a matrix per gene. So those arrays have the genes on their first
axis, of length g = 1 if all share their weights, and are whitened once: leverages and traces are then sums of squares.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import RANK_TOLERANCE, Array, divide, matvec
from ..models.regression import Regression
from .model import indicators
from .roots import inverse_root


@dataclass(frozen=True)
class Stratum:
    """The residuals of the samples, or those of the subjects."""

    squares: Array  # (units, G): weighted
    df: Array  # (units, g): one less the leverage, or zero without a value


@dataclass(frozen=True)
class SubjectFit:
    regression: Regression  # its levels are the subjects, and its columns hold the intercept
    weights: Array  # (n, g)
    inverse_weight: Array  # (S, g): zero for a subject without values
    between_weights: Array  # (S, g): of the subjects' means
    own: Array  # (S, g): the part of a subject's mean residual that is the subject's
    root: Array  # (g, p, p): rootᵀ root is the coefficients' covariance at unit variance
    means: Array  # (g, p, S): the subjects' means of the columns, whitened
    residuals: Array  # (n, G): from the fixed effects
    mean_residuals: Array  # (S, G)

    @classmethod
    def of(cls, regression: Regression, values: Array, weights: Array, ratios: Array) -> SubjectFit:
        """Fit an (n, G) block without NaN, with (S, 1) ``ratios`` of each subject's variance to the residual one."""
        codes, columns = regression.codes, regression.columns
        total, x_sum, products = column_sums(regression, weights)
        inverse_weight = divide(np.ones(1), total)
        between_weights = total / (1 + ratios * total)
        own = ratios * between_weights
        information = products - (x_sum * (own * inverse_weight).T[:, None]) @ x_sum.mT
        root = inverse_root(information, RANK_TOLERANCE * total.sum(axis=0))
        means = root @ x_sum
        means *= inverse_weight.T[:, None]

        members = indicators(codes, regression.n_levels)
        taken = own * inverse_weight * (members @ (weights * values))
        whitened = matvec(root.transpose(1, 2, 0), columns.T @ (weights * (values - taken[codes])))
        residuals = values - columns @ matvec(root.T, whitened)
        mean_residuals = inverse_weight * (members @ (weights * residuals))
        return cls(regression, weights, inverse_weight, between_weights, own, root, means, residuals, mean_residuals)

    def of_samples(self, share: Array) -> Stratum:
        """Give the samples' residuals, once this (S, g) share of each subject's mean residual is taken out."""
        codes, columns = self.regression.codes, self.regression.columns
        squares = self.weights * (self.residuals - (share * self.mean_residuals)[codes]) ** 2
        centred = (self.root.reshape(-1, columns.shape[1]) @ columns.T).reshape(len(self.root), -1, len(columns))
        centred -= (self.means * share.T[:, None]).take(codes, axis=2)
        leverage = self.weights * ((share * self.inverse_weight)[codes] + _column_squares(centred))
        return Stratum(squares, np.where(self.weights > 0, 1 - leverage, 0))

    def between(self) -> Stratum:
        weights = self.between_weights
        leverage = weights * _column_squares(self.means)
        return Stratum(weights * self.mean_residuals**2, np.where(weights > 0, 1 - leverage, 0))


def column_sums(regression: Regression, weights: Array) -> tuple[Array, Array, Array]:
    """Give the subjects' (S, g) total weights and (g, p, S) sums of the columns, and the (g, p, p) products."""
    sums = regression.weight_sums(weights)
    return sums.by_level[:, 0], np.ascontiguousarray(sums.by_level[:, 1:].T), np.ascontiguousarray(sums.products.T)


def _column_squares(whitened: Array) -> Array:
    return np.einsum("gpn,gpn->gn", whitened, whitened).T


def genes_at_once(regression: Regression) -> int:
    """Give a number of genes with weights of their own whose working arrays stay small."""
    n_samples, n_columns = regression.columns.shape
    return max(min(2**16 // n_samples, 2**18 // (n_samples * n_columns)), 16)
