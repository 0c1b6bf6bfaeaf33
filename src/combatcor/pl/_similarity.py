"""How alike the samples are: their principal components and their distances. Nothing here draws."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._calls import watched
from .._core.arrays import Array
from ._view import centred

#: Both rest on so many of the most variable genes.
N_GENES = 1_000


def most_variable(values: Array) -> Array:
    """Give those genes, each less its mean."""
    values = centred(values)
    return values[:, np.argsort(np.sum(values**2, axis=0))[-N_GENES:]]


@watched("Principal components")
def components(values: Array, numbers: Sequence[int] = (1, 2)) -> tuple[Array, Array]:
    """Give a column of scores for each of these components, and their shares of the variance."""
    values = most_variable(values)
    squares, vectors = (part[..., [-number for number in numbers]] for part in np.linalg.eigh(values @ values.T))
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(numbers))])
    return vectors * signs * np.sqrt(np.abs(squares)), squares / (np.sum(values**2) or 1)


def clustered_distances(values: Array) -> tuple[Array, Array]:
    """Give the root mean square difference of each pair of samples, and their tree by average linkage."""
    from scipy.cluster.hierarchy import linkage
    from scipy.spatial.distance import pdist, squareform

    values = most_variable(values)
    distances = pdist(values) / np.sqrt(values.shape[1])
    return squareform(distances), linkage(distances, "average", optimal_ordering=len(values) <= 200)
