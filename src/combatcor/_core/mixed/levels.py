"""A grouping of the samples, and the weighted sums t of the design's rows within its S levels.

Those sums are all that a random intercept changes in the normal equations. They are kept sparse where each level
touches few columns, and dense otherwise. C is the inverse of the equations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from .elimination import Elimination
from .equations import NormalEquations
from .patterns import Vectors, fastest, row_products, summing, times

#: From (S, m, g) weights a, the (m, g) traces of (C Σ a·t·tᵀ)².
Trace = Callable[[Array], Array]


@dataclass(frozen=True)
class SparseLevels:
    codes: Array  # (n,)
    members: Any  # (S, n)
    terms: Any  # (entries of the sums, n)
    vectors: Vectors
    n_entries: int  # of a symmetric matrix

    def sums(self, weights: Array) -> Array:
        return times(self.terms, weights)

    def products(self, sums: Array, weights: Array) -> Array:
        """Give the entries of Σ a·t·tᵀ, for (S, ..., g) weights a."""
        some = self.vectors.outer(sums * weights[self.vectors.owners], sums)
        products = np.zeros((self.n_entries, *some.shape[1:]))
        products[self.vectors.targets] = some
        return products

    def variances(self, equations: NormalEquations, sums: Array) -> Array:
        """Give the (S, g) tᵀCt."""
        return self.vectors.by_owner @ (sums * self.vectors.multiplied(equations.inverse, sums))

    def with_samples(self, equations: NormalEquations, sums: Array) -> tuple[Array, Array]:
        """Give those, and the (n, g) xᵀCt of each sample's row with its level's sum."""
        solved = self.vectors.multiplied(equations.inverse, sums)
        return self.vectors.by_owner @ (sums * solved), self.terms.T @ solved

    def covariances(self, equations: NormalEquations, sums: Array) -> tuple[Array, Trace]:
        """Give the (S, m, q, q, g) tᵀCt among the sums under (n, m, q, g) weights."""
        solved = self.vectors.multiplied(equations.inverse, sums)
        covariances = [times(self.vectors.by_owner, solved * sums[:, :, i, None]) for i in range(sums.shape[2])]

        def trace(weights: Array) -> Array:
            return equations.squared_trace(self.products(sums, weights[:, :, None]).sum(axis=2))

        return np.stack(covariances, axis=2), trace


@dataclass(frozen=True)
class DenseLevels:
    """The same, with sums that are (g, p, ..., S)."""

    codes: Array
    members: Any
    terms: Any  # (p·S, n)
    plan: Elimination

    @classmethod
    def of(cls, columns: Any, codes: Array, n_levels: int, plan: Elimination) -> DenseLevels:
        members = summing(codes, n_levels)
        return cls(codes, fastest(members), fastest(row_products(columns, members.T).T), plan)

    def sums(self, weights: Array) -> Array:
        sums = times(self.terms, weights).reshape(-1, self.members.shape[0], *weights.shape[1:])
        return np.ascontiguousarray(np.moveaxis(sums, (-1, 1), (0, -1)))

    def products(self, sums: Array, weights: Array) -> Array:
        return self.plan.packed((sums * weights.T[:, None]) @ sums.mT)

    def variances(self, equations: NormalEquations, sums: Array) -> Array:
        whitened = equations.whiten(sums)
        return np.einsum("gps,gps->sg", whitened, whitened)

    def with_samples(self, equations: NormalEquations, sums: Array) -> tuple[Array, Array]:
        solved = equations.solve(sums)
        return np.einsum("gps,gps->sg", sums, solved), self.terms.T @ solved.reshape(len(solved), -1).T

    def covariances(self, equations: NormalEquations, sums: Array) -> tuple[Array, Trace]:
        whitened = equations.whiten(sums.reshape(*sums.shape[:2], -1)).reshape(sums.shape)  # (g, p, m, q, S)
        if sums.shape[3] == 1:
            covariances = np.einsum("gpmqs,gpmqs->gmqs", whitened, whitened).transpose(3, 1, 2, 0)[:, :, None]
        else:
            rows = np.ascontiguousarray(whitened.transpose(0, 2, 4, 3, 1))
            covariances = (rows @ rows.mT).transpose(2, 1, 3, 4, 0)

        def trace(weights: Array) -> Array:
            rows = whitened * np.sqrt(np.ascontiguousarray(weights.T))[:, None, :, None]
            rows = rows.reshape(*rows.shape[:3], -1).swapaxes(1, 2)
            products = rows @ rows.mT if rows.shape[2] < rows.shape[3] else rows.mT @ rows  # either has that trace
            return np.einsum("gmij,gmij->mg", products, products)

        return np.ascontiguousarray(covariances), trace


Levels = SparseLevels | DenseLevels


def touched_columns(columns: Array, codes: Array, n_levels: int) -> Array:
    """Flag the (S, p) columns in which each level has something."""
    return summing(codes, n_levels) @ np.abs(columns) > 0


def sparse_terms(columns: Any, codes: Array, touched: Array) -> Any:
    """Give the matrix that sums the rows within the levels, into the entries of that mask."""
    return fastest(row_products(summing(codes, len(touched)).T, columns)[:, np.flatnonzero(touched)].T)


def arrange_levels(columns: Array, codes: Array, n_levels: int, plan: Elimination) -> Levels:
    touched, p = touched_columns(columns, codes, n_levels), columns.shape[1]
    # About the nanoseconds of a pair of sparse entries, against those of a dense entry and its products in BLAS.
    if 4 * np.sum(touched.sum(axis=1) ** 2) > n_levels * p * (10 + p / 7):
        return DenseLevels.of(columns, codes, n_levels, plan)
    terms, vectors = sparse_terms(columns, codes, touched), Vectors.of(touched, plan.entries)
    return SparseLevels(codes, fastest(summing(codes, n_levels)), terms, vectors, plan.n_entries)
