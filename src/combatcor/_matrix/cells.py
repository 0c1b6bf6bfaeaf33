"""Cells: summing their counts, and finding what is constant within their samples."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.arrays import Array
from .._core.counts.aggregate import GroupTotals, NotCountsError
from .._limits import check_memory
from .access import Matrix, by_columns, describe
from .jobs import BLOCK, Job, blocks
from .passes import run_job

_NOT_COUNTS = "has negative, missing or infinite values. Pseudobulk sums raw counts: pass their `layer`."


@dataclass(frozen=True)
class _GroupSums(Job[list[Array]]):
    """The sums; and with ``detect``, the numbers of cells that have a count, from the same pass."""

    groups: Array
    n_groups: int
    #: Whether to take the cells of group 0, which are left out, from each block first. That costs a copy.
    selects: bool = False
    detect: bool = False

    def take(self, rows: slice, columns: slice) -> Self:
        return replace(self, groups=self.groups[rows])

    def run_local(self, matrices: Sequence[Matrix]) -> list[Array]:
        (matrix,) = matrices
        totals, by_column = GroupTotals(self.n_groups, matrix.shape[1]), by_columns(matrix)
        detected = GroupTotals(self.n_groups, matrix.shape[1], detect=True) if self.detect else None
        size = BLOCK * (32 if hasattr(matrix, "format") else 2)  # sparse blocks stay sparse
        if not self.selects and (sparse.issparse(matrix) or isinstance(matrix, np.ndarray)):
            size *= 64  # already in memory: cut only to show progress
        for rows, columns in blocks(matrix.shape, by_column=by_column, size=size):
            part, groups = _part(matrix, rows, columns), self.groups[rows]
            if self.selects:
                part, groups = part[np.flatnonzero(groups)], groups[groups > 0]
            if len(groups):
                for running in filter(None, [totals, detected]):
                    running.add(part, groups, columns)
        return [running.sums for running in filter(None, [totals, detected])]


def _part(matrix: Matrix, rows: slice, columns: slice) -> Matrix:
    """Take whole rows or whole columns; from a sparse matrix in memory, without a copy."""
    span = columns if by_columns(matrix) else rows
    if not sparse.issparse(matrix):
        return matrix[:, span] if by_columns(matrix) else matrix[span]
    part = type(matrix)((rows.stop - rows.start, columns.stop - columns.start), dtype=matrix.dtype)
    stored = slice(matrix.indptr[span.start], matrix.indptr[span.stop])
    part.data, part.indices = matrix.data[stored], matrix.indices[stored]
    part.indptr = matrix.indptr[span.start : span.stop + 1] - stored.start
    return part


def sum_cells(
    matrix: Matrix, groups: Array, n_groups: int, layer: str | None, *, detect: bool = False
) -> tuple[Array, Array | None]:
    """Sum the counts of each group, as int64, or as float64 if any is fractional. Cells of group -1 are left out.

    With ``detect``, give the numbers of cells that have a count too.
    """
    size = 3 * (8 + 4 * detect) * n_groups * matrix.shape[1]
    check_memory(size, f"{n_groups:,} pseudobulk samples", "Check `sample_key`.")
    for selects in (False, True) if (groups < 0).any() else (False,):  # a fault may lie in a cell that is left out
        with suppress(NotCountsError):
            sums, *detected = run_job(_GroupSums(groups + 1, n_groups + 1, selects, detect), matrix)
            return sums[1:], detected[0][1:] if detect else None
    raise ValueError(f"{describe(layer)} {_NOT_COUNTS}")


def first_cells(groups: Array) -> Array:
    """Give, for each cell, the position of the first cell of its group. A cell of group -1 gets its own."""
    first, positions = np.zeros(groups.max() + 2, dtype=np.intp), np.arange(len(groups))
    first[groups[::-1]] = positions[::-1]
    return np.where(groups < 0, positions, first[groups])


def differs(column: pd.Series, first: Array) -> Array:
    """Flag the cells whose value is not that of the cell at ``first``. Missing equals missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.cat.codes.to_numpy()
    elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        values = column.to_numpy()
    else:
        try:
            values = pd.factorize(column)[0]
        except (TypeError, NotImplementedError):  # lists and the like cannot be hashed
            values = pd.factorize(column.map(repr))[0]
    others = values[first]
    return (values != others) & ((values == values) | (others == others))
