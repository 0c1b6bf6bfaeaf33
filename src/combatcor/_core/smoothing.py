"""Local means over genes, for what follows a smooth trend."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .arrays import Array

#: A local mean reaches a twelfth of the genes to each side, and this many more.
_KNOTS, _MORE_GENES = 12, 100


@dataclass(frozen=True)
class LocalMeans:
    knots: Array  # (K,): rising, among the genes' positions
    weights: Array  # (K, G): of the mean around each
    n_genes: Array  # (K,): the effective number in each mean
    below: Array  # (G,): the knot below each gene
    onward: Array  # (G,): and how far the gene lies toward the next

    def between_knots(self, values: Array) -> Array:
        """Interpolate the knots' values to the genes."""
        rises = np.append(values[1:] - values[:-1], 0)
        return values.take(self.below) + rises.take(self.below) * self.onward


def local_means(positions: Array) -> LocalMeans:
    """The last answer is kept, since all the comparisons of a study ask with the same genes."""
    return _local_means(positions.astype(np.float64, copy=False).tobytes())


@lru_cache(maxsize=2)
def _local_means(packed: bytes) -> LocalMeans:
    positions = np.frombuffer(packed)
    n_genes = len(positions)
    if positions.min() == positions.max():
        weights = np.full((1, n_genes), 1 / n_genes)
    else:
        _, distinct, ties = np.unique(positions, return_inverse=True, return_counts=True)
        ranks = (np.cumsum(ties) - ties / 2)[distinct] / n_genes
        centres, reach = (np.arange(_KNOTS) + 0.5) / _KNOTS, 1 / _KNOTS + _MORE_GENES / n_genes
        weights = np.maximum(1 - np.abs(ranks - centres[:, None]) / reach, 1e-9)
        weights /= weights.sum(axis=1, keepdims=True)
    knots = weights @ positions
    below, onward = np.divmod(np.interp(positions, knots, np.arange(len(knots))), 1)
    return LocalMeans(knots, weights, 1 / np.vecdot(weights, weights), below.astype(np.intp), onward)
