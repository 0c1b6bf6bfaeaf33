"""The passes over the data: reduce it to sums, and write it adjusted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse

from .._core.arrays import Array, finite_row_sums
from .._core.correction.adjustment import Adjustment
from .._core.linear.equations import CrossProducts
from .._core.linear.gls import dense_products
from .._core.linear.model import LinearModel
from .._core.linear.moments import Moments, complete_moments, genewise_moments, merge_moments
from .._core.linear.replicates import Replicates
from .._core.tiles import TILE, slices, take_genes
from .._limits import check_memory
from .._messages import either, listing, option
from .access import Matrix, by_columns, float_type, is_lazy
from .jobs import Job, adjust_block, blocks, read

T = TypeVar("T")


def run_job(job: Job[T], *matrices: Matrix) -> T:
    if any(map(is_lazy, matrices)):
        from .lazy import run_on_dask

        return run_on_dask(job, matrices)
    return job.run_local(matrices)


@dataclass(frozen=True)
class _Sums(Job[Moments]):
    """Per-batch sums: of all genes as if complete, or of the masked genes over their observed samples."""

    linear: LinearModel
    weights: Array | None  # per sample
    genes: Array | None = None

    def take(self, rows: slice, columns: slice) -> Self:
        weights = None if self.weights is None else self.weights[rows]
        return replace(
            self,
            linear=self.linear.take(rows),
            weights=weights,
            genes=None if self.genes is None else self.genes[columns],
        )

    def run(self, *blocks: Array) -> Moments:
        if self.genes is None:
            return complete_moments(blocks[0], self.linear, self.weights)
        n_genes = int(self.genes.sum())
        if not n_genes:
            return Moments.zeros(self.linear, 0, 0)
        genes = slice(None) if n_genes == len(self.genes) else self.genes
        if isinstance(genes, slice) and all(block.dtype == np.float64 for block in blocks[1:]):
            return self._genewise(slice(0, len(blocks[0])), *blocks)
        # The copies stay small, yet no smaller than the sums that each part adds.
        parts = slices(len(blocks[0]), max(8 * TILE // n_genes, 256, 16 * self.linear.n_levels))
        return reduce(self.merge, (self._genewise(rows, *(b[rows][:, genes] for b in blocks)) for rows in parts))

    def _genewise(self, rows: slice, block: Array, weights: Array | None = None) -> Moments:
        if weights is not None:  # a weight that is not positive shows as a sum that is not finite
            weights = weights.astype(np.float64, copy=False)
            weights = weights if weights.min() > 0 else np.where(weights > 0, weights, np.nan)
        elif self.weights is not None:
            weights = self.weights[rows]
        return genewise_moments(block, self.linear.take(rows), weights)

    merge = staticmethod(merge_moments)  # type: ignore[assignment]


def read_moments(
    matrix: Matrix,
    linear: LinearModel,
    genes: Array,
    names: Any,
    weights: Array | None = None,
    replicates: Replicates | None = None,
) -> Moments:
    """Sum every gene, under (n,) weights. Those in the mask are summed around their NaN, and must not be infinite.

    The sums of the matrix's ``replicates`` may spare a pass.
    """
    _check_sums_fit(linear, matrix.shape[1], genewise=False)
    if replicates is not None and weights is None and replicates.agree_in(linear):
        sums = replicates.moments(linear)
    else:
        sums = run_job(_Sums(linear, weights), matrix)
    gappy = genes & ~sums.finite
    if gappy.any():
        _check_sums_fit(linear, matrix.shape[1], genewise=True)
        sums = sums.put(gappy, run_job(_Sums(linear, weights, gappy), matrix))
        refuse_infinite(genes & ~sums.finite, names)
    return sums.blank(~sums.finite)


def read_replicates(matrix: Matrix, codes: Array) -> Replicates:
    """Sum the samples that have the same code."""
    sets = LinearModel.of(codes, int(codes.max()) + 1, np.empty((len(codes), 0)))
    sums = run_job(_Sums(sets, None), matrix)
    return Replicates.of(codes, sums.blank(~sums.finite))


def read_weighted_moments(matrix: Matrix, weights: Matrix, linear: LinearModel, genes: Array, names: Any) -> Moments:
    """Sum the masked genes, with a weight for every value."""
    _check_sums_fit(linear, int(genes.sum()), genewise=True)
    sums = run_job(_Sums(linear, None, genes), matrix, weights)
    refuse_weights(names[genes][~np.isfinite(sums.weight).all(axis=0)])
    return sums


def check_weights(block: Array, weights: Array, names: Any) -> None:
    """Refuse a layer of weights that is not positive and finite wherever the block has a value."""
    refuse_weights(names[~(np.isnan(block) | ((weights > 0) & (weights < np.inf))).all(axis=0)])


def refuse_weights(genes: Any) -> None:
    if len(genes):
        raise ValueError(
            f"{option('weights')} must be finite and above zero, but are not for the genes {listing(genes)}. "
            "To leave a value out, set the value itself to NaN."
        )


def refuse_infinite(infinite: Array, names: Any) -> None:
    if infinite.any():
        raise ValueError(
            f"The genes {listing(names[infinite])} have infinite values. log(0) is the usual cause: "
            f"pass the unlogged values{either(' to `tl.de`', '')}, with {option('values', 'counts')}, or with "
            f"{option('values', 'intensity')} if 0 means that nothing was measured."
        )


def _check_sums_fit(linear: LinearModel, n_genes: int, *, genewise: bool) -> None:
    p = linear.columns.shape[1]
    per_batch = n_genes * (p + 2 + genewise * (p + 1) ** 2) + p * p
    check_memory(
        8 * (4 * linear.n_levels * per_batch + 5 * genewise * n_genes * p * p),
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
    multiples: Array  # one for each sample

    def take(self, rows: slice, columns: slice) -> Self:
        return replace(self, multiples=self.multiples[rows])

    def run(self, *blocks: Array) -> Array:
        return self.multiples @ np.where(np.isfinite(blocks[0]), blocks[0], 0)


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


def read_excerpt(matrix: Matrix, rows: Array, columns: Array) -> Array:
    """Load some rows and columns, by their positions, as float64."""
    if isinstance(matrix, np.ndarray):
        most = matrix.flags.c_contiguous and 2 * len(rows) >= len(matrix)
        return (matrix.take(columns, axis=1)[rows] if most else matrix[np.ix_(rows, columns)]).astype(float, copy=False)
    if sparse.issparse(matrix):
        return (matrix[:, columns][rows] if by_columns(matrix) else matrix[rows][:, columns]).toarray().astype(float)
    wanted = [np.unique(positions, return_inverse=True) for positions in (rows, columns)]
    masks = (
        np.bincount(distinct, minlength=size) > 0 for (distinct, _), size in zip(wanted, matrix.shape, strict=True)
    )
    return run_job(_Excerpt(*masks), matrix)[np.ix_(wanted[0][1], wanted[1][1])].astype(np.float64)


class _DenseGLS(Job[CrossProducts]):
    whole_columns = True

    def __init__(self, linear: LinearModel, precision: Array, n_nuisance: int) -> None:
        self.arguments = linear, precision, n_nuisance

    def run(self, *blocks: Array) -> CrossProducts:
        return dense_products(blocks[0], *self.arguments)


def read_dense_products(matrix: Matrix, linear: LinearModel, precision: Array, n_nuisance: int) -> CrossProducts:
    return run_job(_DenseGLS(linear, precision, n_nuisance), matrix)


def check_output_fits(matrix: Matrix) -> None:
    if not is_lazy(matrix):
        check_memory(
            float_type(matrix).itemsize * matrix.shape[0] * matrix.shape[1],
            "The adjusted layer, which is dense,",
            "Open the file with `anndata.experimental.read_lazy`, so that Dask keeps the layer lazy.",
        )


def adjusted_matrix(matrix: Matrix, linear: LinearModel, adjustment: Adjustment) -> Matrix:
    """Give the adjusted matrix, which is lazy for a Dask array and otherwise dense."""
    if is_lazy(matrix):
        from .lazy import adjust_lazily

        return adjust_lazily(matrix, linear, adjustment)
    return write_adjusted(matrix, linear, adjustment)[0]


def write_adjusted(matrix: Matrix, linear: LinearModel, adjustment: Adjustment) -> tuple[Matrix, Array]:
    """Give the :func:`adjusted_matrix` and the sums of its rows."""
    if is_lazy(matrix):
        out = adjusted_matrix(matrix, linear, adjustment)
        return out, read_row_sums(out)
    if isinstance(matrix, np.ndarray):
        out = np.empty_like(matrix, dtype=float_type(matrix))
        return out, adjust_block(matrix, linear, adjustment, out)
    out = np.empty(matrix.shape, float_type(matrix), "F" if by_columns(matrix) else "C")
    sums = np.zeros(matrix.shape[0])
    for rows, columns in blocks(matrix.shape, by_column=by_columns(matrix)):
        block = read(matrix, rows, columns)
        sums[rows] += adjust_block(block, linear.take(rows), take_genes(adjustment, columns), out[rows, columns])
    return out, sums
