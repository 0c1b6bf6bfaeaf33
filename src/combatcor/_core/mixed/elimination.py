"""Cholesky's elimination of many symmetric matrices that have their zeros in the same places.

It goes in rounds. Each takes columns that meet few others, and not one another, so that it is a few operations on whole
arrays. What is left when that no longer pays is a small dense matrix, for LAPACK.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array, indicators
from .design import row_pairs
from .roots import log_pivots, schur_complement

#: A column is eliminated in a round if it meets no more than this many others, or than this share of those left.
_FEW, _SHARE = 8, 0.25


@dataclass(frozen=True)
class _Round:
    pivots: Array  # the entries on the diagonal
    beside: Array  # those beside them
    owners: Array  # for each of those, its pivot
    pairs: tuple[Array, Array]  # of those that share a pivot
    targets: Array  # the entries that their products change
    add_up: Any  # (targets, pairs)


@dataclass(frozen=True)
class Elimination:
    """A plan, made from the pattern alone. The matrices are given by their entries: a row of an array for each."""

    n_entries: int
    entries: Array  # (P, P): the number of each entry. Those that stay zero share the last.
    rounds: list[_Round]
    rest: Array  # the columns that no round takes, with those that are kept at the end
    n_kept: int

    @classmethod
    def of(cls, pattern: Array, kept: Array) -> Elimination:
        """Plan to eliminate all columns but those of the mask ``kept``, for a (P, P) mask of the entries."""
        pattern, is_left, chosen = pattern | np.eye(len(pattern), dtype=bool), np.ones(len(pattern), dtype=bool), []
        while len(pivots := _next_pivots(pattern & is_left, is_left & ~kept, is_left.sum())):
            is_left[pivots] = False
            chosen.append((pivots, neighbours := sparse.csr_array(pattern[pivots] & is_left)))
            pattern[(neighbours.T @ neighbours).nonzero()] = True

        lower = np.nonzero(np.tril(pattern))
        entries = np.full(pattern.shape, len(lower[0]))
        entries[lower] = entries.T[lower] = np.arange(len(lower[0]))
        rounds = [_plan_round(entries, *choice) for choice in chosen]
        rest = np.r_[np.flatnonzero(is_left & ~kept), np.flatnonzero(kept)]
        return cls(len(lower[0]) + 1, entries, rounds, rest, int(kept.sum()))

    def reduce(self, values: Array) -> tuple[Array, Array]:
        """Give the (B, k, k) Schur complements of the kept columns, and the log determinants of the others.

        The (entries, B) values are overwritten.
        """
        log_det = np.zeros(values.shape[1])
        for step in self.rounds:
            pivots = values[step.pivots]
            log_det += log_pivots(pivots).sum(axis=0)
            beside = values[step.beside]
            beside *= (1 / np.sqrt(np.where(pivots > 0, pivots, np.inf)))[step.owners]
            products = beside[step.pairs[0]]
            products *= beside[step.pairs[1]]
            values[step.targets] -= step.add_up @ products
        rest = values[self.entries[np.ix_(self.rest, self.rest)]].transpose(2, 0, 1)
        complement, of_rest = schur_complement(rest, self.n_kept)
        return complement, log_det + of_rest


def _next_pivots(pattern: Array, is_free: Array, n_left: int) -> Array:
    """Choose columns that do not meet, among those that meet about the fewest others."""
    degrees, is_free, pivots = pattern.sum(axis=1) - 1, is_free.copy(), []
    most = min(max(_FEW, _SHARE * n_left), 1.3 * degrees[is_free].min(initial=n_left) + 2)
    for column in np.argsort(degrees, kind="stable"):
        if is_free[column] and degrees[column] <= most:
            pivots.append(column)
            is_free &= ~pattern[column]
    return np.array(pivots, dtype=np.intp)


def _plan_round(entries: Array, pivots: Array, neighbours: Any) -> _Round:
    owners, columns = neighbours.nonzero()
    _, first, second = row_pairs(neighbours, neighbours)
    first, second = first[first >= second], second[first >= second]
    targets, position = np.unique(entries[columns[first], columns[second]], return_inverse=True)
    add_up = indicators(position, max(len(targets), 1)).tocsr()[: len(targets)]
    return _Round(entries[pivots, pivots], entries[pivots[owners], columns], owners, (first, second), targets, add_up)
