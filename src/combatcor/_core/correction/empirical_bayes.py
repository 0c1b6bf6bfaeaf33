"""Empirical Bayes estimates of one batch's effects (Johnson, Li and Rabinovic 2007)."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..tiles import TILE, map_genes

_CONVERGED = 1e-4
_MAX_STEPS = 1000
_WATCHED = 500


@dataclass(frozen=True)
class BatchEstimates:
    """One batch on the standardised scale, per gene."""

    count: Array
    gamma: Array  # the mean
    squares: Array  # the sum of squares around it
    delta2: Array  # the variance, or 1 when only means are adjusted


def hyperparameters(batch: BatchEstimates) -> tuple[float, float, float, float]:
    """Match moments across genes: γ̄ and τ² of the normal prior, a and b of the inverse gamma."""
    m, s2 = batch.delta2.mean(), batch.delta2.var(ddof=1)
    a, b = (2 + m**2 / s2, m + m**3 / s2) if s2 > 0 else (np.inf, np.inf)
    return batch.gamma.mean(), batch.gamma.var(ddof=1), a, b


def parametric(batch: BatchEstimates, prior: Array, *, mean_only: bool) -> tuple[Array, Array, bool]:
    """Give the posterior means γ* and δ*², and whether their iteration converged."""
    gamma_bar, tau2, a, b = prior
    if mean_only:  # sva takes n = 1 here, whatever the batch's size
        return (tau2 * batch.gamma + gamma_bar) / (tau2 + 1), batch.delta2, True
    n_tau2, deviation = batch.count * tau2, batch.gamma - gamma_bar
    if np.isinf(a):  # every gene has the same variance, so the prior is a point mass
        return gamma_bar + deviation * n_tau2 / (n_tau2 + batch.delta2), batch.delta2, True
    divisor = batch.count / 2 + a - 1
    base, gain = (b + batch.squares / 2) / divisor, batch.count / 2 / divisor
    pull, delta2 = np.zeros_like(deviation), batch.delta2  # γ* = γ̂ − pull
    watched = np.arange(min(len(pull), _WATCHED))
    for _ in range(_MAX_STEPS):
        new_pull = delta2 / (n_tau2 + delta2)
        new_pull *= deviation
        new_delta2 = new_pull * new_pull
        new_delta2 *= gain
        new_delta2 += base
        # A few genes that were still moving usually show that another step is needed, without a look at all.
        state = batch.gamma, pull, new_pull, delta2, new_delta2
        if not _moving(*(values[watched] for values in state)).any():
            watched = np.flatnonzero(_moving(*state))[:_WATCHED]
        pull, delta2 = new_pull, new_delta2
        if not len(watched):
            break
    return batch.gamma - pull, delta2, not len(watched)


def _moving(gamma_hat: Array, pull: Array, new_pull: Array, delta2: Array, new_delta2: Array) -> Array:
    """Flag relative changes above the limit. As in sva the divisor keeps its sign, so a negative γ* never counts."""
    gamma = gamma_hat - pull
    gamma_moves = (np.abs(new_pull - pull) > _CONVERGED * gamma) & (gamma >= 0)
    return gamma_moves | (np.abs(new_delta2 - delta2) > _CONVERGED * delta2)


def nonparametric(batch: BatchEstimates) -> tuple[Array, Array]:
    """Average the other genes' estimates, weighted by this gene's likelihood under each."""
    n_genes = len(batch.gamma)
    count, gamma = np.broadcast_to(batch.count, n_genes), batch.gamma - batch.gamma.mean()
    delta2 = np.maximum(batch.delta2, 1e-10)
    # The log-likelihood of gene i under gene j's estimates is data[i] @ models[:, j].
    data = np.column_stack([batch.squares + count * gamma**2, count * gamma, count])
    models = np.vstack([-0.5 / delta2, gamma / delta2, -0.5 * (np.log(delta2) + gamma**2 / delta2)])
    values = np.column_stack([batch.gamma, batch.delta2, np.ones(n_genes)])

    def weigh(genes: Array) -> Array:
        weights = data[genes] @ models
        weights[np.arange(len(genes)), genes] = -np.inf
        weights -= weights.max(axis=1, keepdims=True)
        np.maximum(weights, -700, out=weights)  # exp is slow where it underflows
        return (np.exp(weights, out=weights) @ values).T

    sums = map_genes(weigh, np.arange(n_genes), width=TILE // n_genes)
    return sums[0] / sums[2], sums[1] / sums[2]
