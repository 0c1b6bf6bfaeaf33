"""Each term's share of each gene's variance (Hoffman and Schadt 2016)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, divide, indicators
from .model import MixedModel
from .reml import fit_reml


@dataclass(frozen=True)
class Partition:
    shares: Array  # (terms + 1, G): the factors, the slopes, then the residual; NaN where there is no fit
    converged: Array  # (G,)


def partition_model(factors: Sequence[Array], slopes: Array) -> MixedModel:
    n, c = slopes.shape
    design = np.column_stack([np.ones(n), slopes - slopes.mean(axis=0)])
    # A factor of one level is the intercept, whose variance stays at zero.
    return MixedModel.of(design, factors or [np.zeros(n, int)], list(np.eye(c + 1)[1:, None]))


def variance_shares(block: Array, weights: Array, *, factors: Sequence[Array], slopes: Array) -> Partition:
    """Fit an (n, G) block under (n, g) weights by REML, with a random intercept for each of the codes in ``factors``.

    The (n, c) ``slopes`` are fixed effects, and the variance of one is that of its fitted values.
    """
    model, slopes = partition_model(factors, slopes), slopes - slopes.mean(axis=0)
    fits = fit_reml(model, block, weights)
    observed = np.broadcast_to(weights > 0, block.shape)
    count = observed.sum(axis=0)
    x_variance = divide(slopes.T**2 @ observed - divide((slopes.T @ observed) ** 2, count), count - 1)
    parts = np.vstack([fits.ratios[: len(factors)] * fits.variance, fits.effect**2 * x_variance, fits.variance])
    for codes in factors:  # a gene that is seen in one level only, or once in each, cannot tell that factor's variance
        seen = np.count_nonzero(indicators(np.unique(codes, return_inverse=True)[1]) @ observed, axis=0)
        parts[:, (seen < 2) | (seen == count)] = np.nan
    return Partition(np.where(fits.converged, parts / parts.sum(axis=0), np.nan), fits.converged)
