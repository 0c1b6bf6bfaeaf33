"""Running a reduction over a matrix, tile by tile, wherever the matrix lives."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from math import ceil
from typing import Generic, Self, TypeVar

import numpy as np
from scipy import sparse

from .._core.adjustment import Adjustment
from .._core.arrays import Array, slices
from .._core.layout import TILE, Layout
from .._core.parallel import n_threads, thread_map
from .matrix import Matrix, by_columns, dense
from .messages import progress

T = TypeVar("T")

#: Values made dense at a time, from a sparse matrix or from disk.
BLOCK = 2**22
#: Below this many values, starting threads costs more than it saves.
_THREADED = 2**19
_STRIP = 4096


class Job(Generic[T]):
    """A reduction whose results can be pooled over rows and joined over columns."""

    #: Whether ``run`` must see every row at once.
    whole_columns = False

    def take(self, rows: slice, columns: slice) -> Self:
        """Give the job for one tile, holding no more than that tile needs."""
        return self

    def run(self, *blocks: Array) -> T:
        raise NotImplementedError

    @staticmethod
    def merge(upper: T, lower: T) -> T:
        raise NotImplementedError

    def join(self, parts: Sequence[T]) -> T:
        raise NotImplementedError

    def run_local(self, matrices: Sequence[Matrix], *, alone: bool) -> T:
        """Run on matrices in memory or on disk. ``alone`` allows threads and a progress bar."""
        first = matrices[0]
        if all(isinstance(matrix, np.ndarray) for matrix in matrices):
            return self._run_dense(matrices, alone)
        by_column = self.whole_columns or by_columns(first)
        if by_column:
            matrices = [matrix.tocsc() if sparse.issparse(matrix) else matrix for matrix in matrices]
        results = (
            self.take(rows, columns)._run_dense([read(matrix, rows, columns) for matrix in matrices], alone)
            for rows, columns in blocks(first.shape, by_column=by_column, show=alone)
        )
        return self.join(list(results)) if by_column else reduce(self.merge, results)

    def _run_dense(self, arrays: Sequence[Array], threads: bool) -> T:
        rows = slice(0, len(arrays[0]))

        def run(columns: slice) -> T:
            return self.take(rows, columns).run(*(array[:, columns] for array in arrays))

        return self.join(map_strips(run, arrays[0], threads=threads))


def map_strips(function: Callable[[slice], T], array: Array, *, threads: bool) -> list[T]:
    """Call ``function`` with each strip of an array's columns."""
    if threads and array.size >= _THREADED:
        return thread_map(function, _strips(array))
    return [function(columns) for columns in _strips(array)]


def _strips(array: Array) -> list[slice]:
    """Cut the columns into strips that suit the memory order, an equal number for each thread."""
    n_rows, n_columns = array.shape
    width = _STRIP if abs(array.strides[1]) <= abs(array.strides[0]) else max(2 * TILE // n_rows, 8)
    count = ceil(n_columns / width)
    if array.size >= _THREADED:
        count = ceil(count / n_threads()) * n_threads()
    return list(slices(n_columns, ceil(n_columns / count)))


def blocks(
    shape: tuple[int, int], *, by_column: bool, show: bool, size: int | None = None
) -> Iterator[tuple[slice, slice]]:
    """Cut a matrix into whole rows or whole columns, by default in blocks small enough to be made dense."""
    length, other = shape[::-1] if by_column else shape
    parts = list(slices(length, (size or BLOCK) // other))
    for part in progress("Reading")(parts) if show else parts:
        yield (slice(0, other), part) if by_column else (part, slice(0, other))


def read(matrix: Matrix, rows: slice, columns: slice) -> Array:
    """Read one of :func:`blocks`."""
    return dense(matrix[rows] if columns == slice(0, matrix.shape[1]) else matrix[:, columns])


def adjust_block(block: Array, layout: Layout, adjustment: Adjustment, out: Array, *, threads: bool) -> None:
    def adjust(columns: slice) -> None:
        adjustment.take(columns).apply(block[:, columns], layout, out[:, columns])

    map_strips(adjust, block, threads=threads)
