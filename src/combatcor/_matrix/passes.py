"""The passes over the data: reduce it to sums, and write it adjusted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse

from .._core import moments
from .._core.arrays import Array, finite_row_sums, slices
from .._core.correction.adjustment import Adjustment
from .._core.layout import TILE, Layout
from .._core.models import gls
from .._core.models.linear import CrossProducts
from .._core.moments import Moments
from .._limits import check_memory
from .._messages import either, listing, option
from .access import Matrix, by_columns, float_type, is_lazy
from .tiles import Job, adjust_block, blocks, read

T = TypeVar("T")


def run_job(job: Job[T], *matrices: Matrix) -> T:
    if any(map(is_lazy, matrices)):
        from .lazy import run_on_dask

        return run_on_dask(job, matrices)
    return job.run_local(matrices, alone=True)


@dataclass(frozen=True)
class _Sums(Job[Moments]):
    """Per-batch sums: of all genes as if complete, or of the masked genes over their observed samples."""

    layout: Layout
    genes: Array | None = None

    def take(self, rows: slice, columns: slice) -> Self:
        return replace(self, layout=self.layout.take(rows), genes=None if self.genes is None else self.genes[columns])

    def run(self, *blocks: Array) -> Moments:
        if self.genes is None:
            return moments.complete_moments(blocks[0], self.layout)
        n_genes = int(self.genes.sum())
        if not n_genes:
            return Moments.zeros(self.layout, 0, 0)
        genes = slice(None) if n_genes == len(self.genes) else self.genes
        if isinstance(genes, slice) and all(block.dtype == np.float64 for block in blocks[1:]):
            return self._genewise(slice(0, len(blocks[0])), *blocks)
        # The copies stay small, yet no smaller than the sums that each part adds.
        parts = slices(len(blocks[0]), max(8 * TILE // n_genes, 256, 16 * self.layout.n_batches))
        return reduce(self.merge, (self._genewise(rows, *(b[rows][:, genes] for b in blocks)) for rows in parts))

    def _genewise(self, rows: slice, block: Array, weights: Array | None = None) -> Moments:
        if weights is not None:  # a weight that is not positive shows as a sum that is not finite
            weights = weights.astype(np.float64, copy=False)
            weights = weights if weights.min() > 0 else np.where(weights > 0, weights, np.nan)
        return moments.genewise_moments(block, self.layout.take(rows), weights)

    merge = staticmethod(moments.merge)  # type: ignore[assignment]

    def join(self, parts: Sequence[Moments]) -> Moments:
        return moments.join(parts, same_design=self.genes is None)


def read_moments(matrix: Matrix, layout: Layout, genes: Array, names: Any) -> Moments:
    """Sum every gene. Those in the mask are summed around their NaN, and must not be infinite."""
    _check_sums_fit(layout, matrix.shape[1], genewise=False)
    sums = run_job(_Sums(layout), matrix)
    gappy = genes & ~sums.finite
    if gappy.any():
        _check_sums_fit(layout, matrix.shape[1], genewise=True)
        sums = sums.put(gappy, run_job(_Sums(layout, gappy), matrix))
        refuse_infinite(genes & ~sums.finite, names)
    return sums.blank(~sums.finite)


def read_weighted_moments(matrix: Matrix, weights: Matrix, layout: Layout, genes: Array, names: Any) -> Moments:
    """Sum the masked genes, with a weight for every value."""
    _check_sums_fit(layout, int(genes.sum()), genewise=True)
    sums = run_job(_Sums(layout, genes), matrix, weights)
    refuse_weights(names[genes][~np.isfinite(sums.weight).all(axis=0)])
    return sums


def refuse_weights(genes: Any) -> None:
    if len(genes):
        raise ValueError(
            f"`weights` must be finite and above zero, but are not for the genes {listing(genes)}. "
            "To leave a value out, set the value itself to NaN."
        )


def refuse_infinite(infinite: Array, names: Any) -> None:
    if infinite.any():
        raise ValueError(
            f"The genes {listing(names[infinite])} have infinite values. log(0) is the usual cause: "
            f"pass the unlogged values{either(' to `tl.de`', '')}, with {option('values', 'counts')}, or with "
            f"{option('values', 'intensity')} if 0 means that nothing was measured."
        )


def _check_sums_fit(layout: Layout, n_genes: int, *, genewise: bool) -> None:
    p = layout.columns.shape[1]
    per_batch = n_genes * (p + 2 + genewise * (p + 1) ** 2) + p * p
    check_memory(
        8 * (4 * layout.n_batches * per_batch + 5 * genewise * n_genes * p * p),
        "The sums per batch and gene",
        "Use fewer covariates or genes.",
    )


class _RowSums(Job[Array]):
    def run(self, *blocks: Array) -> Array:
        return finite_row_sums(blocks[0])

    @staticmethod
    def merge(upper: Array, lower: Array) -> Array:
        return np.r_[upper, lower]

    def join(self, parts: Sequence[Array]) -> Array:
        return reduce(np.add, parts)


def read_row_sums(matrix: Matrix) -> Array:
    """Sum each sample's finite values."""
    return run_job(_RowSums(), matrix)


@dataclass(frozen=True)
class _Fingerprints(Job[Array]):
    factors: Array  # one for each sample

    def take(self, rows: slice, columns: slice) -> Self:
        return replace(self, factors=self.factors[rows])

    def run(self, *blocks: Array) -> Array:
        return self.factors @ np.where(np.isfinite(blocks[0]), blocks[0], 0)

    @staticmethod
    def merge(upper: Array, lower: Array) -> Array:
        return upper + lower

    def join(self, parts: Sequence[Array]) -> Array:
        return np.concatenate(parts)


def read_fingerprints(matrix: Matrix) -> Array:
    """Give a sum of each gene's finite values that changes with any of them, and with their order."""
    return run_job(_Fingerprints(2 + np.cos(np.arange(matrix.shape[0]))), matrix)


@dataclass(frozen=True)
class _Excerpt(Job[Array]):
    rows: Array  # a mask, as is ``columns``
    columns: Array

    def take(self, rows: slice, columns: slice) -> Self:
        return replace(self, rows=self.rows[rows], columns=self.columns[columns])

    def run(self, *blocks: Array) -> Array:
        return blocks[0][np.ix_(self.rows, self.columns)]

    @staticmethod
    def merge(upper: Array, lower: Array) -> Array:
        return np.vstack([upper, lower])

    def join(self, parts: Sequence[Array]) -> Array:
        return np.hstack(parts)


def read_excerpt(matrix: Matrix, rows: Array, columns: Array) -> Array:
    """Load some rows and columns, by their positions, as float64."""
    if isinstance(matrix, np.ndarray):
        most = matrix.flags.c_contiguous and 2 * len(rows) >= len(matrix)
        return (matrix.take(columns, axis=1)[rows] if most else matrix[np.ix_(rows, columns)]).astype(float, copy=False)
    if sparse.issparse(matrix):
        return (matrix[:, columns][rows] if by_columns(matrix) else matrix[rows][:, columns]).toarray().astype(float)
    wanted = [np.unique(positions, return_inverse=True) for positions in (rows, columns)]
    masks = (np.bincount(own, minlength=size) > 0 for (own, _), size in zip(wanted, matrix.shape, strict=True))
    return run_job(_Excerpt(*masks), matrix)[np.ix_(wanted[0][1], wanted[1][1])].astype(np.float64)


class _DenseGLS(Job[CrossProducts]):
    whole_columns = True

    def __init__(self, layout: Layout, precision: Array, n_nuisance: int) -> None:
        self.arguments = layout, precision, n_nuisance

    def run(self, *blocks: Array) -> CrossProducts:
        return gls.dense_products(blocks[0], *self.arguments)

    def join(self, parts: Sequence[CrossProducts]) -> CrossProducts:
        return gls.join_products(parts)


def read_dense_products(matrix: Matrix, layout: Layout, precision: Array, n_nuisance: int) -> CrossProducts:
    return run_job(_DenseGLS(layout, precision, n_nuisance), matrix)


def check_output_fits(matrix: Matrix) -> None:
    if not is_lazy(matrix):
        check_memory(
            float_type(matrix).itemsize * matrix.shape[0] * matrix.shape[1],
            "The adjusted layer, which is dense,",
            "Open the file with `anndata.experimental.read_lazy`, so that Dask keeps the layer lazy.",
        )


def adjusted_matrix(matrix: Matrix, layout: Layout, adjustment: Adjustment) -> Matrix:
    """Give the adjusted matrix, which is lazy for a Dask array and otherwise dense."""
    if is_lazy(matrix):
        from .lazy import adjust_lazily

        return adjust_lazily(matrix, layout, adjustment)
    return write_adjusted(matrix, layout, adjustment)[0]


def write_adjusted(matrix: Matrix, layout: Layout, adjustment: Adjustment) -> tuple[Matrix, Array]:
    """Give the :func:`adjusted_matrix` and the sums of its rows."""
    if is_lazy(matrix):
        out = adjusted_matrix(matrix, layout, adjustment)
        return out, read_row_sums(out)
    if isinstance(matrix, np.ndarray):
        out = np.empty_like(matrix, dtype=float_type(matrix))
        return out, adjust_block(matrix, layout, adjustment, out, threads=True)
    out, sums = (
        np.empty(matrix.shape, float_type(matrix), "F" if by_columns(matrix) else "C"),
        np.zeros(matrix.shape[0]),
    )
    for rows, columns in blocks(matrix.shape, by_column=by_columns(matrix), show=True):
        block = read(matrix, rows, columns)
        sums[rows] += adjust_block(block, layout.take(rows), adjustment.take(columns), out[rows, columns], threads=True)
    return out, sums
