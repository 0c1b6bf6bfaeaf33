"""Exact sums of counts over groups of rows, without making a sparse block dense."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .arrays import Array
from .parallel import thread_map

#: Stored values in one piece of work.
_PIECE = 2**19


class NotCountsError(ValueError):
    """A value is negative, fractional, missing or infinite."""


def add_group_sums(block: Any, groups: Array, out: Array, *, threads: bool) -> None:
    """Add each row of a dense, CSR or CSC block to the row of ``out`` that ``groups`` names."""
    apply: Any = thread_map if threads else map
    if sparse.issparse(block) and block.format == "csc":
        labels = groups.astype(block.indices.dtype)

        def add_columns(part: slice) -> None:
            stored = slice(block.indptr[part.start], block.indptr[part.stop])
            pointers = block.indptr[part.start : part.stop + 1] - stored.start
            out[:, part] += _scatter(block.data[stored], labels.take(block.indices[stored]), pointers, len(out)).T

        list(apply(add_columns, _pieces(np.diff(block.indptr))))
        return

    order = np.argsort(groups.astype(np.min_scalar_type(len(out))), kind="stable")

    def sum_rows(part: slice) -> tuple[Array, Array]:
        present, starts = np.unique(groups[order[part]], return_index=True)
        tile, bounds = block[order[part]], np.r_[starts, part.stop - part.start]
        if sparse.issparse(tile):
            return present, _scatter(tile.data, tile.indices, tile.indptr[bounds], tile.shape[1])
        _check_counts(tile)
        return present, np.array([tile[start:stop].sum(axis=0, dtype=np.float64) for start, stop in pairwise(bounds)])

    lengths = np.diff(block.indptr)[order] if sparse.issparse(block) else np.full(len(order), block.shape[1])
    for present, sums in apply(sum_rows, _pieces(lengths)):
        out[present] += sums


def _pieces(lengths: Array) -> list[slice]:
    """Cut rows of these lengths into runs of about ``_PIECE`` values."""
    cuts = np.flatnonzero(np.diff(np.cumsum(lengths) // _PIECE)) + 1
    return [slice(start, stop) for start, stop in pairwise([0, *cuts.tolist(), len(lengths)])]


def _scatter(data: Array, indices: Array, pointers: Array, width: int) -> Array:
    """Make a CSR matrix dense, which adds up the entries that share a position."""
    _check_counts(data)
    shape = (len(pointers) - 1, width)
    if data.dtype == np.float32:
        sums = sparse.csr_array((data, indices, pointers), shape).toarray()
        if sums.max() < 2**24:  # float32 holds whole numbers exactly up to here
            return sums
    return sparse.csr_array((data.astype(np.float64), indices, pointers), shape).toarray()


def _check_counts(values: Array) -> None:
    if values.size and not (
        values.min() >= 0 and (values.dtype.kind != "f" or np.array_equal(np.rint(values), values))
    ):
        raise NotCountsError
