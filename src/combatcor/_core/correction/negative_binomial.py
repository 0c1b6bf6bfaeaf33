"""Negative binomial regression on batch indicators and covariates, for many genes at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Array, dot, indicators
from ..linear.model import LinearModel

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
    """log μ = offset + the batch's coefficient + columns @ slopes, with variance μ + φμ²."""

    def __init__(self, codes: Array, columns: Array, offset: Array) -> None:
        # An orthonormal basis makes the fit blind to the covariates' units.
        basis = columns - columns.mean(axis=0)
        if basis.size:
            basis = np.linalg.qr(basis / np.abs(basis).max(axis=0))[0] * np.sqrt(len(codes))
        self.linear, self.offset = LinearModel.of(codes, int(codes.max()) + 1, basis), offset[:, None]

    def start(self, counts: Array) -> Array:
        """Give the Poisson fit of the batches alone. Each gene needs a count in every batch."""
        by_batch = indicators(self.linear.codes)
        levels = np.log((by_batch @ counts) / (by_batch @ np.exp(self.offset)))
        return np.pad(levels, ((0, self.linear.columns.shape[1]), (0, 0)))

    def means(self, coef: Array) -> Array:
        eta = self.linear.predict(coef)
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
            reach = np.maximum(np.abs(self.linear.predict(step)).max(axis=0), 1)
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
        weight, _, gram = self.linear.weight_sums(size * mean / total).centred()
        pivots = np.vstack([weight, _eliminate(gram, np.zeros(gram.shape[1:]))[1]])
        return likelihood - np.log(np.maximum(pivots, _NO_INFORMATION * min(size, 1))).sum(axis=0) / 2

    def _newton_step(self, scores: Array, weights: Array) -> tuple[Array, Array]:
        """Give the step, and twice the log-likelihood that it should gain.

        Least squares would drop a slope that has lost its information. Here it must keep moving, which shows that.
        """
        weight, x_mean, gram = self.linear.weight_sums(weights).centred()
        batch_score, score = np.split(self.linear.value_sums(scores), [len(weight)])
        score = score - np.einsum("big,bg->ig", x_mean, batch_score)
        slopes, levels = _eliminate(gram, score, 1e-13 * weight.sum(axis=0))[0], batch_score / weight
        gain = dot(levels, batch_score) + dot(slopes, score)
        return np.vstack([levels - dot(x_mean, slopes), slopes]), gain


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
