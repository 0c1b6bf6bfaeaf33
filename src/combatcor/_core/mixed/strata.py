"""Least squares with random subjects of known variance, with each sample's and each subject's residual and leverage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, divide
from ..linear.model import Residuals
from .design import SubjectDesign
from .equations import NormalEquations


@dataclass(frozen=True)
class SubjectFit:
    design: SubjectDesign
    equations: NormalEquations
    weights: Array  # (n, g)
    inverse_weight: Array  # (S, g): zero for a subject without values
    between_weights: Array  # (S, g): of the subjects' means
    shrinkage: Array  # (S, g): a subject's predicted effect (BLUP), as a share of its mean residual
    mean_variances: Array  # (S, g): of the subjects' mean fitted values, unscaled
    covariances: Array  # (n, g): of each fitted value with that mean
    residuals: Array  # (n, G): from the fixed effects
    mean_residuals: Array  # (S, G)

    @classmethod
    def of(cls, design: SubjectDesign, values: Array, weights: Array, ratios: Array) -> SubjectFit:
        """Fit an (n, G) block without NaN, with (S, 1) ``ratios`` of each subject's variance to the residual one."""
        subjects = design.subjects
        total, sums = subjects.members @ weights, subjects.sums(weights)
        inverse_weight, taken = divide(np.ones(1), total), ratios / (1 + ratios * total)
        equations = design.equations(weights, [subjects.products(sums, taken)])
        predicted = taken * (subjects.members @ (weights * values))
        coef = design.coefficients(equations, weights * (values - predicted[subjects.codes]))
        residuals = values - design.columns @ coef
        variances, covariances = subjects.with_samples(equations, sums)
        return cls(
            design,
            equations,
            weights,
            inverse_weight,
            total / (1 + ratios * total),
            taken * total,
            variances * inverse_weight**2,
            covariances * inverse_weight[subjects.codes],
            residuals,
            inverse_weight * (subjects.members @ (weights * residuals)),
        )

    def unscaled_variance(self) -> Array:
        """Give the (m, g) variances of the design's contrasts, at a residual variance of 1."""
        return np.sum(self.equations.whiten(self.design.contrasts.T) ** 2, axis=1).T

    def within(self, share: Array) -> Residuals:
        """Give the samples' residuals, once this (S, g) share of each subject's mean residual is taken out."""
        codes = self.design.subjects.codes
        residuals = self.residuals - (share * self.mean_residuals)[codes]
        variances = self.design.variances(self.equations) - (2 * share)[codes] * self.covariances
        variances += (share * (self.inverse_weight + share * self.mean_variances))[codes]
        return Residuals(residuals, self.weights, (self.weights > 0) - self.weights * variances)

    def between(self) -> Residuals:
        """Give the subjects' mean residuals."""
        weights = self.between_weights
        return Residuals(self.mean_residuals, weights, (weights > 0) - weights * self.mean_variances)


def subject_tile_width(design: SubjectDesign) -> int:
    """Give a number of genes with weights of their own whose working arrays stay small."""
    return max(min(2**16 // len(design.matrix), 2**20 // design.values_per_gene), 4)
