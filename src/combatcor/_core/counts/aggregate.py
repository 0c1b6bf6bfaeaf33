"""Sums of counts over groups of rows, without making a sparse block dense. Sums of whole counts are exact."""

import threading
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..tiles import thread_map

#: Values in one thread's piece of work.
_PIECE = 2**20
#: A piece is checked and added in about this many tiles, each of which fits a core's cache.
_TILES = 6

#: Yields each tile's values, with a function that adds them to the sums it is given.
_Tiles = Callable[[], Iterator[tuple[Array, Callable[[Array], None]]]]


class NotCountsError(ValueError):
    """A value is negative, missing or infinite."""


class GroupTotals:
    """Running (groups, genes) ``sums``: int64, until a fractional value makes them float64.

    With ``detect``, every value above zero counts as 1, and the sums are int32.
    """

    def __init__(self, n_groups: int, n_genes: int, *, detect: bool = False) -> None:
        self.sums: Array = np.zeros((n_groups, n_genes), dtype=np.int32 if detect else np.int64)
        self._detect = detect
        self._touched = np.zeros(n_groups, dtype=bool)
        self._lock = threading.Lock()

    def add(self, block: Any, groups: Array, columns: slice) -> None:
        """Add each row of a dense, CSR or CSC block to these columns of the row that ``groups`` names.

        No two pieces of work share a sum, so threads change no digit.
        """
        by_columns = sparse.issparse(block) and block.format == "csc"
        add, parts = (self._by_columns if by_columns else self._by_rows)(block, groups, columns)
        thread_map(add, parts)

    def _by_columns(self, block: Any, groups: Array, columns: slice) -> tuple[Callable[[slice], None], list[slice]]:
        """Give a function that adds a run of columns, and the runs."""
        labels, n_groups = groups.astype(block.indices.dtype), len(self.sums)

        def add(part: slice) -> None:
            stored = slice(block.indptr[part.start], block.indptr[part.stop])
            data, pointers = block.data[stored], block.indptr[part.start : part.stop + 1] - stored.start
            cells = block.indices[stored]
            if self._detect:
                seen = _as_flags(sparse.csr_array((data, cells, pointers), (len(pointers) - 1, len(groups))))
                data, cells, pointers = seen.data, seen.indices, seen.indptr
            tile = data, partial(_add_dense, data, labels.take(cells), pointers)
            sums, whole = _checked_sums(lambda: iter([tile]), (part.stop - part.start, n_groups), block.dtype)
            self._put(slice(None), slice(columns.start + part.start, columns.start + part.stop), sums.T, whole)

        return add, _runs(np.diff(block.indptr) + n_groups, _PIECE)

    def _by_rows(self, block: Any, groups: Array, columns: slice) -> tuple[Callable[[slice], None], list[slice]]:
        """Give a function that adds a run of groups, and the runs."""
        n_groups, width = len(self.sums), block.shape[1]
        order = np.argsort(groups.astype(np.min_scalar_type(n_groups)), kind="stable")
        ordered = groups[order]
        starts = ordered.searchsorted(np.arange(n_groups + 1))
        if sparse.issparse(block):
            lengths = np.diff(block.indptr)[order]
            tiles = partial(_sparse_tiles, _plain_csr(block), self._detect)
        else:
            lengths = np.full(len(order), width)
            tiles = partial(_dense_tiles, block, self._detect)

        def add(part: slice) -> None:
            span = slice(starts[part.start], starts[part.stop])
            if span.stop > span.start:
                low, high = ordered[span.start], ordered[span.stop - 1] + 1
                piece = partial(tiles, order[span], ordered[span] - low, lengths[span])
                self._put(slice(low, high), columns, *_checked_sums(piece, (high - low, width), block.dtype))

        return add, _runs(np.bincount(ordered, lengths, n_groups) + width, _PIECE)

    def _put(self, groups: slice, columns: slice, sums: Array, whole: bool) -> None:
        with self._lock:
            if not whole:
                self.sums = self.sums.astype(np.float64, copy=False)
            if self._touched[groups].any():
                self.sums[groups, columns] += sums.astype(self.sums.dtype, copy=False)
            else:  # fresh memory is much quicker to write than to read and then write
                self.sums[groups, columns] = sums
            self._touched[groups] = True


def _plain_csr(block: Any) -> sparse.csr_array:
    """Give the arrays one type of index and a plain layout, or SciPy would convert them whole for every tile."""
    index_type = np.int32 if block.indices.dtype == np.int32 and block.indptr[-1] < 2**31 else np.int64
    indices, pointers = (np.ascontiguousarray(array, index_type) for array in (block.indices, block.indptr))
    data = np.ascontiguousarray(block.data, block.dtype.newbyteorder("="))
    return sparse.csr_array((data, indices, pointers), block.shape)


def _as_flags(tile: sparse.csr_array) -> sparse.csr_array:
    """Flag the values above zero. Entries that share a position are one value."""
    flags = sparse.csr_array((tile.data > 0, tile.indices, tile.indptr), tile.shape)
    if not flags.has_canonical_format:
        flags = flags.copy()  # the indices may be the user's own
        flags.sum_duplicates()
    return flags


def _add_dense(data: Array, indices: Array, pointers: Array, out: Array) -> None:
    """Add a CSR matrix to ``out``, in the type of ``out``. Entries that share a position add up."""
    data, pointers = data.astype(out.dtype, copy=False), pointers.astype(indices.dtype, copy=False)
    out += sparse.csr_array((data, indices, pointers), out.shape).toarray()


def _sparse_tiles(
    matrix: sparse.csr_array, detect: bool, rows: Array, groups: Array, lengths: Array
) -> Iterator[tuple[Array, Callable[[Array], None]]]:
    def add(tile: sparse.csr_array, labels: Array, sums: Array) -> None:
        low, high = labels[0], labels[-1] + 1
        _add_dense(tile.data, tile.indices, tile.indptr[labels.searchsorted(np.arange(low, high + 1))], sums[low:high])

    for part in _runs(lengths, _PIECE // _TILES):
        tile = _as_flags(matrix[rows[part]]) if detect else matrix[rows[part]]
        yield tile.data, partial(add, tile, groups[part])


def _dense_tiles(
    matrix: Array, detect: bool, rows: Array, groups: Array, lengths: Array
) -> Iterator[tuple[Array, Callable[[Array], None]]]:
    def add(tile: Array, labels: Array, sums: Array) -> None:
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]):
            sums[labels[start]] += tile[start:stop].sum(axis=0, dtype=sums.dtype)

    for part in _runs(lengths, _PIECE // _TILES):
        tile = matrix[rows[part]] > 0 if detect else matrix[rows[part]]
        yield tile, partial(add, tile, groups[part])


def _runs(lengths: Array, size: int) -> list[slice]:
    """Cut items of these lengths into runs of about ``size`` in all."""
    cuts = np.flatnonzero(np.diff(np.cumsum(lengths) // size)) + 1
    return [slice(start, stop) for start, stop in pairwise([0, *cuts.tolist(), len(lengths)])]


def _checked_sums(tiles: _Tiles, shape: tuple[int, int], dtype: Any) -> tuple[Array, bool]:
    """Check the values and add them up, in float32 only while that is exact. Tell also whether all are whole."""
    single = dtype == np.float32
    sums, whole = np.zeros(shape, np.float32 if single else np.float64), True
    with np.errstate(over="ignore"):
        for values, add in tiles():
            if values.size and not values.min() >= 0:
                raise NotCountsError
            whole = whole and (values.dtype.kind != "f" or bool((np.rint(values) == values).all()))
            if single and not whole:
                return _checked_sums(tiles, shape, np.float64)
            add(sums)
    if sums.max(initial=0) < (2**24 if single else 2**53):
        return sums, whole
    if single:
        return _checked_sums(tiles, shape, np.float64)
    raise NotCountsError
