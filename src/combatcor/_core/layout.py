"""The samples' side of a model: who is in which batch, with which covariates and weight."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array

#: Values in one tile of work. As float64 they stay in a core's own cache.
TILE = 2**17


@dataclass(frozen=True)
class Batch:
    """One batch's rows, and the sums of its design that all complete genes share."""

    index: int
    rows: Array
    weight: float
    x_mean: Array  # (p,)
    xx: Array  # (p, p), centred
    features: Array  # (1 + p, n_b): weight × [1, centred columns]


@dataclass(frozen=True)
class Layout:
    """Batch codes (n,), design columns (n, p) with no intercept, and optional weights (n,)."""

    codes: Array
    n_batches: int
    columns: Array
    x_scale: Array  # (p,): mean squares of the whole design, the yardstick for aliasing
    weights: Array | None = None

    @classmethod
    def of(cls, codes: Array, n_batches: int, columns: Array) -> Layout:
        x_scale = np.mean(columns**2, axis=0)
        return cls(codes, n_batches, columns, np.where(x_scale > 0, x_scale, 1.0))

    def take(self, rows: slice | Array) -> Layout:
        if isinstance(rows, slice) and rows == slice(0, len(self.codes)):
            return self
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, codes=self.codes[rows], columns=self.columns[rows], weights=weights)

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes, minlength=self.n_batches)

    @cached_property
    def batches(self) -> list[Batch]:
        """The batches that have samples."""
        members = np.split(np.argsort(self.codes, kind="stable"), np.cumsum(self.sizes)[:-1])
        return [self._batch(index, rows) for index, rows in enumerate(members) if len(rows)]

    def _batch(self, index: int, rows: Array) -> Batch:
        weights = np.ones(len(rows)) if self.weights is None else self.weights[rows]
        x_mean = weights @ self.columns[rows] / weights.sum()
        centred = self.columns[rows] - x_mean
        features = np.vstack([weights, centred.T * weights])
        return Batch(index, rows, weights.sum(), x_mean, features[1:] @ centred, features)

    def full_matrix(self) -> Array:
        """Build [Z, columns], the batch indicators beside the design columns."""
        matrix = np.zeros((len(self.codes), self.n_batches + self.columns.shape[1]))
        matrix[np.arange(len(matrix)), self.codes] = 1
        matrix[:, self.n_batches :] = self.columns
        return matrix
