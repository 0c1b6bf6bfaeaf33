"""Least squares with random subjects of known variance, with each sample's and each subject's residual and leverage.

Every column of the design costs a row and a column of a matrix per gene. So those arrays have the genes on their first
axis, of length g = 1 if all share their weights, and are whitened once: leverages and traces are then sums of squares.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import RANK_TOLERANCE, Array, divide, indicators, matvec
from ..linear.model import LinearModel, Residuals
from .roots import inverse_root


@dataclass(frozen=True)
class SubjectFit:
    linear: LinearModel  # its levels are the subjects, and its columns hold the intercept
    weights: Array  # (n, g)
    inverse_weight: Array  # (S, g): zero for a subject without values
    between_weights: Array  # (S, g): of the subjects' means
    shrinkage: Array  # (S, g): a subject's predicted effect (BLUP), as a share of its mean residual
    root: Array  # (g, p, p): rootᵀ root is the coefficients' covariance at unit variance
    means: Array  # (g, p, S): the subjects' means of the columns, whitened
    residuals: Array  # (n, G): from the fixed effects
    mean_residuals: Array  # (S, G)

    @classmethod
    def of(cls, linear: LinearModel, values: Array, weights: Array, ratios: Array) -> SubjectFit:
        """Fit an (n, G) block without NaN, with (S, 1) ``ratios`` of each subject's variance to the residual one."""
        codes, columns = linear.codes, linear.columns
        total, x_sum, products = column_sums(linear, weights)
        inverse_weight = divide(np.ones(1), total)
        between_weights = total / (1 + ratios * total)
        shrinkage = ratios * between_weights
        information = products - (x_sum * (shrinkage * inverse_weight).T[:, None]) @ x_sum.mT
        root = inverse_root(information, RANK_TOLERANCE * total.sum(axis=0))
        means = root @ x_sum
        means *= inverse_weight.T[:, None]

        members = indicators(codes, linear.n_levels)
        taken = shrinkage * inverse_weight * (members @ (weights * values))
        whitened = matvec(root.transpose(1, 2, 0), columns.T @ (weights * (values - taken[codes])))
        residuals = values - columns @ matvec(root.T, whitened)
        mean_residuals = inverse_weight * (members @ (weights * residuals))
        return cls(linear, weights, inverse_weight, between_weights, shrinkage, root, means, residuals, mean_residuals)

    def within(self, share: Array) -> Residuals:
        """Give the samples' residuals, once this (S, g) share of each subject's mean residual is taken out."""
        codes, columns = self.linear.codes, self.linear.columns
        residuals = self.residuals - (share * self.mean_residuals)[codes]
        centred = (self.root.reshape(-1, columns.shape[1]) @ columns.T).reshape(len(self.root), -1, len(columns))
        centred -= (self.means * share.T[:, None]).take(codes, axis=2)
        leverage = self.weights * ((share * self.inverse_weight)[codes] + _column_squares(centred))
        return Residuals(residuals, self.weights, np.where(self.weights > 0, 1 - leverage, 0))

    def between(self) -> Residuals:
        """Give the subjects' mean residuals."""
        weights = self.between_weights
        leverage = weights * _column_squares(self.means)
        return Residuals(self.mean_residuals, weights, np.where(weights > 0, 1 - leverage, 0))


def column_sums(linear: LinearModel, weights: Array) -> tuple[Array, Array, Array]:
    """Give the subjects' (S, g) total weights and (g, p, S) sums of the columns, and the (g, p, p) products."""
    sums = linear.weight_sums(weights)
    return sums.by_level[:, 0], np.ascontiguousarray(sums.by_level[:, 1:].T), np.ascontiguousarray(sums.products.T)


def _column_squares(whitened: Array) -> Array:
    return np.einsum("gpn,gpn->gn", whitened, whitened).T


def subject_tile_width(linear: LinearModel) -> int:
    """Give a number of genes with weights of their own whose working arrays stay small."""
    n_samples, n_columns = linear.columns.shape
    return max(min(2**16 // n_samples, 2**18 // (n_samples * n_columns)), 16)
