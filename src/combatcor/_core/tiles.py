"""Working through genes in tiles that fit a core's cache, and in threads.

A value per gene is an array whose last axis runs over the genes, or a dataclass, list or tuple of such. An axis of
length 1 is shared by all genes, as in NumPy's broadcasting: in a comment's shape, G is the number of genes, and g is G
or 1. Anything that is no array passes through.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from dataclasses import fields, is_dataclass, replace
from functools import cache
from math import ceil
from typing import Any, TypeVar

import numpy as np

from .arrays import Array
from .progress import Lane, Step, counted, current_lane, within

T = TypeVar("T")
R = TypeVar("R")

#: Values in one tile of work. As float64 they stay in a core's own cache.
TILE = 2**17
#: Below this many values, starting threads costs more than it saves.
THREADED = 2**21
#: The metadata of a dataclass's field that is an array, but not one over genes.
NOT_BY_GENE = {"by_gene": False}

_MAX_THREADS = 8
_in_worker = ContextVar("in_worker", default=False)

# glibc hands freed memory back to the system, to be faulted in anew for the next tile, until it has once seen an array
# this large freed. The array is never touched, so it costs nothing.
np.empty(31 * 2**20, dtype=np.uint8)


def map_genes(function: Callable[..., T], *per_gene: Any, width: int) -> T:
    """Call ``function`` on tiles of at most ``width`` genes of its arguments, and join its results."""
    n_genes = count_genes(per_gene)
    n_tiles = ceil(n_genes / max(width, 1))
    if n_tiles <= 1:
        return function(*per_gene)
    n_tiles = ceil(n_tiles / n_threads()) * n_threads()  # equal shares
    tiles = list(slices(n_genes, ceil(n_genes / n_tiles)))
    return join_genes(thread_map(lambda genes: function(*take_genes(per_gene, genes)), tiles))


def take_genes(whole: T, genes: slice | Array) -> T:
    """Take some genes, by a slice, a mask or their positions."""
    if not isinstance(genes, slice) and genes.dtype == bool:
        if genes.all():
            return whole
        genes = np.flatnonzero(genes)
    n_genes = count_genes(whole)

    def take(array: Array) -> Array:
        if array.shape[-1] != n_genes:
            return array
        if isinstance(genes, slice) or not array.flags.c_contiguous:
            return array[..., genes]
        return array.take(genes, axis=-1)

    return _map_arrays(take, whole)


def put_genes(whole: T, genes: slice | Array, part: T) -> None:
    """Overwrite some genes, in place."""
    _map_arrays(lambda array, values: array.__setitem__((..., genes), values), whole, part)


def join_genes(parts: Sequence[T]) -> T:
    """Put sets of genes side by side. What all their genes share stays shared."""
    parts = [part for part in parts if count_genes(part)] or parts[:1]
    sizes = [count_genes(part) for part in parts]

    def join(*arrays: Array) -> Array:
        if max(sizes) > 1 and all(array.shape[-1] == 1 and np.array_equal(array, arrays[0]) for array in arrays):
            return arrays[0]
        pairs = zip(arrays, sizes, strict=True)
        return np.concatenate([a if a.shape[-1] == size else a.repeat(size, axis=-1) for a, size in pairs], axis=-1)

    return parts[0] if len(parts) == 1 else _map_arrays(join, *parts)


def scatter(values: Array, genes: Array, fill: float = np.nan) -> Array:
    """Spread the values of the masked genes over all genes."""
    if genes.all():
        return values
    out = np.full((*values.shape[:-1], len(genes)), fill, dtype=np.float64)
    out[..., genes] = values
    return out


def add_sums(first: T, second: T) -> T:
    """Add the sums of two sets of samples."""
    return _map_arrays(np.add, first, second)


def count_genes(per_gene: Any) -> int:
    if isinstance(per_gene, np.ndarray):
        return per_gene.shape[-1]
    if not isinstance(per_gene, list | tuple):
        per_gene = [getattr(per_gene, name) for name in _fields_by_gene(per_gene.__class__)]
    return next((size for size in map(count_genes, per_gene) if size != 1), 1)


@cache
def _fields_by_gene(kind: type) -> list[str]:
    return [field.name for field in fields(kind) if field.metadata != NOT_BY_GENE] if is_dataclass(kind) else []


def _map_arrays(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Call ``function`` on the arrays that have the same place in each of its arguments."""
    if isinstance(first, np.ndarray):
        return function(first, *others)
    if isinstance(first, list | tuple):
        return type(first)(_map_arrays(function, *same) for same in zip(first, *others, strict=True))
    changes = {
        name: _map_arrays(function, *(getattr(part, name) for part in (first, *others)))
        for name in _fields_by_gene(first.__class__)
    }
    return replace(first, **changes) if changes else first


def map_rows(function: Callable[[slice], T], matrix: Array) -> list[T]:
    """For work on whole samples: call ``function`` on runs of rows that fit the cache, and list the results."""
    step = TILE // 2 // max(matrix.shape[1], 1)
    if abs(matrix.strides[0]) < abs(matrix.strides[1]):
        step = max(step, 16)  # stored by columns: use all of each cache line that is fetched
    parts = list(slices(len(matrix), step))
    return thread_map(function, parts) if matrix.size >= THREADED else [function(part) for part in parts]


def slices(length: int, step: int) -> Iterator[slice]:
    """Cut ``range(length)`` into pieces of ``step``, or of one if ``step`` is less."""
    step = max(step, 1)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def n_threads() -> int:
    """Count the usable cores, within ``OMP_NUM_THREADS`` where a scheduler or the user set it. A worker has one."""
    if in_worker():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(limit) if limit.isdigit() else _MAX_THREADS))


def thread_map(function: Callable[[T], R], items: Sequence[T], name: str = "") -> list[R]:
    """Apply ``function`` to every item, and return the results in order. They count as progress, under ``name``."""
    if (workers := min(n_threads(), len(items))) < 2:
        return [function(item) for item in counted(items, name)]
    loop, pool = Step(name, len(items)), ThreadPoolExecutor(workers)

    def work(item: T) -> R:
        current_lane.set(lane := Lane(parent=loop))
        loop.lanes.append(lane)
        try:
            return as_worker(function, item)
        finally:
            loop.lanes.remove(lane)
            loop.done += 1

    with within(loop):
        try:
            futures = [pool.submit(copy_context().run, work, item) for item in items]
            return [future.result() for future in futures]
        finally:
            loop.cancelled = True
            pool.shutdown(cancel_futures=True)


def as_worker(function: Callable[..., R], *arguments: Any) -> R:
    """Run a part of some work that is parallel already. It starts no threads."""
    token = _in_worker.set(True)
    try:
        return function(*arguments)
    finally:
        _in_worker.reset(token)


def in_worker() -> bool:
    return _in_worker.get()
