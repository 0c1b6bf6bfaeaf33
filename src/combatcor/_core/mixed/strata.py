"""Least squares with random subjects of known variance, with each sample's and each subject's residual and leverage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, divide
from ..linear.model import Residuals
from .design import SubjectDesign
from .equations import NormalEquations, leverage


@dataclass(frozen=True)
class SubjectFit:
    equations: NormalEquations
    weights: Array  # (n, g)
    inverse_weight: Array  # (S, g): zero for a subject without values
    between_weights: Array  # (S, g): of the subjects' means
    shrinkage: Array  # (S, g): a subject's predicted effect (BLUP), as a share of its mean residual
    means: Array  # (g, 1 + c, S): the subjects' means of the design's short rows
    residuals: Array  # (n, G): from the fixed effects
    mean_residuals: Array  # (S, G)

    @classmethod
    def of(cls, design: SubjectDesign, values: Array, weights: Array, ratios: Array) -> SubjectFit:
        """Fit an (n, G) block without NaN, with (S, 1) ``ratios`` of each subject's variance to the residual one."""
        subjects = design.subjects
        total, sums = subjects.members @ weights, subjects.row_sums(weights)
        inverse_weight, taken = divide(np.ones(1), total), ratios / (1 + ratios * total)
        equations = NormalEquations.of(design, weights, [(sums * np.sqrt(taken).T[:, None], subjects.owners)])
        predicted = taken * (subjects.members @ (weights * values))
        residuals = values - equations.fitted(weights * (values - predicted[subjects.codes]))
        mean_residuals = inverse_weight * (subjects.members @ (weights * residuals))
        between_weights, means = total / (1 + ratios * total), sums * inverse_weight.T[:, None]
        return cls(equations, weights, inverse_weight, between_weights, taken * total, means, residuals, mean_residuals)

    def unscaled_variance(self) -> Array:
        """Give the (m, g) variances of the design's contrasts, at a residual variance of 1."""
        design = self.equations.design
        return np.sum((self.equations.root @ design.contrasts[:, design.n_absorbed :].T) ** 2, axis=1).T

    def within(self, share: Array) -> Residuals:
        """Give the samples' residuals, once this (S, g) share of each subject's mean residual is taken out."""
        design = self.equations.design
        codes = design.subjects.codes
        residuals = self.residuals - (share * self.mean_residuals)[codes]
        centred = (self.means * -share.T[:, None]).take(codes, axis=2)
        centred += np.ascontiguousarray(design.rows.T)
        of_design = leverage(*self.equations.whiten(centred, design.subjects.owners[codes])).T
        df = (self.weights > 0) - self.weights * ((share * self.inverse_weight)[codes] + of_design)
        return Residuals(residuals, self.weights, df)

    def between(self) -> Residuals:
        """Give the subjects' mean residuals."""
        weights, owners = self.between_weights, self.equations.design.subjects.owners
        df = (weights > 0) - weights * leverage(*self.equations.whiten(self.means, owners)).T
        return Residuals(self.mean_residuals, weights, df)


def subject_tile_width(design: SubjectDesign) -> int:
    """Give a number of genes with weights of their own whose working arrays stay small."""
    return max(min(2**15 // len(design.rows), 2**18 // design.rows.size), 4)
