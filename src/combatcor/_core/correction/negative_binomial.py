"""Negative binomial regression on batch indicators and covariates, for many genes at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from ..arrays import Array, dot

_MAX_STEPS = 100
#: A fit stops once its next step would gain less log-likelihood than this.
_CONVERGED = 1e-6
#: Information below this is that of a coefficient which is running off to infinity.
_NO_INFORMATION = 1e-4


@dataclass(frozen=True)
class NegativeBinomialFit:
    """Coefficients as (B + p, G): the batches', then the columns'."""

    coef: Array
    #: Where a coefficient has no finite estimate, its step stays near 1. The others' are near 0.
    last_step: Array


class NegativeBinomial:
    """log μ = offset + the batch's coefficient + columns @ slopes, with variance μ + φμ².

    The batch coefficients are eliminated from each solve, so the cost is linear in the number of batches.
    """

    def __init__(self, codes: Array, columns: Array, offset: Array) -> None:
        n, p = columns.shape
        self.codes, self.n_batches, self.offset = codes, int(codes.max()) + 1, offset[:, None]
        # An orthonormal basis makes the fit blind to the covariates' units.
        centred = columns - columns.mean(axis=0)
        self.columns = np.linalg.qr(centred / np.abs(centred).max(axis=0))[0] * np.sqrt(n) if p else centred
        self._pairs = np.triu_indices(p)
        self._products = (self.columns[:, self._pairs[0]] * self.columns[:, self._pairs[1]]).T
        features = np.column_stack([np.ones(n), self.columns])
        if self.n_batches == 1:
            self._by_batch = np.ascontiguousarray(features.T)
        else:
            rows = codes[:, None] + self.n_batches * np.arange(1 + p)
            places = rows.ravel(), np.repeat(np.arange(n), 1 + p)
            self._by_batch = sparse.csr_array((features.ravel(), places), shape=((1 + p) * self.n_batches, n))
        self._indicators = self._by_batch[: self.n_batches]

    def start(self, counts: Array) -> Array:
        """Give the Poisson fit of the batches alone. Each gene needs a count in every batch."""
        levels = np.log((self._indicators @ counts) / (self._indicators @ np.exp(self.offset)))
        return np.vstack([levels, np.zeros((self.columns.shape[1], counts.shape[1]))])

    def means(self, coef: Array) -> Array:
        eta = self._predictor(coef)
        eta += self.offset
        return np.exp(np.clip(eta, -200, 200, out=eta), out=eta)

    def fit(self, counts: Array, dispersion: Array | float, start: Array) -> NegativeBinomialFit:
        """Maximise the likelihood by Newton's method. ``dispersion`` is one number, or is shaped like ``counts``."""
        coef, last_step = start.copy(), np.empty_like(start)
        genes, inflated = np.arange(counts.shape[1]), 1 + dispersion * counts
        for _ in range(_MAX_STEPS):
            mean = self.means(coef[:, genes])
            damping = 1 / (1 + dispersion * mean)
            step, gain = self._newton_step((counts - mean) * damping, mean * damping * damping * inflated)
            last_step[:, genes] = step
            # The third derivative in log μ is no larger than the second, so a step this short always climbs.
            reach = np.maximum(np.abs(self._predictor(step)).max(axis=0), 1)
            coef[:, genes] += step * ((1 + np.log(reach)) / reach)
            moving = gain > _CONVERGED
            if not moving.any():
                break
            if not moving.all():
                genes, counts, inflated = genes[moving], counts[:, moving], inflated[:, moving]
                dispersion = dispersion[:, moving] if isinstance(dispersion, np.ndarray) else dispersion
        return NegativeBinomialFit(coef, last_step)

    def cox_reid(self, counts: Array, dispersion: float, coef: Array) -> Array:
        """Give each gene's log-likelihood less half the log determinant of its information, up to a constant."""
        size, mean = 1 / dispersion, self.means(coef)
        total = mean + size
        terms = special.gammaln(counts + size) + counts * np.log(mean) - (counts + size) * np.log(total)
        likelihood = terms.sum(axis=0) + len(counts) * (size * np.log(size) - special.gammaln(size))
        weight, _, gram = self._information(size * mean / total)
        pivots = np.vstack([weight, _eliminate(gram, np.zeros(gram.shape[1:]))[1]])
        return likelihood - np.log(np.maximum(pivots, _NO_INFORMATION * min(size, 1))).sum(axis=0) / 2

    def _predictor(self, coef: Array) -> Array:
        if self.n_batches == 1:
            return np.dot(self._by_batch.T, coef)
        return coef[self.codes] + np.dot(self.columns, coef[self.n_batches :])

    def _information(self, weights: Array) -> tuple[Array, Array, Array]:
        """Give each batch's weight (B, G), its columns' means (p, B, G), and their (p, p, G) centred products."""
        p, n_genes = self.columns.shape[1], weights.shape[1]
        sums = (self._by_batch @ weights).reshape(1 + p, self.n_batches, n_genes)
        x_mean = sums[1:] / sums[0]
        gram = np.empty((p, p, n_genes))
        gram[self._pairs] = gram[self._pairs[::-1]] = self._products @ weights
        return sums[0], x_mean, gram - np.einsum("ibg,jbg->ijg", x_mean, sums[1:])

    def _newton_step(self, scores: Array, weights: Array) -> tuple[Array, Array]:
        """Give the step, and twice the log-likelihood that it should gain."""
        weight, x_mean, gram = self._information(weights)
        batch_score = self._indicators @ scores
        score = self.columns.T @ scores - dot(x_mean, batch_score)
        slopes = _eliminate(gram, score, 1e-13 * weight.sum(axis=0))[0]
        levels = batch_score / weight
        gain = dot(levels, batch_score) + dot(slopes, score)
        return np.vstack([levels - np.einsum("ibg,ig->bg", x_mean, slopes), slopes]), gain


def _eliminate(gram: Array, right: Array, floor: Array | float = 1e-13) -> tuple[Array, Array]:
    """Solve (p, p, G) symmetric systems, and give their pivots, which are kept above ``floor``."""
    work = np.concatenate([gram, right[:, None]], axis=1)
    pivots = np.empty(right.shape)
    for j in range(len(work)):
        pivots[j] = np.maximum(work[j, j], floor)
        work[j, j + 1 :] /= pivots[j]
        work[j + 1 :, j + 1 :] -= work[j + 1 :, j, None] * work[j, j + 1 :]
    solution = work[:, -1]
    for j in range(len(work) - 1, 0, -1):
        solution[:j] -= work[:j, j] * solution[j]
    return solution, pivots
