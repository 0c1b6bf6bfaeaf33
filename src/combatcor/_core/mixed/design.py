"""A design beside its subjects, arranged so that sums over the samples skip its zeros.

Some columns are absorbed: no subject touches two of them, as with batches that hold whole donors. Their part of the
normal equations is diagonal, whatever the subjects' variance. So the row of a sample, or the sum of a subject's rows,
is short: its entry in its own absorbed column, and then those in the c other columns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import RANK_TOLERANCE, Array, indicators
from .roots import inverse_root

#: A matrix with more than this share of its entries filled multiplies faster as a dense one.
DENSE_SHARE = 0.12
#: The most products of two columns that are kept for all samples.
_MOST_PRODUCTS = 2**23


@dataclass(frozen=True)
class Levels:
    """A grouping of the samples into S subjects, or into parts of subjects."""

    codes: Array  # (n,)
    owners: Array  # (S,): each level's absorbed column
    members: Any  # (S, n)
    terms: Any  # ((1 + c)·S, n): sums the short rows within the levels

    def row_sums(self, weights: Array) -> Array:
        """Give the (g, 1 + c, ..., S) sums of the short rows under (n, ..., g) weights."""
        sums = times(self.terms, weights).reshape(-1, len(self.owners), *weights.shape[1:])
        return np.ascontiguousarray(np.moveaxis(sums, (-1, 1), (0, -1)))


@dataclass(frozen=True)
class SubjectDesign:
    """Columns of full rank and of mean square 1, that span a design. The b absorbed ones come first."""

    columns: Any  # (n, b + c)
    contrasts: Array  # (m, b + c): zero on the absorbed columns
    rows: Array  # (n, 1 + c): the short rows
    subjects: Levels
    n_absorbed: int
    with_absorbed: Any  # ((1 + c)·b, n): sums the products of the short rows with each absorbed column
    with_others: Any  # (c·c, n): the same among the other columns; None if they are too many

    @classmethod
    def of(cls, design: Array, subjects: Array, n_subjects: int, contrasts: Array | None = None) -> SubjectDesign:
        """Arrange an (n, p) design, and (m, p) contrasts that it can estimate."""
        columns, contrasts = _conditioned(design, np.empty((0, design.shape[1])) if contrasts is None else contrasts)
        touched = indicators(subjects, n_subjects) @ np.abs(columns) > 0
        absorbed = _disjoint(touched, np.flatnonzero(~contrasts.any(axis=0)))
        others = np.setdiff1d(np.arange(columns.shape[1]), absorbed)
        owners, n_absorbed = touched[:, absorbed] @ np.arange(len(absorbed)), max(len(absorbed), 1)
        rows = np.column_stack([columns[:, absorbed].sum(axis=1), columns[:, others]])

        own = indicators(owners[subjects], n_absorbed).T * rows[:, :1]  # a column of zeros, if none can be absorbed
        few = np.sum(np.count_nonzero(rows[:, 1:], axis=1) ** 2) <= _MOST_PRODUCTS
        return cls(
            fastest(sparse.hstack([own, sparse.csr_array(rows[:, 1:])], format="csr")),
            np.pad(contrasts[:, others], ((0, 0), (n_absorbed, 0))),
            rows,
            _levels(rows, subjects, owners),
            n_absorbed,
            fastest(row_products(rows, own).T),
            fastest(row_products(rows[:, 1:], rows[:, 1:]).T) if few else None,
        )

    @property
    def n_others(self) -> int:
        return self.rows.shape[1] - 1

    @property
    def is_empty(self) -> Array:
        """Flag the column of zeros that stands in where none can be absorbed."""
        return np.r_[np.full(self.n_absorbed, not self.rows[:, 0].any()), np.zeros(self.n_others, dtype=bool)]

    def levels(self, codes: Array) -> Levels:
        """Give a grouping that is nested in the subjects."""
        owners = np.zeros(codes.max() + 1, dtype=np.intp)
        owners[codes] = self.subjects.owners[self.subjects.codes]
        return _levels(self.rows, codes, owners)

    def gram(self, weights: Array) -> tuple[Array, Array]:
        """Give XᵀWX for (n, g) weights: the absorbed columns' (g, 1 + c, b) short rows, and the (g, c, c) rest."""
        n_genes, others = weights.shape[1], self.rows[:, 1:]
        absorbed = np.ascontiguousarray((self.with_absorbed @ weights).T).reshape(n_genes, -1, self.n_absorbed)
        if self.with_others is None:
            return absorbed, np.stack([(others.T * column) @ others for column in weights.T])
        return absorbed, np.ascontiguousarray((self.with_others @ weights).T).reshape(n_genes, *2 * [self.n_others])

    def by_absorbed(self, terms: Array, owners: Array) -> Array:
        """Sum (..., S) terms of levels within the absorbed columns."""
        if self.n_absorbed == 1:
            return np.einsum("...s->...", terms)[..., None]
        sums = indicators(owners, self.n_absorbed) @ terms.reshape(-1, len(owners)).T
        return sums.T.reshape(*terms.shape[:-1], -1)


def times(matrix: Any, array: Array) -> Array:
    """Multiply a dense or sparse matrix into the first axis of an array."""
    return (matrix @ array.reshape(len(array), -1)).reshape(matrix.shape[0], *array.shape[1:])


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


def _levels(rows: Array, codes: Array, owners: Array) -> Levels:
    members = indicators(codes, len(owners))
    return Levels(codes, owners, fastest(members), fastest(row_products(rows, members.T).T))


def _conditioned(design: Array, contrasts: Array) -> tuple[Array, Array]:
    """Drop aliased columns. Make the well-filled orthogonal, so that a covariate far from zero costs no precision."""
    n, lengths = len(design), np.linalg.norm(design, axis=0)
    both = np.vstack([design, contrasts])[:, lengths > 0] / lengths[lengths > 0]
    filled = np.flatnonzero(np.count_nonzero(both[:n], axis=0) > n / 2)
    filled = filled[np.argsort(both[n:, filled].any(axis=0), kind="stable")]  # an untested column stays untested
    basis = both[:, filled].T.copy()
    for j, column in enumerate(basis):
        for _ in range(2):  # Gram-Schmidt needs a second pass
            column -= (basis[:j, :n] @ column[:n]) @ basis[:j]
        length = np.linalg.norm(column[:n])
        column *= 1 / length if length > 1e-9 else 0
    both[:, filled] = basis.T
    kept = np.diag(inverse_root((both[:n].T @ both[:n])[None], RANK_TOLERANCE)[0]) > 0
    return both[:n, kept] * np.sqrt(n), both[n:, kept] * np.sqrt(n)


def _disjoint(touched: Array, candidates: Array) -> Array:
    """Choose many columns of an (S, p) mask that share no row."""
    taken, chosen = np.zeros(len(touched), dtype=bool), []
    for j in candidates[np.argsort(touched[:, candidates].sum(axis=0), kind="stable")]:
        if not taken[touched[:, j]].any():
            taken |= touched[:, j]
            chosen.append(j)
    return np.array(chosen, dtype=np.intp)
