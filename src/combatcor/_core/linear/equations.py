"""Least squares from sums alone, without the samples: for ComBat, the published tests and the rank of a design."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import (
    PERFECT_FIT,
    RANK_TOLERANCE,
    Array,
    divide,
    dot,
    indicators,
    matmul,
    matvec,
    mean_square,
    sweep_inverse,
)
from ..inference import Estimate
from .model import LinearModel
from .moments import Moments, design_moments


@dataclass(frozen=True)
class CrossProducts:
    """The normal equations, after the intercept or the batch means have been taken out."""

    xx: Array  # (p, p, g)
    xy: Array  # (p, G)
    yy: Array  # (G,)
    dimension: Array  # (g,): observations, less the means taken out
    floor: Array  # (p, g): the pivot below which a column is aliased


@dataclass(frozen=True)
class MomentFit:
    """Coefficients, and a residual variance that is NaN for genes with nothing to estimate it from."""

    coef: Array  # (p, G)
    unscaled: Array  # (p, p, g): covariance at unit variance
    variance: Array  # (G,)
    df: Array  # (G,)
    kept: Array  # (p, g): False for the columns that a gene's samples leave aliased
    products: CrossProducts
    max_t_df: float = np.inf  # after moderation

    def estimable(self, contrast: Array) -> Array:
        """Flag, as (g,), the designs in whose row space the contrast lies."""
        if self.kept.all():
            return np.ones(self.kept.shape[1], dtype=bool)
        target = contrast.T[..., None]
        gap = target - matmul(self.products.xx, matmul(self.unscaled, target))
        unit = np.sqrt(np.maximum(self.products.floor, np.finfo(float).tiny))[:, None]
        return np.all(np.abs(gap / unit).max(axis=0) <= 1e-6 * np.abs(target / unit).max(axis=0), axis=0)

    def contrast_covariance(self, contrast: Array) -> Array:
        """Give C V Cᵀ at unit variance, as (q, q, g)."""
        return np.einsum("qjg,rj->qrg", np.tensordot(contrast, self.unscaled, 1), contrast)

    def estimate(self, contrast: Array, *, joint: bool) -> Estimate:
        """Estimate a (q, p) contrast. A gene that cannot gets NaN."""
        blank = np.where(self.estimable(contrast) & (self.variance > 0), 1, np.nan)
        covariance = self.contrast_covariance(contrast) * (self.variance * blank)
        effect, df = np.dot(contrast, self.coef) * blank, self.df * blank
        if joint:
            return Estimate(np.sqrt(mean_square(effect, covariance)), blank, df, len(contrast))
        return Estimate(effect[0], np.sqrt(covariance[0, 0]), np.minimum(df, self.max_t_df))


def solve(products: CrossProducts) -> MomentFit:
    unscaled, kept = sweep_inverse(products.xx, products.floor)
    coef = matvec(unscaled, products.xy)
    rss = products.yy - dot(coef, products.xy)
    df = np.broadcast_to(products.dimension - kept.sum(axis=0), rss.shape)
    usable = (df > 0) & (rss > PERFECT_FIT * products.yy) & (products.yy > 0)
    return MomentFit(coef, unscaled, rss / np.where(usable, df, np.nan), df, kept, products)


def within_batches(moments: Moments) -> MomentFit:
    """Fit the columns beside a mean for each batch: the one-step model."""
    return solve(batch_products(moments))


def batch_products(moments: Moments) -> CrossProducts:
    sums = moments.xx.sum(axis=0), moments.xy.sum(axis=0), moments.yy.sum(axis=0)
    return CrossProducts(*sums, np.maximum(moments.count - 1, 0).sum(axis=0), moments.pivot_floor)


def fit_design(linear: LinearModel) -> MomentFit:
    """Fit a gene of zeros, which shows what a design can estimate."""
    (n_samples, n_columns), members = linear.columns.shape, indicators(linear.codes, linear.n_levels)
    centred = linear.columns - divide(members @ linear.columns, linear.sizes[:, None])[linear.codes]
    df = np.array([float(n_samples - np.count_nonzero(linear.sizes))])
    floor = RANK_TOLERANCE * n_samples * linear.x_scale[:, None]
    return solve(CrossProducts((centred.T @ centred)[..., None], np.zeros((n_columns, 1)), np.zeros(1), df, floor))


def batch_df(linear: LinearModel) -> Array:
    """Share a design's residual df out over its batches."""
    moments = design_moments(linear)
    leverage = np.einsum("ijg,bijg->bg", within_batches(moments).unscaled, moments.xx)
    return np.maximum(moments.count - 1 - leverage, 0)[:, 0]
