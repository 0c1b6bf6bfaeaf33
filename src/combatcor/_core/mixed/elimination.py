"""Cholesky's elimination of many symmetric matrices that have their zeros in the same places.

It goes in rounds. Each takes columns that meet few others, and not one another, so that it is a few operations on whole
arrays: batches that hold whole donors all go in one. What is left when that no longer pays is a small dense matrix.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from .patterns import Vectors, summing

#: A column is eliminated in a round if it meets no more than this many others, or than this share of those left.
_FEW, _SHARE = 8, 0.2


@dataclass(frozen=True)
class Round:
    columns: Array
    pivots: Array  # their entries on the diagonal
    beside: Array  # their entries in the columns that are left
    vectors: Vectors  # of those
    by_column: Any  # (p, beside)

    def eliminate(self, values: Array, floor: Array | float = 0.0) -> tuple[Array, Array]:
        """Update (entries, B) values in place. Give the inverse pivots, and the multipliers: those times ``beside``.

        Both are zero for a pivot of at most ``floor``.
        """
        pivots, beside = values[self.pivots], values[self.beside]
        inverse = 1 / np.where(pivots > floor, pivots, np.inf)
        multipliers = beside * inverse[self.vectors.owners]
        values[self.vectors.targets] -= self.vectors.outer(multipliers, beside)
        return inverse, multipliers


@dataclass(frozen=True)
class Elimination:
    """A plan, made from the pattern alone. The matrices are given by their entries: a row of an array for each."""

    entries: Array  # (p, p): the number of each entry. Those that stay zero share the last.
    lower: tuple[Array, ...]  # the rows and columns of the others
    rounds: list[Round]
    rest: Array  # the columns that no round takes, with those that are kept at the end

    @classmethod
    def of(cls, touched: Array, kept: Array, fewest: int = 0) -> Elimination:
        """Plan for sums of the squares of the rows of an (S, p) mask.

        No round takes a column of the mask ``kept``, or starts with only ``fewest`` left.
        """
        pattern, is_left, chosen = np.eye(len(kept), dtype=bool), np.ones(len(kept), dtype=bool), []
        _join(pattern, touched)
        while is_left.sum() > fewest and len(
            columns := _next_columns(pattern & is_left, is_left & ~kept, is_left.sum())
        ):
            is_left[columns] = False
            chosen.append((columns, neighbours := pattern[columns] & is_left))
            _join(pattern, neighbours)

        lower = np.nonzero(np.tril(pattern))
        entries, rounds = np.full(pattern.shape, len(lower[0])), []
        entries[lower] = entries.T[lower] = np.arange(len(lower[0]))
        for columns, neighbours in chosen:
            vectors = Vectors.of(neighbours, entries)
            places = np.diag(entries)[columns], entries[columns][neighbours]
            rounds.append(Round(columns, *places, vectors, summing(vectors.columns, len(kept))))
        return cls(entries, lower, rounds, np.r_[np.flatnonzero(is_left & ~kept), np.flatnonzero(kept)])

    @property
    def n_entries(self) -> int:
        return len(self.lower[0]) + 1

    @property
    def rest_entries(self) -> Array:
        return self.entries[self.rest][:, self.rest]

    def packed(self, matrices: Array) -> Array:
        """Give the (entries, g) values of (g, p, p) matrices."""
        values = np.zeros((self.n_entries, len(matrices)))
        values[:-1] = matrices.reshape(len(matrices), -1).take(self.lower[0] * len(self.entries) + self.lower[1], 1).T
        return values

    def dense_rest(self, values: Array) -> Array:
        """Give the (..., c, c) matrices of the columns that no round takes, from (entries, ...) values."""
        return np.ascontiguousarray(np.moveaxis(values, 0, -1)).take(self.rest_entries, axis=-1)


def _join(pattern: Array, rows: Array) -> None:
    """Make the columns that share a row of a mask meet."""
    mask = sparse.csr_array(rows)
    pattern[(mask.T @ mask).nonzero()] = True


def _next_columns(pattern: Array, is_free: Array, n_left: int) -> Array:
    """Choose columns that do not meet, among those that meet about the fewest others."""
    degrees, is_free, columns = pattern.sum(axis=1) - 1, is_free.copy(), []
    most = min(max(_FEW, _SHARE * n_left), 1.3 * degrees[is_free].min(initial=n_left) + 2)
    for column in np.argsort(degrees, kind="stable"):
        if is_free[column] and degrees[column] <= most:
            columns.append(column)
            is_free &= ~pattern[column]
    return np.array(columns, dtype=np.intp)
