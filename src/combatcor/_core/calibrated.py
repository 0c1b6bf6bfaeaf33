"""Calibrated GLS: ComBat's model with a covariance for each gene. See ``docs/methods.md``.

Gene g has precision τ_g λ_bg / k_b in batch b: a gene factor, a batch factor, and an interaction
λ ~ Gamma(d₀/2, d₀/2).
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, divide, dot, matmul, sweep_inverse
from .inference import Estimate
from .linear import LinearFit, batch_df, within_batches
from .moderation import VariancePrior, df_of_log_variance, fit_prior, log_bias, log_variance
from .moments import Moments

_MIN_CELL_DF = 0.05
_MAX_STEPS = 30
_TOLERANCE = 1e-4
_REFITS = 4


@dataclass(frozen=True)
class _Cells:
    """A fit at given precisions, with its residual sums and df per batch and gene."""

    fit: LinearFit
    precision: Array
    squares: Array
    df: Array

    def log_variances(self, moments: Moments) -> tuple[Array, Array]:
        """Give unbiased log variances, zero where a cell has nothing to say, and flag those that have."""
        usable = (self.df > _MIN_CELL_DF) & (self.squares > 1e-14 * moments.yy)
        usable &= self.fit.variance > 0
        df = np.maximum(self.df, _MIN_CELL_DF)
        return (np.log(np.where(usable, self.squares, 1) / df) - log_bias(df)) * usable, usable


def _fit_cells(moments: Moments, precision: Array) -> _Cells:
    fit = within_batches(moments, precision)
    df = batch_df(moments, fit, precision)
    squares, constant = moments.residual_ss(fit.coef), (moments.yy <= 0) & (moments.count > 1)
    if constant.any():  # a gene at a floor, such as zero, says nothing there about its variance
        squares, df = squares * ~constant, df * ~constant
    return _Cells(fit, precision, squares, df)


def _batch_factors(moments: Moments) -> _Cells:
    """Find k, with a geometric mean of 1, and return the fit at precisions 1/k."""
    log_k = np.zeros(len(moments.count))
    for _ in range(_MAX_STEPS):
        cells = _fit_cells(moments, np.exp(-log_k)[:, None])
        logs, usable = cells.log_variances(moments)
        known = usable.any(axis=1)
        if not known.any():
            break
        means = divide(logs.sum(axis=1), usable.sum(axis=1))
        previous, log_k = log_k, np.where(known, means - means[known].mean(), 0)
        if np.abs(log_k - previous).max() < _TOLERANCE:
            break
    return cells


def _interaction_df(moments: Moments, cells: _Cells) -> float:
    """Find d₀ from the spread of a gene's log variances over batches, beyond what sampling explains."""
    logs, usable = cells.log_variances(moments)
    logs += np.log(cells.precision)
    weights = usable / log_variance(np.maximum(cells.df, _MIN_CELL_DF))
    total = weights.sum(axis=0)
    spread = np.sum(weights * (logs - divide(dot(weights, logs), total)) ** 2)
    sampling = np.maximum(usable.sum(axis=0) - 1, 0).sum()
    gain = np.sum(total - divide(dot(weights, weights), total))
    return df_of_log_variance((spread - sampling) / gain) if sampling else np.inf


@dataclass(frozen=True)
class CalibratedFit:
    moments: Moments
    cells: _Cells
    variance: Array  # (G,): 1/τ, NaN for genes that cannot be tested
    batch_factors: Array  # (B,): k
    interaction_df: float  # d₀
    prior: VariancePrior  # d₁ and s₀²

    def estimate(self, contrast: Array) -> Estimate:
        fit, cell_df = self.cells.fit, self.cells.df
        blank = np.where(fit.estimable(contrast) & (self.variance > 0), 1, np.nan)
        unscaled = fit.contrast_covariance(contrast)
        # Each batch's share of the variance, averaged over the whitened contrasts.
        spread = np.tensordot(contrast, fit.unscaled, 1)
        kernel = matmul(spread.transpose(1, 0, 2), matmul(sweep_inverse(unscaled)[0], spread))
        share = self.cells.precision * np.einsum("ijg,bijg->bg", kernel, self.moments.xx) / len(contrast)

        uncertainty = 1 / (self.interaction_df + cell_df)
        pooled = 1 - cell_df * uncertainty
        inflation = 1 + 2 * dot(share * (1 - share), uncertainty)
        pooled_df = (self.prior.df + dot(pooled, cell_df)) * blank
        with np.errstate(divide="ignore"):
            df = 1 / (dot(share, pooled) ** 2 / pooled_df + dot(share**2, uncertainty))
        covariance = unscaled * (self.variance * inflation * blank)
        total_df = fit.df[self.variance > 0].sum()
        return Estimate(np.dot(contrast, fit.coef) * blank, covariance, df, len(contrast), total_df)


def _gene_variance(cells: _Cells, base: Array, d0: float, prior: VariancePrior) -> tuple[Array, Array]:
    """Give 1/τ and λ that agree with each other, at fixed residuals. ``base`` is 1/k."""
    squares, df = cells.squares * base, cells.df.sum(axis=0)
    blank = np.where((cells.fit.variance > 0) & (df > _MIN_CELL_DF) & squares.any(axis=0), 1, np.nan)
    if np.isinf(d0):
        return prior.shrink(squares.sum(axis=0) * blank, df), np.ones_like(base)
    # τ solves d₁s₀²τ + Σ λ τ SS/k = d₁ + Σν. The left side is concave, so Newton's method climbs to it from below.
    ceiling = (d0 + cells.df) * squares
    tau = 1 / prior.shrink(ceiling.sum(axis=0) / d0 * blank, df)
    for _ in range(_MAX_STEPS if np.isfinite(prior.df) else 0):
        damping = 1 / (d0 + tau * squares)
        terms, known = ceiling * damping, prior.df * prior.variance
        step = (prior.df + df - tau * (known + terms.sum(axis=0))) / (known + d0 * dot(terms, damping))
        tau = tau + step
        if not (step > _TOLERANCE * tau).any():
            break
    return 1 / tau, (d0 + cells.df) / (d0 + np.nan_to_num(tau) * squares)


def fit_calibrated(moments: Moments, *, moderate: bool = True) -> CalibratedFit:
    cells = _batch_factors(moments)
    base, d0 = cells.precision, _interaction_df(moments, cells)
    prior = VariancePrior(0.0, 1.0)
    if moderate:
        pooled_df = dot(1 - cells.df / (d0 + cells.df), cells.df)
        prior = fit_prior(_gene_variance(cells, base, d0, prior)[0], np.broadcast_to(pooled_df, moments.n_genes))
    variance, interaction = _gene_variance(cells, base, d0, prior)
    for _ in range(_REFITS if np.isfinite(d0) else 0):
        cells = _fit_cells(moments, interaction * base)
        variance, interaction = _gene_variance(cells, base, d0, prior)
    return CalibratedFit(moments, cells, variance, 1 / base[:, 0], d0, prior)
