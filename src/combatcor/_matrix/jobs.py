"""Running a reduction over a matrix, block by block, wherever it lives: in memory, on disk or in Dask."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial, reduce
from itertools import starmap
from math import ceil
from threading import RLock
from typing import Any, Generic, Self, TypeVar

import numpy as np
from scipy import sparse
from threadpoolctl import ThreadpoolController

from .._calls import if_cut_short
from .._core.arrays import Array
from .._core.correction.adjustment import Adjustment
from .._core.linear.model import LinearModel
from .._core.progress import counted
from .._core.tiles import THREADED, TILE, add_sums, join_genes, n_threads, slices, take_genes, thread_map
from .access import Matrix, by_columns, dense

T = TypeVar("T")

#: Values made dense at a time, from a sparse matrix or from disk.
BLOCK = 2**22
_STRIP = 2**14


class Job(Generic[T]):
    """A reduction whose results can be pooled over rows and joined over columns: by default, sums per gene."""

    #: Whether ``run`` must see every row at once.
    whole_columns = False

    def take(self, rows: slice, columns: slice) -> Self:
        """Give the job for one tile, holding no more than that tile needs."""
        return self

    def run(self, *blocks: Array) -> T:
        raise NotImplementedError

    @staticmethod
    def merge(upper: T, lower: T) -> T:
        return add_sums(upper, lower)

    def join(self, parts: Sequence[T]) -> T:
        return join_genes(parts)

    def run_local(self, matrices: Sequence[Matrix]) -> T:
        """Run on matrices in memory or on disk."""
        first = matrices[0]
        if all(isinstance(matrix, np.ndarray) for matrix in matrices):
            return self._run_dense(matrices)
        by_column = self.whole_columns or by_columns(first)
        if by_column:
            matrices = [matrix.tocsc() if sparse.issparse(matrix) else matrix for matrix in matrices]
        results = (
            self.take(rows, columns)._run_dense([read(matrix, rows, columns) for matrix in matrices])
            for rows, columns in blocks(first.shape, by_column=by_column)
        )
        return self.join(list(results)) if by_column else reduce(self.merge, results)

    def _run_dense(self, arrays: Sequence[Array]) -> T:
        def run(rows: slice, columns: slice) -> T:
            return self.take(rows, columns).run(*(array[rows, columns] for array in arrays))

        strips = _map_parts(run, arrays[0], whole_columns=self.whole_columns)
        return self.join([reduce(self.merge, strip) for strip in strips])


def _map_parts(function: Callable[[slice, slice], T], array: Array, *, whole_columns: bool = False) -> list[list[T]]:
    """Call ``function`` on parts that suit the memory order and the threads. Give the results by strip of columns."""
    n_rows, n_columns = array.shape
    large = array.size >= THREADED
    workers = n_threads() if large else 1
    row_major = abs(array.strides[1]) <= abs(array.strides[0])
    n_strips, n_bands = ceil(n_columns / (_STRIP if row_major else max(TILE // n_rows, 16))), 1
    if n_strips == 1 and not whole_columns:
        n_bands = workers
    else:
        n_strips = ceil(n_strips / workers) * workers
    bands = list(slices(n_rows, ceil(n_rows / n_bands)))
    parts = [(rows, columns) for columns in slices(n_columns, ceil(n_columns / n_strips)) for rows in bands]
    results = thread_map(lambda part: function(*part), parts) if large else list(starmap(function, parts))
    return [results[strip] for strip in slices(len(results), len(bands))]


def blocks(shape: tuple[int, int], *, by_column: bool, size: int | None = None) -> Iterator[tuple[slice, slice]]:
    """Cut a matrix into whole rows or whole columns, by default in blocks small enough to be made dense."""
    length, other = shape[::-1] if by_column else shape
    parts = list(slices(length, (size or BLOCK) // other))
    for part in counted(parts):
        yield (slice(0, other), part) if by_column else (part, slice(0, other))


def read(matrix: Matrix, rows: slice, columns: slice) -> Array:
    """Read one of :func:`blocks`."""
    return dense(matrix[rows] if columns == slice(0, matrix.shape[1]) else matrix[:, columns])


def adjust_block(block: Array, linear: LinearModel, adjustment: Adjustment, out: Array) -> Array:
    """Write the adjusted block into ``out``, and give the sums of its rows."""

    def adjust(rows: slice, columns: slice) -> Array:
        return take_genes(adjustment, columns).apply(block[rows, columns], linear.take(rows), out[rows, columns])

    return reduce(np.add, map(np.concatenate, _map_parts(adjust, block)))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


class _BlasLimit:
    """The limit is the whole process's. Calls in several threads share it, and the last to end lifts it."""

    def __init__(self) -> None:
        self.lock, self.holders = RLock(), set[object]()
        self.original: Any = None

    def hold(self, holder: object) -> None:
        with self.lock:
            self.holders.add(holder)
            self.original = self.original or _blas().limit()  # which only notes the limits
            _blas().limit(limits=1, user_api="blas")

    def release(self, holder: object) -> None:
        with self.lock:
            self.holders.discard(holder)
            if not self.holders and self.original is not None:
                self.original.restore_original_limits()
                self.original = None


_blas_limit = _BlasLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread. Our products are small, and its idle threads spin on the cores that ours need."""
    holder = object()
    if_cut_short(partial(_blas_limit.release, holder))
    try:
        _blas_limit.hold(holder)
        yield
    finally:
        _blas_limit.release(holder)
