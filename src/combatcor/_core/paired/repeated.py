"""The covariance of weighted, repeated samples, and its correlation ρ (Zhang et al. 2019, equations 12 to 14)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..arrays import PERFECT_FIT, Array, dot, indicators, missing_patterns
from ..progress import counted

#: Olkin and Pratt's correction divides by the repeated subjects, less three.
MIN_SUBJECTS_TO_CORRECT = 4


@dataclass(frozen=True)
class Samples:
    """Subject codes (n,), precision weights (n,), and the design (n, p), intercept included."""

    subjects: Array
    weights: Array
    design: Array

    def take(self, rows: Array) -> Samples:
        return Samples(self.subjects[rows], self.weights[rows], self.design[rows])

    @property
    def sizes(self) -> Array:
        """The number of samples of each subject."""
        return np.bincount(self.subjects)

    def same_subject(self) -> Array:
        return (self.subjects[:, None] == self.subjects).astype(np.float64)

    def subject_sums(self, values: Array) -> Array:
        return indicators(self.subjects) @ values

    def components(self) -> tuple[Array, Array]:
        """Give G₁ = W^−½ J W^−½ and G₂ = W⁻¹."""
        sd = self.weights**-0.5
        return self.same_subject() * np.outer(sd, sd), np.diag(sd * sd)

    def sigma(self, rho: float) -> Array:
        shared, residual = self.components()
        return rho * shared + (1 - rho) * residual

    def rho_range(self) -> tuple[float, float]:
        """Give the open interval in which Σ is positive definite."""
        return -1 / max(self.sizes.max() - 1, 1), 1.0


def estimate_rho(values: Array, samples: Samples) -> float:
    """Estimate one ρ from all genes of an (n, G) matrix; NaN if the residuals say nothing of it."""
    simple = samples.design.shape[1] <= 2
    left, right = np.zeros((2, 2)), np.zeros(2)
    total, count = 0.0, 0
    for rows, genes in counted(list(missing_patterns(~np.isnan(values))), "Estimating rho"):
        if rows.sum() < 3:
            continue
        part = samples.take(rows)
        basis, residuals = _residuals(values[np.ix_(rows, genes)], part)
        if simple:
            estimates = _moment_estimates(residuals, part)
            total, count = total + estimates.sum(), count + len(estimates)
        else:
            traces, ratios = _projected_equations(residuals, basis, part)
            left, right = left + traces, right + ratios
    if simple:
        return total / count if count else np.nan
    if np.linalg.det(left) <= 1e-9 * left[1, 1] ** 2:
        return np.nan
    variances = np.linalg.solve(left, right)
    return float(variances[0] / variances.sum()) if variances.sum() > 0 else -1.0


def _residuals(values: Array, samples: Samples) -> tuple[Array, Array]:
    """Give a basis of the √w-scaled design, and the residuals on it of the genes that have any."""
    root = np.sqrt(samples.weights)[:, None]
    basis, scaled = linalg.orth(samples.design * root, 1e-8), (values - values[0]) * root
    residuals = scaled - basis @ (basis.T @ scaled)
    return basis, residuals[:, dot(residuals, residuals) > PERFECT_FIT * dot(scaled, scaled)]


def _moment_estimates(residuals: Array, samples: Samples) -> Array:
    """Give the paper's estimate for each gene, from the subjects with two samples or more."""
    sizes = samples.sizes
    repeated = sizes > 1
    if not repeated.any():
        return np.empty(0)
    paired, sums = residuals[repeated[samples.subjects]], samples.subject_sums(residuals)[repeated]
    squares = dot(paired, paired)
    informative = squares > PERFECT_FIT * dot(residuals, residuals)
    rho = (dot(sums, sums)[informative] / squares[informative] - 1) * len(paired) / np.sum(sizes * (sizes - 1))
    if repeated.sum() < MIN_SUBJECTS_TO_CORRECT:
        return rho
    return rho * (1 + (1 - rho**2) / (2 * (repeated.sum() - 3)))


def _projected_equations(residuals: Array, basis: Array, samples: Samples) -> tuple[Array, Array]:
    """Give the two sides of Σⱼ tr(H Aᵢ H Aⱼ) vⱼ = eᵀAᵢe, summed over genes, each scaled to unit variance.

    The paper's estimator takes residuals for errors, and collapses when covariates use up the subjects' df.
    """
    df, n_genes = len(basis) - basis.shape[1], residuals.shape[1]
    summed_basis, sums = samples.subject_sums(basis), samples.subject_sums(residuals)
    between = np.diag(samples.sizes) - summed_basis @ summed_basis.T  # SᵀHS, where J = SSᵀ
    traces = np.array([[np.sum(between**2), np.trace(between)], [np.trace(between), df]])
    return n_genes * traces, df * np.array([np.sum(dot(sums, sums) / dot(residuals, residuals)), n_genes])
