"""A design beside its subjects, arranged so that the work on each gene skips its zeros."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import RANK_TOLERANCE, Array, inverse_root
from .elimination import Elimination
from .equations import NormalEquations
from .levels import Levels, SparseLevels, arrange_levels, touched_columns
from .patterns import fastest, row_pairs, times

#: The most products of two columns that are kept for all samples.
_MOST_PRODUCTS = 2**23
#: This many columns are factorised faster as a dense matrix, whatever its zeros.
_DENSE_COLUMNS = 24


@dataclass(frozen=True)
class SubjectDesign:
    """Columns of full rank and of mean square 1, that span a design."""

    matrix: Array  # (n, p)
    columns: Any  # the same, sparse if that is faster
    contrasts: Array  # (m, p)
    subjects: Levels
    plan: Elimination  # of the normal equations, whatever the subjects' variance
    squares: Any  # (entries, n): of each sample's x·xᵀ; None if they are too many

    @classmethod
    def of(cls, design: Array, subjects: Array, n_subjects: int, contrasts: Array | None = None) -> SubjectDesign:
        """Arrange an (n, p) design, and (m, p) contrasts that it can estimate."""
        matrix, contrasts = _conditioned(design, design[:0] if contrasts is None else contrasts)
        rows, squares = sparse.csr_array(matrix), None
        touched = touched_columns(matrix, subjects, n_subjects)
        plan = Elimination.of(touched, np.zeros(matrix.shape[1], dtype=bool), _DENSE_COLUMNS)
        if np.sum(np.count_nonzero(matrix, axis=1) ** 2) <= _MOST_PRODUCTS:
            samples, first, second = row_pairs(rows, rows)
            samples, first, second = (part[first >= second] for part in (samples, first, second))
            places = plan.entries[rows.indices[first], rows.indices[second]], samples
            squares = sparse.csr_array((rows.data[first] * rows.data[second], places), (plan.n_entries, len(matrix)))
            squares = fastest(squares)
        return cls(matrix, fastest(rows), contrasts, arrange_levels(matrix, subjects, n_subjects, plan), plan, squares)

    @property
    def values_per_gene(self) -> int:
        """About the size of the largest array over columns, for a gene with weights of its own."""
        levels = self.subjects
        of_subjects = len(levels.vectors.first) if isinstance(levels, SparseLevels) else levels.terms.shape[0]
        return max(of_subjects, len(self.plan.rest) ** 2, self.plan.n_entries)

    def levels(self, codes: Array) -> Levels:
        """Arrange a grouping that is nested in the subjects."""
        return arrange_levels(self.matrix, codes, codes.max() + 1, self.plan)

    def gram(self, weights: Array) -> Array:
        """Give the (entries, g) values of XᵀWX, for (n, g) weights."""
        if self.squares is None:
            return self.plan.packed(np.stack([(self.matrix.T * column) @ self.matrix for column in weights.T]))
        return self.squares @ weights

    def equations(self, weights: Array, taken: Sequence[Array] = (), floor: Array | None = None) -> NormalEquations:
        """Factorise XᵀWX, less the information that random intercepts have ``taken``.

        A column is left out if its pivot is at most the (p, g) ``floor``: by default, if it is aliased.
        """
        floor = RANK_TOLERANCE * weights.sum(axis=0) if floor is None else floor
        return NormalEquations.of(self.plan, self.gram(weights) - sum(taken), floor)

    def predict(self, coef: Array) -> Array:
        """Give the (n, m, g) fitted values of (g, p, m) coefficients."""
        return times(self.columns, np.ascontiguousarray(coef.transpose(1, 2, 0)))

    def coefficients(self, equations: NormalEquations, weighted: Array) -> Array:
        """Give the (p, G) coefficients, from V⁻¹y."""
        sides = self.columns.T @ weighted
        if len(equations.root) == 1:
            return equations.solve(sides[None])[0]
        return np.ascontiguousarray(equations.solve(np.ascontiguousarray(sides.T)[..., None])[..., 0].T)

    def variances(self, equations: NormalEquations) -> Array:
        """Give the (n, g) unscaled variances of the fitted values."""
        if self.squares is None:
            return np.sum(equations.whiten(self.matrix.T) ** 2, axis=1).T
        rows, columns = self.plan.lower
        return self.squares.T @ (np.r_[2 - (rows == columns), 0][:, None] * equations.inverse)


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
