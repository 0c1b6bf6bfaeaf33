"""ComBat (Johnson, Li and Rabinovic 2007) from per-batch sums, with the conventions of sva."""

from dataclasses import dataclass

import numpy as np

from ..arrays import PERFECT_FIT, Array
from ..linear.equations import MomentFit, within_batches
from ..linear.moments import Moments
from ..progress import counted
from . import empirical_bayes
from .adjustment import Adjustment

#: With fewer genes, the variances of the priors would rest on at most one degree of freedom.
MIN_GENES = 3


@dataclass(frozen=True)
class CombatOptions:
    reference: int | None = None
    mean_only: bool = False
    parametric: bool = True


@dataclass(frozen=True)
class CombatFit:
    adjustment: Adjustment
    pooled: Array  # (2, G): the grand mean and the pooled variance
    gamma_hat: Array  # (B, G), as are the next three
    delta2_hat: Array
    gamma_star: Array
    delta2_star: Array
    priors: Array  # (B, 4): γ̄, τ², a, b
    converged: bool


def can_fit(moments: Moments, fit: MomentFit, options: CombatOptions) -> Array:
    """Flag the genes that vary in every batch and whose observed samples identify the model."""
    enough = (moments.count >= (1 if options.mean_only else 2)).all(axis=0)
    constant = ((moments.yy <= 0) & (moments.count >= 2)).any(axis=0)
    usable = enough & ~constant & fit.kept.all(axis=0) & (fit.variance > 0)
    # Where no prior props a batch's variance up, it must not be zero.
    if not (options.parametric or options.mean_only):
        usable &= (moments.residual_ss(fit.coef) > PERFECT_FIT * moments.yy).all(axis=0)
    elif options.reference is not None:
        usable &= (moments.residual_ss(fit.coef) > PERFECT_FIT * moments.yy)[options.reference]
    return usable


def fit_combat(moments: Moments, sizes: Array, options: CombatOptions) -> CombatFit:
    """Fit genes that all pass :func:`can_fit`. ``sizes`` counts every sample of a batch, observed or not."""
    coef = within_batches(moments).coef
    batch_means, squares = moments.batch_means(coef), moments.residual_ss(coef)
    grand_mean, variance = pool(batch_means, squares, moments.count, sizes, options.reference)
    sd = np.sqrt(variance)
    gamma_hat = (batch_means - grand_mean) / sd
    squares /= variance
    delta2_hat = np.ones_like(squares) if options.mean_only else squares / (moments.count - 1)

    gamma, delta2 = np.zeros_like(squares), np.ones_like(squares)
    priors, converged = np.empty((len(sizes), 4)), True
    for b in counted(range(len(sizes)), "Shrinking batches"):
        batch = empirical_bayes.BatchEstimates(moments.count[b], gamma_hat[b], squares[b], delta2_hat[b])
        priors[b] = empirical_bayes.hyperparameters(batch)
        if b != options.reference:
            gamma[b], delta2[b], done = shrink(batch, priors[b], options)
            converged &= done

    scale = 1 / np.sqrt(delta2)
    adjustment = Adjustment(scale, grand_mean - scale * (grand_mean + gamma * sd), coef)
    return CombatFit(
        adjustment, np.vstack([grand_mean, variance]), gamma_hat, delta2_hat, gamma, delta2, priors, converged
    )


def shrink(batch: empirical_bayes.BatchEstimates, prior: Array, options: CombatOptions) -> tuple[Array, Array, bool]:
    """Give one batch's γ* and δ*², and whether their iteration converged."""
    if options.parametric:
        return empirical_bayes.parametric(batch, prior, mean_only=options.mean_only)
    return *empirical_bayes.nonparametric(batch), True


def pool(batch_means: Array, squares: Array, count: Array, sizes: Array, reference: int | None) -> tuple[Array, Array]:
    """Give the grand mean and the pooled variance."""
    # In sva, one missing value in any gene moves every gene's divisor from n to n − 1.
    lost = int((count < sizes[:, None]).any())
    if reference is not None:
        return batch_means[reference], squares[reference] / (count[reference] - lost)
    return (sizes / sizes.sum()) @ batch_means, squares.sum(axis=0) / (count.sum(axis=0) - lost)
