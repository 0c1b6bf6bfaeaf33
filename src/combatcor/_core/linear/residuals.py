"""The residuals of a block of genes, sample by sample and pair by pair, for the checks of a study."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..arrays import ZERO_RESIDUALS, Array, divide, dot
from .model import LinearModel

_MOST_PAIRS = 2_000
_PERMUTATIONS = 999


@dataclass(frozen=True)
class ScaledResiduals:
    """Weighted residuals, scaled so that each gene's squares sum to its residual df.

    They are zero for a missing value, and for a gene that leaves no residual.
    """

    values: Array  # (n, G)
    mean_square: Array  # (n,): each sample's, over the genes
    mean_df: Array  # (n,): what that should be, if the sample's weight is right


def scale_residuals(linear: LinearModel, values: Array, weights: Array) -> ScaledResiduals:
    residuals = linear.residuals(linear.fit(values, weights), values, weights)
    weighted, df = residuals.values * np.sqrt(weights), np.maximum(residuals.df, 0)
    squares, total_df = dot(weighted, weighted), df.sum(axis=0)
    usable = (squares > ZERO_RESIDUALS * dot(weights * values, values)) & (total_df > 0.5)
    scaled, n_genes = divide(weighted, np.sqrt(divide(squares * usable, total_df))), max(np.count_nonzero(usable), 1)
    return ScaledResiduals(scaled, np.einsum("ng,ng->n", scaled, scaled) / n_genes, (df * usable).sum(axis=1) / n_genes)


@dataclass(frozen=True)
class ResidualCorrelation:
    """How alike the samples' residuals are, beyond what fitting the model makes them.

    All are n × n. A pair is ``known`` if both samples have residuals, and their difference has one too.
    """

    excess: Array  # the correlation of two samples' residuals, less that which the model implies
    distance: Array  # the variance of their difference, over what their own variances imply, or typical ones if less
    known: Array

    @classmethod
    def of(cls, residuals: ScaledResiduals, linear: LinearModel, weights: Array) -> ResidualCorrelation:
        """Compare with the residual projector of a gene that has the mean of the (n, g) ``weights``."""
        typical = np.mean(divide(weights, weights.mean(axis=0)), axis=1)
        basis = linalg.orth(linear.matrix() * np.sqrt(typical)[:, None], 1e-7)
        projector, observed = np.diag(typical > 0) - basis @ basis.T, residuals.values @ residuals.values.T
        sd, expected_sd = np.sqrt(np.diag(observed)), np.sqrt(np.maximum(np.diag(projector), 0))
        seen, implied = divide(observed, np.outer(sd, sd)), divide(projector, np.outer(expected_sd, expected_sd))
        usable = (expected_sd > 0.1) & (sd > 0)
        sizes = divide(sd, expected_sd)
        sizes = np.maximum(sizes / (np.median(sizes[usable]) if usable.any() else 1), 1)  # two outliers are no twins
        return cls(
            seen - implied,
            divide(1 - seen, 1 - implied) * np.outer(sizes, sizes),
            np.outer(usable, usable) & (np.abs(implied) < 0.95),
        )

    def within(self, codes: Array, order: Array) -> float:
        """Give the mean excess correlation of samples that share a code; -1 is no code."""
        first, second = self._pairs(codes, order)
        return float(self.excess[first, second].mean()) if len(first) else 0.0

    def p_value(self, codes: Array, order: Array) -> float:
        """Say how often shuffled codes do as well. ``order`` sorts the samples, so that theirs does not matter."""
        first, second = (np.argsort(order)[side] for side in self._pairs(codes, order))
        shuffles = order[np.random.default_rng(0).permuted(np.tile(np.arange(len(order)), (_PERMUTATIONS, 1)), axis=1)]
        left, right = shuffles[:, first], shuffles[:, second]
        means = divide((self.excess * self.known)[left, right].sum(axis=1), self.known[left, right].sum(axis=1))
        return float((1 + np.sum(means >= self.within(codes, order) - 1e-9)) / (1 + _PERMUTATIONS))

    def _pairs(self, codes: Array, order: Array) -> tuple[Array, Array]:
        codes = codes[order]
        first, second = np.nonzero(
            np.triu((codes[:, None] == codes) & (codes >= 0) & self.known[np.ix_(order, order)], 1)
        )
        step = len(first) // _MOST_PAIRS + 1
        return order[first[::step]], order[second[::step]]
