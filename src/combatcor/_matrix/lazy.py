"""Jobs and adjustments on Dask arrays. Each chunk is handled where it lies, by the active scheduler."""

from collections.abc import Sequence
from contextvars import ContextVar
from functools import partial, reduce
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np

from .._core.arrays import Array
from .._core.correction.adjustment import Adjustment
from .._core.linear.model import LinearModel
from .._core.progress import Step, within
from .._core.tiles import as_worker, slices
from .access import Matrix, dense, float_type
from .jobs import BLOCK, Job, adjust_block

T = TypeVar("T")

_FAN_IN = 4
#: The pass that is running, and its number of chunks. Only a scheduler within this process hands them to its tasks.
_pass: ContextVar[tuple[Step, int] | None] = ContextVar("pass", default=None)


def run_on_dask(job: Job[T], matrices: Sequence[Matrix]) -> T:
    arrays = _aligned(matrices, whole_columns=job.whole_columns)
    grids = [array.to_delayed() for array in arrays]
    row_parts, column_parts = (_parts(sizes) for sizes in arrays[0].chunks)
    merge = dask.delayed(partial(_merge, job.merge))
    results = []
    for j, columns in column_parts:
        level = [
            dask.delayed(partial(_run, job.take(rows, columns)))(*(grid[i, j] for grid in grids))
            for i, rows in row_parts
        ]
        while len(level) > 1:
            level = [merge(*level[part]) for part in slices(len(level), _FAN_IN)]
        results.append(level[0])
    with within(loop := Step(total=0)):
        token = _pass.set((loop, len(row_parts) * len(column_parts)))
        try:
            return job.join(dask.compute(*results))
        finally:
            _pass.reset(token)


def _run(job: Job[T], *chunks: Matrix) -> T:
    result = as_worker(job.run_local, chunks)
    if (running := _pass.get()) is not None:
        loop, total = running
        loop.total = total
        loop.done += 1
    return result


def _merge(merge: Any, *parts: T) -> T:
    return reduce(merge, parts)


def _parts(sizes: Sequence[int]) -> list[tuple[int, slice]]:
    """Give the position and the span of each chunk that is not empty."""
    spans = pairwise(accumulate(sizes, initial=0))
    return [(index, slice(start, stop)) for index, (start, stop) in enumerate(spans) if stop > start]


def _aligned(matrices: Sequence[Matrix], *, whole_columns: bool) -> list[Any]:
    if len(matrices) == 1 and not whole_columns:
        return list(matrices)
    arrays = [_dense_chunks(m if isinstance(m, da.Array) else da.from_array(m, asarray=False)) for m in matrices]
    first = arrays[0].rechunk((-1, max(BLOCK // len(arrays[0]), 1))) if whole_columns else arrays[0]
    return [first, *(array.rechunk(first.chunks) for array in arrays[1:])]


def _dense_chunks(array: Any) -> Any:
    """Make the chunks dense, splitting first any that would grow too large."""
    step = 8 * BLOCK // max(array.chunks[1])
    rows = tuple(part.stop - part.start for size in array.chunks[0] for part in slices(size, step))
    if max(array.chunks[0]) > step:
        array = array.rechunk({0: rows})
    return array.map_blocks(dense, meta=np.empty((0, 0), array.dtype))


def adjust_lazily(matrix: Matrix, linear: LinearModel, adjustment: Adjustment) -> Any:
    array = _dense_chunks(matrix)
    per_sample = np.column_stack([linear.codes, linear.columns])
    per_gene = np.vstack([adjustment.scale, adjustment.shift, adjustment.coef])
    return da.blockwise(
        partial(_adjust_chunk, linear.n_levels, adjustment.n_nuisance),
        "ij",
        *(array, "ij"),
        *(da.from_array(per_sample, chunks=(array.chunks[0], -1)), "ik"),
        *(da.from_array(per_gene, chunks=(-1, array.chunks[1])), "lj"),
        concatenate=True,
        meta=np.empty((0, 0), float_type(matrix)),
    )


def _adjust_chunk(n_batches: int, n_nuisance: int, chunk: Array, per_sample: Array, per_gene: Array) -> Array:
    out = np.empty(chunk.shape, float_type(chunk))
    if out.size:
        linear = LinearModel.of(per_sample[:, 0].astype(np.intp), n_batches, per_sample[:, 1:])
        scale, shift, coef = np.split(per_gene, [n_batches, 2 * n_batches])
        as_worker(adjust_block, chunk, linear, Adjustment(scale, shift, coef, n_nuisance), out)
    return out
