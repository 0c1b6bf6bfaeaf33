"""A design as a linear model, with one factor absorbed, so that its levels cost no columns.

With weights or missing values every gene has its own normal equations, so 260 donors as columns would need a
260 × 260 matrix per gene. Absorbed, they are taken out by centring.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.linear.model import LinearModel
from .design import Design


@dataclass(frozen=True)
class AbsorbedDesign:
    """The model's columns are the indicators of any batches that are not absorbed, then the design's other columns."""

    linear: LinearModel
    absorbed: Array  # flags the design's columns that became levels, from the second level on
    units: Array  # what each of the others was divided by

    @property
    def n_indicators(self) -> int:
        return int(self.linear.columns.shape[1] - len(self.units))

    def contrast(self, rows: Array) -> Array:
        """Translate (q, P) weights of the design's columns into a (q, B + p) contrast of the model."""
        levels = np.zeros((len(rows), self.linear.n_levels))
        if self.absorbed.any():
            total = rows[:, self.absorbed].sum(axis=1)
            levels[:, 1:] = rows[:, self.absorbed]
            levels[:, 0] = np.where(np.abs(total) > 1e-12 * np.abs(levels).max(axis=1), -total, 0)
        return np.hstack([levels, np.zeros((len(rows), self.n_indicators)), rows[:, ~self.absorbed] / self.units])

    def for_design(self, of_levels: Array, of_columns: Array) -> tuple[Array, Array]:
        """Sort rows for the model's levels and columns into those of its batches but the first, and of the design."""
        if not self.absorbed.any():
            return of_levels[1:], of_columns
        of_design = np.empty((len(self.absorbed), *of_columns.shape[1:]))
        of_design[self.absorbed], of_design[~self.absorbed] = of_levels[1:], of_columns[self.n_indicators :]
        return of_columns[: self.n_indicators], of_design

    def standardised(self) -> AbsorbedDesign:
        """Give the same model with centred columns of about 1 in size, as fits of weighted values need them."""
        indicators, others = np.hsplit(self.linear.columns, [self.n_indicators])
        units = np.sqrt(self.linear.x_scale[self.n_indicators :])
        columns = np.asfortranarray(np.column_stack([indicators, others / units]))
        linear = replace(self.linear, columns=columns - columns.mean(axis=0), x_scale=np.ones(columns.shape[1]))
        return replace(self, linear=linear, units=self.units * units)


def largest_factor(design: Design, spared: Array | None = None, fewest_columns: int = 1) -> str | None:
    """Name the factor with the most columns, none of them among the ``spared``, if it is larger than the batch."""
    owners = _owners(design)
    sizes = Counter(name for name in owners if name and (spared is None or name not in owners[spared]))
    name, size = sizes.most_common(1)[0] if sizes else (None, 0)
    return name if size >= max(fewest_columns, design.by_batch.n_levels) else None


def absorb(design: Design, factor: str | None) -> AbsorbedDesign:
    """Absorb the named factor, or else the batch."""
    by_batch, absorbed = design.by_batch, _owners(design) == factor
    units = np.ones(np.count_nonzero(~absorbed))
    if factor is None:
        return AbsorbedDesign(by_batch, absorbed, units)
    coded = [c.level for c, is_absorbed in zip(design.coefficients, absorbed, strict=True) if is_absorbed]
    column = design.sources[factor]  # a level without a column joins the baseline, as it does in the design
    codes = (pd.Index(coded).get_indexer(column.levels) + 1)[column.values]
    columns = np.column_stack([by_batch.codes[:, None] == np.arange(1, by_batch.n_levels), design.matrix[:, ~absorbed]])
    x_scale = np.r_[by_batch.sizes[1:] / len(codes), by_batch.x_scale[~absorbed]]
    return AbsorbedDesign(
        LinearModel(codes, len(coded) + 1, columns, np.where(x_scale > 0, x_scale, 1)), absorbed, units
    )


def _owners(design: Design) -> Array:
    """Name the factor whose main effect each column is, or "" for the others."""
    return np.array([c.column if c.level else "" for c in design.coefficients], dtype=object)
