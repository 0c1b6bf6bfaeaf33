"""The expression filter (Chen et al. 2016) and log counts per million, for (n, G) counts."""

import numpy as np

from ..arrays import Array
from ..tiles import map_rows, slices

_LARGE_GROUP = 10
_SHARE_BEYOND = 0.7


def expressed(counts: Array, group_size: float, min_count: float, min_total_count: float) -> Array:
    """Flag the genes that reach ``min_count``, at the median depth, in as many samples as the smallest group has."""
    sizes = counts.sum(axis=1, dtype=np.float64)
    if group_size > _LARGE_GROUP:
        group_size = _LARGE_GROUP + (group_size - _LARGE_GROUP) * _SHARE_BEYOND
    least = _least_counts(sizes, min_count / np.median(sizes) * 1e6)
    reached = np.zeros(counts.shape[1], dtype=np.intp)
    for rows in slices(len(counts), 255):  # so many flags add up within a byte
        reached += (counts[rows] >= least[rows, None]).view(np.uint8).sum(axis=0, dtype=np.uint8)
    return (reached >= group_size - 1e-12) & (counts.sum(axis=0, dtype=np.float64) >= min_total_count)


def _least_counts(sizes: Array, cpm: float) -> Array:
    """Give each library's least count whose CPM reaches ``cpm``. Counts often lie on the limit, so rounding matters."""
    near = (cpm * sizes / 1e6)[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        near = near + np.spacing(near) * np.arange(-16, 17) / 2
        reaches = (near * 1e6 / sizes[:, None] >= cpm) & (sizes[:, None] > 0)
    return np.where(reaches, near, np.inf).min(axis=1)


def log_cpm(counts: Array, sizes: Array, prior_count: float) -> Array:
    """Give log2 CPM. The prior count is scaled to each library, so that zeros map to one value."""
    prior = prior_count * sizes / sizes.mean()
    return shifted_logs(counts, prior, np.log2((sizes + 2 * prior) / 1e6))


def shifted_logs(counts: Array, prior: Array, offsets: Array) -> Array:
    """Give ``log2(counts + prior) - offsets``, with one of each per sample, as C-ordered float64."""
    out = np.empty(counts.shape)

    def fill(rows: slice) -> None:
        tile = np.add(counts[rows], prior[rows, None], out=out[rows], dtype=np.float64)
        np.log2(tile, out=tile)
        tile -= offsets[rows, None]

    map_rows(fill, counts)
    return out
