"""The normal equations of each gene at given variances of its subjects, factorised.

Arrays over columns have the genes on their first axis, of length g = 1 if all share their weights. Arrays over samples
have them last, as elsewhere.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import RANK_TOLERANCE, Array, divide
from .design import SubjectDesign, times
from .roots import inverse_root


@dataclass(frozen=True)
class NormalEquations:
    design: SubjectDesign
    absorbed_root: Array  # (g, b): the inverse root of each absorbed column's information; zero if it has none
    centres: Array  # (g, c, b): the other columns' regressions on those
    root: Array  # (g, c, c): rootᵀ root is the covariance of the others' coefficients, at unit variance

    @classmethod
    def of(
        cls,
        design: SubjectDesign,
        weights: Array,
        taken: Sequence[tuple[Array, Array]] = (),
        floor: Array | None = None,
    ) -> NormalEquations:
        """Factorise XᵀWX, for (n, g) weights, less the information that random intercepts have ``taken``.

        That is the sum of the squares of (g, 1 + c, S) short rows, each given with its levels' absorbed columns. A
        column is left out if its pivot is at most the (g, b + c) ``floor``: by default, if it is aliased.
        """
        absorbed, others = design.gram(weights)
        for rows, owners in taken:
            absorbed = absorbed - design.by_absorbed(rows * rows[:, :1], owners)
            others = others - rows[:, 1:] @ rows[:, 1:].mT
        floor = RANK_TOLERANCE * weights.sum(axis=0)[:, None] if floor is None else floor
        floor, of_others = np.split(
            np.broadcast_to(floor, (len(others), design.columns.shape[1])), [design.n_absorbed], axis=1
        )
        root = divide(np.ones(1), np.sqrt(absorbed[:, 0] * (absorbed[:, 0] > floor)))[:, None]
        whitened = absorbed[:, 1:] * root
        others -= _product(whitened, whitened.mT)
        return cls(design, root[:, 0], whitened * root, inverse_root(others, of_others))

    @property
    def inverse_pivots(self) -> Array:
        """Of each gene's b + c columns: zero for one that is left out."""
        return np.hstack([self.absorbed_root, np.einsum("gii->gi", self.root)]) ** 2

    def solve(self, sides: Array) -> Array:
        """Multiply the inverse into (g, b + c, m) right-hand sides."""
        absorbed, others = np.split(sides, [self.design.n_absorbed], axis=1)
        slopes = _product(self.root.mT, _product(self.root, others - _product(self.centres, absorbed)))
        levels = absorbed * self.absorbed_root[..., None] ** 2 - _product(self.centres.mT, slopes)
        return np.concatenate([levels, slopes], axis=1)

    def predict(self, coef: Array) -> Array:
        """Give the (n, m, g) fitted values of (g, b + c, m) coefficients."""
        return times(self.design.columns, np.ascontiguousarray(coef.transpose(1, 2, 0)))

    def fitted(self, weighted: Array) -> Array:
        """Give the (n, G) fitted values, from V⁻¹y."""
        sides = self.design.columns.T @ weighted
        if len(self.root) == 1:
            return self.design.columns @ self.solve(sides[None])[0]
        return self.predict(self.solve(np.ascontiguousarray(sides.T)[..., None]))[:, 0]

    def whiten(self, rows: Array, owners: Array) -> tuple[Array, Array]:
        """Turn (g, 1 + c, ..., S) short rows to the basis in which the equations are the identity.

        Gives their (g, ..., S) entries along their own absorbed columns, and their (g, c, ..., S) others.
        """
        own, others, middle = rows[:, 0], rows[:, 1:], tuple(range(2 - rows.ndim, -1))
        owners = owners[:1] if self.design.n_absorbed == 1 else owners
        others = others - own[:, None] * np.expand_dims(self.centres.take(owners, axis=-1), middle)
        whitened = _product(self.root, others.reshape(*others.shape[:2], own[0].size))
        return own * np.expand_dims(self.absorbed_root.take(owners, axis=-1), middle), whitened.reshape(others.shape)


def leverage(own: Array, others: Array) -> Array:
    """Give the (g, ..., S) squared lengths of whitened short rows."""
    return own**2 + np.einsum("gc...,gc...->g...", others, others)


def _product(left: Array, right: Array) -> Array:
    """Multiply stacks of matrices. NumPy does without BLAS, and is slow, where they meet in an axis of length 1."""
    return left * right if left.shape[-1] == 1 else left @ right
