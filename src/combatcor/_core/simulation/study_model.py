"""A study's batch effects and variances, estimated net of sampling noise, and new studies drawn from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..inference import two_sided_p
from ..linear.model import LinearFit, LinearModel
from ..variance.moderation import VariancePrior, fit_prior, log_variance
from .interaction import without_interaction


@dataclass(frozen=True)
class StudyModel:
    """Means and effects are in units of a gene's residual SD at unit weight."""

    linear: LinearModel
    groups: Array  # (n,)
    sample_variances: Array  # (n,): the factors of a sample's batch and group
    weights: Array | None  # (n, G) or (n, 1), of real genes
    batch_means: Array  # (B, G), of the same genes
    effects: Array  # (p, K): those of the genes that show one
    batch_df: float
    group_df: float
    prior: VariancePrior
    #: The SD of a gene's batch means.
    mean_effect: float
    #: The typical factor by which a gene's SD in one batch differs from its average.
    variance_effect: float

    def draw(
        self, changed: Array, random: np.random.Generator, order: Array, subjects: list[Array], rho: float = 0.0
    ) -> tuple[Array, Array | None, Array]:
        """Draw values and weights, with an effect in the masked genes, and give the real gene that each resembles.

        ``order`` sorts the samples for their noise.
        """
        linear, n_genes = self.linear, len(changed)
        real = random.integers(self.batch_means.shape[1], size=n_genes)
        weights = self.weights if self.weights is None or self.weights.shape[1] == 1 else self.weights.take(real, 1)
        gene_sd = np.sqrt(self.prior.variance / _gamma(self.prior.df, (n_genes,), random))
        values = random.standard_normal((len(order), n_genes))[np.argsort(order)]
        values *= np.sqrt(self.sample_variances)[:, None]
        for codes, df in ((linear.codes, self.batch_df), (self.groups, self.group_df)):
            if np.isfinite(df):
                values /= np.sqrt(_gamma(df, (codes.max() + 1, n_genes), random))[codes]
        if weights is not None:
            values /= np.sqrt(weights)
        if subjects and rho > 0:
            # Genes differ in ρ. Their SDs stay what they were.
            gene_rho = random.beta(2 * min(rho, 0.95), 2 * (1 - min(rho, 0.95)), n_genes).clip(0, 0.99)
            shared = sum(random.standard_normal((codes.max() + 1, n_genes))[codes] for codes in subjects)
            level = 1 if weights is None else weights.mean(axis=0)
            values = values * np.sqrt(1 - gene_rho) + shared * np.sqrt(gene_rho / len(subjects) / level)
        values += self.batch_means.take(real, axis=1)[linear.codes]
        values[:, changed] += linear.columns @ random.choice(self.effects, np.count_nonzero(changed), axis=1)
        values *= gene_sd
        return values, weights, real


def _gamma(df: float, shape: tuple[int, ...], random: np.random.Generator) -> Array:
    """Draw χ²/df, which is 1 at infinite df. The floor keeps a very flat prior from overflowing."""
    return np.maximum(random.gamma(df / 2, 2 / df, shape), 1e-12) if 0 < df < np.inf else np.ones(shape)


def study_model(
    linear: LinearModel, values: Array, weights: Array, groups: Array, factors: Sequence[Array], contrasts: Array
) -> StudyModel:
    """Describe genes that can all be tested, and are seen in every batch. ``factors`` are the groups' and batches'.

    A missing value has the weight zero. The model that is given has no weights of its own.
    """
    sample_variances, units = factors[0][groups] * factors[1][linear.codes], np.sqrt(linear.x_scale)
    standardised = LinearModel.of(linear.codes, linear.n_levels, linear.columns / units)
    scaled = np.broadcast_to(weights / sample_variances[:, None], values.shape)
    fit = standardised.fit(values, scaled)
    residuals = standardised.residuals(fit, values, scaled)
    squares, df = residuals.squares, np.maximum(residuals.df, 0)
    squares, batch_df = without_interaction(squares, df, linear.codes)
    squares, group_df = without_interaction(squares, df, groups)
    squares, total_df = squares.sum(axis=0), df.sum(axis=0)
    prior = fit_prior(squares / total_df, total_df)
    variance = prior.shrink(squares, total_df)

    batch_means, mean_effect = _net_batch_means(fit, variance, float(scaled[scaled > 0].mean()))
    in_batches = np.bincount(linear.codes, df.mean(axis=1), linear.n_levels)
    known = in_batches > 0.1
    noise = log_variance(in_batches[known]).mean() / len(variance) if known.any() else 0
    between = float(np.var(np.log(factors[1][known]), ddof=1) - noise) if known.sum() > 1 else 0.0
    return StudyModel(
        linear,
        groups,
        sample_variances,
        None,
        batch_means,
        _net_effects(fit, contrasts / units, variance, total_df + prior.df) / units[:, None],
        batch_df,
        group_df,
        prior,
        mean_effect,
        float(np.exp(np.sqrt(max(between + float(log_variance(batch_df)), 0)) / 2)),
    )


def _net_batch_means(fit: LinearFit, variance: Array, mean_weight: float) -> tuple[Array, float]:
    """Shrink the genes' batch means until their covariance is the observed one less the sampling covariance."""
    n_batches = len(fit.x_mean)
    centring = np.eye(n_batches) - 1 / n_batches
    means = centring @ fit.coef[:n_batches] / np.sqrt(variance)
    common = means.mean(axis=1, keepdims=True)
    observed, x_mean = np.atleast_2d(np.cov(means)), fit.x_mean.mean(axis=-1)
    sampling = np.diag(fit.inverse_weight.mean(axis=1)) + x_mean @ fit.unscaled.mean(axis=-1) @ x_mean.T
    net = observed - centring @ sampling @ centring
    size = np.sqrt(max(np.trace(net) + np.sum(common**2), 0) / max(n_batches - 1, 1) * mean_weight)
    return common + _power(net, 0.5) @ _power(observed, -0.5) @ (means - common), float(size)


def _power(matrix: Array, exponent: float) -> Array:
    """Raise the positive part of a symmetric matrix to a power."""
    values, vectors = np.linalg.eigh(matrix)
    positive = values > 1e-10 * np.abs(values).max()
    return vectors[:, positive] * values[positive] ** exponent @ vectors[:, positive].T


def _net_effects(fit: LinearFit, contrasts: Array, variance: Array, df: Array) -> Array:
    """Take each effect, less its noise, from the genes with p < 0.05, and from at least the best 5%."""
    net, pvalues = [], np.ones(len(variance))
    for row in contrasts:
        contrast = fit.contrast(np.pad(row, (len(fit.x_mean), 0))[None])
        estimate = contrast.effect[0] / np.sqrt(variance)
        t = estimate * np.sqrt(contrast.precision[0, 0])
        net.append(np.sign(t) * np.sqrt(np.maximum(estimate**2 - contrast.unscaled[0, 0], 0)))
        pvalues = np.minimum(pvalues, two_sided_p(t, df))
    return (np.linalg.pinv(contrasts) @ np.array(net))[:, pvalues <= max(0.05, np.quantile(pvalues, 0.05))]
