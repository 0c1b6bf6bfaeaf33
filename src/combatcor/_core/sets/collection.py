"""Named sets, as rows of a sparse matrix over their genes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array

#: Two sets are one finding if they share this much of the smaller.
HEAVY_OVERLAP = 0.5


@dataclass(frozen=True)
class Collection:
    names: Array  # (S,)
    members: Any  # (S, K): 1 where a set has a gene
    #: What the genes are called, and whose each of these labels is. A gene may have several.
    labels: Array
    owners: Array
    title: str = ""
    is_gene_ontology: bool = False
    #: What a file says of each set beside its name.
    descriptions: Array | None = None


def membership(columns: Array, sizes: Array, n_genes: int) -> Any:
    """Give the matrix whose rows have the next ``sizes`` of the ``columns``. A gene that is repeated counts once."""
    starts = np.concatenate([[0], np.cumsum(sizes)])
    return as_flags(sparse.csr_array((np.ones(len(columns)), columns, starts), (len(sizes), n_genes), copy=True))


def as_flags(matrix: Any) -> Any:
    matrix.sum_duplicates()
    matrix.data[:] = 1
    return matrix


def first_of_groups(members: Any, directions: Array, most: int | None = None) -> Array:
    """Give, for sets in the order of their rank, the position of the first set of each one's group.

    A set joins the first group whose first set moves the same way and overlaps it heavily; or else it starts one.
    Those outside the ``most`` first groups get -1.
    """
    sizes, by_gene = np.diff(members.indptr), members.T.tocsr()
    firsts, n_groups = np.full(len(sizes), -1), 0
    for position in range(len(sizes)):
        if firsts[position] >= 0:
            continue
        if n_groups == most:
            break
        genes = members.indices[members.indptr[position] : members.indptr[position + 1]]
        shared = np.bincount(by_gene[genes].indices, minlength=len(sizes))
        overlaps = shared >= HEAVY_OVERLAP * np.minimum(sizes, sizes[position])
        firsts[overlaps & (directions == directions[position]) & (firsts < 0)] = position
        n_groups += 1
    return firsts


def leading_members(members: Any, statistics: Array, signs: Array, most: int) -> list[Array]:
    """Give up to ``most`` genes of each set that move its way, the furthest first. Ties go by position."""
    leading: list[Array] = [np.empty(0, dtype=np.intp)] * len(signs)
    for sign in (1, -1):
        sets = np.flatnonzero(signs == sign)
        order = np.argsort(-sign * statistics, kind="stable")[: np.count_nonzero(sign * statistics > 0)]
        ranked = members[sets][:, order].tocsc().tocsr()  # this sorts each row
        genes, starts = order[ranked.indices], ranked.indptr.tolist()
        for row, position in enumerate(sets.tolist()):
            leading[position] = genes[starts[row] : min(starts[row] + most, starts[row + 1])]
    return leading
