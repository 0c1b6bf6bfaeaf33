"""The normal equations of each gene, factorised, and what follows from their inverse C.

Dense arrays over columns have the genes on their first axis, as BLAS needs it. It has length g = 1 if all share them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, inverse_root
from .elimination import Elimination
from .patterns import times


@dataclass(frozen=True)
class NormalEquations:
    plan: Elimination
    inverse_pivots: Array  # (p, g): zero for a column that is left out
    multipliers: list[Array]  # of each round
    root: Array  # (g, c, c): rootᵀ root is the inverse among the columns that no round takes

    @classmethod
    def of(cls, plan: Elimination, values: Array, floor: Array | float) -> NormalEquations:
        """Factorise (entries, g) values, overwriting them. A column whose pivot is at most ``floor`` is left out."""
        inverse_pivots, multipliers = np.empty((len(plan.entries), values.shape[1])), []
        floor = np.broadcast_to(floor, inverse_pivots.shape)
        for step in plan.rounds:
            inverse_pivots[step.columns], of_round = step.eliminate(values, floor[step.columns])
            multipliers.append(of_round)
        root = inverse_root(plan.dense_rest(values), floor[plan.rest].T)
        inverse_pivots[plan.rest] = np.einsum("gii->ig", root) ** 2
        return cls(plan, inverse_pivots, multipliers, root)

    def whiten(self, sides: Array) -> Array:
        """Turn (g, p, m) right-hand sides to a basis in which the equations are the identity."""
        if not self.plan.rounds:
            return self.root @ sides
        work = self._forward(sides)
        rest = self.root @ work[self.plan.rest].swapaxes(0, 1)
        work *= np.sqrt(self.inverse_pivots)[..., None]
        work[self.plan.rest] = rest.swapaxes(0, 1)
        return work.swapaxes(0, 1)

    def solve(self, sides: Array) -> Array:
        """Multiply C into (g, p, m) right-hand sides."""
        if not self.plan.rounds:
            return self.root.mT @ (self.root @ sides)
        work = self._forward(sides)
        rest = self.root.mT @ (self.root @ np.ascontiguousarray(work[self.plan.rest].swapaxes(0, 1)))
        work *= self.inverse_pivots[..., None]
        work[self.plan.rest] = rest.swapaxes(0, 1)
        for step, multipliers in zip(self.plan.rounds[::-1], self.multipliers[::-1], strict=True):
            work[step.columns] -= times(step.vectors.by_owner, multipliers[..., None] * work[step.vectors.columns])
        return work.swapaxes(0, 1)

    def _forward(self, sides: Array) -> Array:
        """Take the sides through the rounds, as a (p, g, m) array."""
        work = np.broadcast_to(sides, (len(self.root), *sides.shape[-2:])).swapaxes(0, 1).copy()
        for step, multipliers in zip(self.plan.rounds, self.multipliers, strict=True):
            terms = multipliers[..., None] * work[step.columns[step.vectors.owners]]
            work -= times(step.by_column, terms)
        return work

    @cached_property
    def inverse(self) -> Array:
        """The (entries, g) values of C, where the factors have any (Takahashi's equations)."""
        inverse = np.zeros((self.plan.n_entries, len(self.root)))
        inverse[self.plan.rest_entries] = self._rest_inverse.transpose(1, 2, 0)
        for step, multipliers in zip(self.plan.rounds[::-1], self.multipliers[::-1], strict=True):
            solved = step.vectors.multiplied(inverse, multipliers)
            inverse[step.beside] = -solved
            inverse[step.pivots] = self.inverse_pivots[step.columns] + step.vectors.by_owner @ (multipliers * solved)
        return inverse

    @cached_property
    def _rest_inverse(self) -> Array:
        return self.root.mT @ self.root

    def squared_trace(self, values: Array) -> Array:
        """Give the (m, g) traces of (CB)², for the (entries, m, g) values of matrices B, which are overwritten.

        B goes through the same rounds as the equations did, which changes no trace, and leaves C in blocks.
        """
        total = np.zeros(values.shape[1:])
        for step, multipliers in zip(self.plan.rounds, self.multipliers, strict=True):
            vectors, inverse_pivots = step.vectors, self.inverse_pivots[step.columns, None]
            pivots, beside, multipliers = values[step.pivots], values[step.beside], multipliers[:, None]
            turned = beside - multipliers * pivots[vectors.owners]
            across = times(vectors.by_owner, turned * vectors.multiplied(self.inverse, turned))
            total += np.sum(inverse_pivots * (inverse_pivots * pivots**2 + 2 * across), axis=0)
            values[vectors.targets] -= vectors.outer(multipliers, turned) + vectors.outer(beside, multipliers)
        products = self._rest_inverse @ self.plan.dense_rest(values)
        return total + np.einsum("mgij,mgji->mg", products, products)
