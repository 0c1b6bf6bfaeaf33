"""The covariance that removing batch means leaves between samples (Li et al. 2023, section 2.4).

With N the columns removed and X those preserved, split N into its fit H on X and the rest Ñ, and let
S = (ÑᵀÑ)⁻¹. The adjusted data have covariance M = I − Ñ S Ñᵀ + H S Hᵀ, whose null space is span(Ñ).
So Σ = M + θ Ñ S Ñᵀ = I + A C Aᵀ, for A = [Z, columns] and a small core C.
"""

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..linear.model import LinearModel
from ..linear.moments import Moments, design_moments


def full_gram(moments: Moments) -> Array:
    """Give AᵀA for each design, as (g, B + p, B + p)."""
    n_batches, p, n_designs = moments.x_mean.shape
    x_sum = moments.weight[:, None] * moments.x_mean
    gram = np.zeros((n_batches + p, n_batches + p, n_designs))
    gram[np.arange(n_batches), np.arange(n_batches)] = moments.weight
    gram[:n_batches, n_batches:] = x_sum
    gram[n_batches:, :n_batches] = x_sum.transpose(1, 0, 2)
    gram[n_batches:, n_batches:] = moments.xx.sum(axis=0) + np.einsum("big,bjg->ijg", x_sum, moments.x_mean)
    return np.moveaxis(gram, -1, 0)


def column_units(moments: Moments) -> Array:
    """Give the size of each column of A. Dividing by it makes solves blind to the covariates' units."""
    return np.r_[np.ones(len(moments.count)), np.sqrt(moments.x_scale)]


def sigma_core(linear: LinearModel, n_nuisance: int, zeta: float, reference: int | None = None) -> Array:
    """Give C, for a correction that removes Z and the first ``n_nuisance`` columns."""
    moments = design_moments(linear)
    units = np.outer(column_units(moments), column_units(moments))
    gram = full_gram(moments)[0] / units
    removed, preserved = np.hsplit(np.eye(len(gram)), [linear.n_levels + n_nuisance])
    if reference is not None:
        intercept = removed[:, : linear.n_levels].sum(axis=1)
        removed, preserved = np.delete(removed, reference, axis=1), np.column_stack([intercept, preserved])

    fitted = preserved @ np.linalg.solve(preserved.T @ gram @ preserved, preserved.T @ gram @ removed)
    rest = removed - fitted
    root = np.linalg.cholesky(rest.T @ gram @ rest)
    rest, fitted = (linalg.solve_triangular(root, part.T, lower=True) for part in (rest, fitted))
    projector, inflation = rest.T @ rest, fitted.T @ fitted
    trace = len(linear.codes) - len(root) + np.sum(inflation * gram)
    return ((zeta * trace - 1) * projector + inflation) / units


def dense_sigma(design: Array, core: Array) -> Array:
    """Build the n × n matrix I + A C Aᵀ."""
    half = design @ (core / 2) @ design.T
    sigma = half + half.T
    sigma[np.diag_indices_from(sigma)] += 1
    return sigma
