"""Extending a fitted correction to batches that it has not seen. Nothing that was fitted moves."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..linear.moments import Moments
from . import empirical_bayes
from .adjustment import Adjustment
from .combat import MIN_GENES, CombatOptions, shrink


class TooFewGenesError(ValueError):
    """A new batch, whose position is the argument, cannot give priors."""


def with_new_batches(
    known: Adjustment, pooled: Array, moments: Moments, options: CombatOptions | None
) -> tuple[Adjustment, bool]:
    """Add a map for each batch of ``moments`` beyond the known ones, and say whether its shrinkage converged.

    ``pooled`` is (2, G): the mean and the variance that the fit moved its batches to.
    Without ``options`` the correction is two-way ANOVA, which moves each mean all the way. So it is for a gene
    whose variance is NaN.
    """
    first, (mean, variance) = len(known.scale), pooled
    count = np.broadcast_to(moments.count, moments.yy.shape)[first:]
    offset = np.where(count > 0, moments.batch_means(known.coef)[first:] - mean, 0)
    scale, converged = np.ones_like(offset), True
    if options is not None:
        sd, squares = np.sqrt(variance), moments.residual_ss(known.coef)[first:] / variance
        count = np.where(np.isnan(sd), 0, count)
        for b in range(len(offset)):
            if (count[b] > 0).sum() < MIN_GENES:
                raise TooFewGenesError(first + b)
            varies = (count[b] > 1) & (moments.yy[first + b] > 0) & (squares[b] > 0)
            gamma, delta2, done = _shrunk(count[b], offset[b] / sd, squares[b], varies, options)
            offset[b] = np.where(np.isnan(sd), offset[b], gamma * sd)
            scale[b], converged = 1 / np.sqrt(delta2), converged and done
    shift = mean - scale * (mean + offset)
    return replace(known, scale=np.vstack([known.scale, scale]), shift=np.vstack([known.shift, shift])), converged


def _shrunk(
    count: Array, gamma_hat: Array, squares: Array, varies: Array, options: CombatOptions
) -> tuple[Array, Array, bool]:
    """Give γ* and δ*². A gene that shows no variance in the batch has only its mean adjusted."""
    gamma, delta2 = np.zeros_like(squares), np.ones_like(squares)
    mean_only = options.mean_only or varies.sum() < MIN_GENES
    # A single sample has no likelihood to weigh the other genes' estimates by.
    options = replace(options, mean_only=mean_only, parametric=options.parametric or varies.sum() < MIN_GENES)
    genes = varies if varies.sum() >= MIN_GENES else count > 0
    delta2_hat = delta2[genes] if mean_only else squares[genes] / (count[genes] - 1)
    batch = empirical_bayes.BatchEstimates(count[genes], gamma_hat[genes], squares[genes], delta2_hat)
    prior = np.array(empirical_bayes.hyperparameters(batch))
    gamma[genes], delta2[genes], converged = shrink(batch, prior, options)
    rest = ~genes & (count > 0)
    batch = empirical_bayes.BatchEstimates(count[rest], gamma_hat[rest], squares[rest], delta2[rest])
    gamma[rest] = empirical_bayes.parametric(batch, prior, mean_only=True)[0]
    return gamma, delta2, converged
