"""Sparse vectors and symmetric matrices whose zeros are in the same places for all genes.

Either is an array with a row for each entry that can be filled, and the genes last.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array

#: A matrix with more than this share of its entries filled multiplies faster as a dense one.
DENSE_SHARE = 0.12


@dataclass(frozen=True)
class Vectors:
    """The entries of some sparse vectors, and their pairs within each vector."""

    owners: Array  # each entry's vector
    columns: Array  # and its place in that
    by_owner: Any  # (vectors, entries)
    first: Array  # of each pair. Those with first ≥ second come first.
    second: Array
    pair_entries: Array  # the entry of a symmetric matrix that goes with each pair
    by_first: Any  # (entries, pairs)
    targets: Array  # the distinct ``pair_entries``
    by_target: Any  # (targets, pairs with first ≥ second)

    @classmethod
    def of(cls, pattern: Array, entries: Array) -> Vectors:
        """Arrange a (vectors, p) mask, for symmetric matrices with these (p, p) numbers of their entries."""
        (owners, columns), rows = np.nonzero(pattern), sparse.csr_array(pattern)
        _, first, second = row_pairs(rows, rows)
        order = np.argsort(first < second, kind="stable")
        first, second = first[order], second[order]
        pair_entries = entries[columns[first], columns[second]]
        targets, position = np.unique(pair_entries[first >= second], return_inverse=True)
        by_owner, by_first = summing(owners, len(pattern)), summing(first, len(owners))
        by_target = summing(position, len(targets))
        return cls(owners, columns, by_owner, first, second, pair_entries, by_first, targets, by_target)

    def outer(self, left: Array, right: Array) -> Array:
        """Give the ``targets`` of the lower triangle of Σ left·rightᵀ."""
        lower = slice(self.by_target.shape[1])
        return times(self.by_target, left.take(self.first[lower], axis=0) * right.take(self.second[lower], axis=0))

    def multiplied(self, matrix: Array, vectors: Array) -> Array:
        """Multiply a symmetric matrix into (entries, ..., g) vectors. Give each product on that vector's entries."""
        terms = vectors.take(self.second, axis=0)
        terms *= np.expand_dims(matrix.take(self.pair_entries, axis=0), tuple(range(1, vectors.ndim - 1)))
        return times(self.by_first, terms)


def summing(codes: Array, n_levels: int) -> Any:
    """Give the (levels, n) matrix that sums over each level."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (n_levels, len(codes)))


def times(matrix: Any, array: Array) -> Array:
    """Multiply a dense or sparse matrix into the first axis of an array."""
    flat = array.reshape(len(array), prod(array.shape[1:]))
    return (matrix @ flat).reshape(matrix.shape[0], *array.shape[1:])


def fastest(matrix: Any) -> Any:
    """Give a sparse matrix in the form that multiplies faster."""
    return matrix.toarray() if matrix.nnz > DENSE_SHARE * matrix.shape[0] * matrix.shape[1] else matrix


def row_pairs(left: Any, right: Any) -> tuple[Array, Array, Array]:
    """List the pairs of entries that share a row of two CSR matrices: the row, and their positions in each."""
    sizes, counts = np.diff(right.indptr), np.diff(left.indptr).astype(np.intp) * np.diff(right.indptr)
    rows = np.repeat(np.arange(len(counts)), counts)
    first, second = np.divmod(np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows], sizes[rows])
    return rows, left.indptr[rows] + first, right.indptr[rows] + second


def row_products(left: Any, right: Any) -> Any:
    """Give the sparse (n, a·b) products of each column of an (n, a) matrix with each of an (n, b) one."""
    left, right = sparse.csr_array(left), sparse.csr_array(right)
    rows, first, second = row_pairs(left, right)
    columns = left.indices[first].astype(np.intp) * right.shape[1] + right.indices[second]
    shape = left.shape[0], left.shape[1] * right.shape[1]
    return sparse.csr_array((left.data[first] * right.data[second], (rows, columns)), shape)
