"""A design in which the samples' noise is even and independent, so that only shared structure is left to find."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, sparse

from ..arrays import Array, divide, dot

_ROUNDS = 5
_MAX_RATIO = 100.0


@dataclass
class Whitened:
    """A design of full rank and its contrasts, under sample weights and subjects with a variance each."""

    design: Array
    contrasts: Array
    weights: Array
    #: Each subject key's codes, and its variance relative to that of a sample of unit weight.
    subjects: tuple[tuple[Array, float], ...] = ()
    #: Orthonormal bases of the whitened design, and of its part that is zero under the null hypothesis.
    basis: Array = field(init=False)
    tested: Array = field(init=False)

    def __post_init__(self) -> None:
        self.basis, triangle = np.linalg.qr(self.apply(self.design))
        self.tested = self.basis @ linalg.orth(linalg.solve_triangular(triangle, self.contrasts.T, trans="T"), 1e-9)

    def _directions(self, codes: Array) -> tuple[sparse.csr_array, Array]:
        """Give a unit row per subject, and each subject's total weight."""
        totals = np.bincount(codes, self.weights)
        return sparse.csr_array((np.sqrt(self.weights / totals[codes]), (codes, np.arange(len(codes))))), totals

    def _stretch(self, values: Array, codes: Array, ratio: float, power: float) -> Array:
        rows, totals = self._directions(codes)
        return values + rows.T @ (((1 + ratio * totals) ** power - 1)[:, None] * (rows @ values))

    def apply(self, values: Array) -> Array:
        values = values * np.sqrt(self.weights)[:, None]
        for codes, ratio in self.subjects:
            values = self._stretch(values, codes, ratio, -0.5)
        return values

    def undo(self, values: Array) -> Array:
        for codes, ratio in reversed(self.subjects):
            values = self._stretch(values, codes, ratio, 0.5)
        return values / np.sqrt(self.weights)[:, None]

    @property
    def df(self) -> int:
        return self.design.shape[0] - self.design.shape[1]

    def residuals(self, whitened: Array) -> Array:
        return whitened - self.basis @ (self.basis.T @ whitened)

    def with_subjects(self, keys: Sequence[Array], values: Array) -> Whitened:
        """Add each key at the variance that leaves the average gene as variable between subjects as within them."""
        model = self
        for codes in sorted(keys, key=lambda codes: -codes.max()):
            (rows, totals), trial, ratio = self._directions(codes), model, 0.0
            for _ in range(_ROUNDS):
                df = len(totals) - np.sum((rows @ trial.basis) ** 2)
                if min(df, self.df - df) < 0.5:
                    break
                between = np.sum((rows @ unit_length(trial.residuals(trial.apply(values)))) ** 2) / values.shape[1]
                excess = (between / df) / (max(1 - between, 1e-9) / (self.df - df))
                ratio = float(np.clip(((1 + ratio * totals.mean()) * excess - 1) / totals.mean(), 0, _MAX_RATIO))
                trial = replace(model, subjects=(*model.subjects, (codes, ratio)))
            model = trial
        return model

    @property
    def units(self) -> Array:
        """Codes of the independent units: the subjects of the key that matters most, or else the samples."""
        keys = [(ratio / (codes.max() + 1), codes) for codes, ratio in self.subjects if codes.max() > 1]
        return max(keys, key=lambda pair: pair[0])[1] if keys else np.arange(len(self.weights))


def unit_length(columns: Array) -> Array:
    return columns * divide(np.ones(1), np.sqrt(dot(columns, columns)))
