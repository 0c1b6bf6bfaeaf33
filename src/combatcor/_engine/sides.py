"""Step 9: what the table says of each side of a comparison. All is NaN for a comparison without two sides."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._core.arrays import Array
from .._core.linear.model import LinearModel
from .._design.hypothesis import Combination, members
from .._matrix.values import Values
from .inputs import Input
from .model import Model


def side_means(model: Model, data: Input, adjusted: Values) -> Array:
    """Give the tested genes' (2, comparisons, G) means: the groups', then the references'.

    Of cell types it is their shares. The log of a rare type's count says more of a sample's size than of the type.
    """
    values = (
        replace(adjusted, matrix=data.matrix / data.matrix.sum(axis=1)[:, None]) if data.of_cell_types else adjusted
    )
    means, (codes, code_of) = _blank(model, int(values.genes.sum())), _combinations(model)
    if code_of:
        sums = values.sums(LinearModel.of(codes, int(codes.max()) + 1, np.empty((len(codes), 0))))
        by_combination = np.where(sums.count > 0, sums.y_mean, np.nan)
        for place, rows, weights in _sides(model, code_of):
            means[place] = np.average(by_combination[rows], axis=0, weights=weights)
    return means


def side_detection(model: Model, data: Input) -> Array | None:
    """Give the same for the share of a side's cells in which each gene is seen, where the samples are sums of cells."""
    if data.detection is None:
        return None
    shares, (codes, code_of) = _blank(model, int(data.tested_genes.sum())), _combinations(model)
    pooling = sparse.csr_array((np.ones(len(codes), dtype=np.int32), (codes, np.arange(len(codes)))))
    detected, cells = (pooling @ data.detection.detected)[:, data.tested_genes], pooling @ data.detection.cells
    for place, rows, _ in _sides(model, code_of):
        shares[place] = detected[rows].sum(axis=0) / cells[rows].sum()
    return shares


def _blank(model: Model, n_genes: int) -> Array:
    return np.full((2, len(model.hypothesis.comparisons), n_genes), np.nan)


def _combinations(model: Model) -> tuple[Array, dict[Combination, int]]:
    """Number the samples by the combinations of levels that the sides are made of. The other samples come last."""
    codes, code_of = np.full(len(model.samples), -1), dict[Combination, int]()
    sides = (side for comparison in model.hypothesis.comparisons for side in comparison.sides)
    for combination in dict.fromkeys(combination for side in sides for combination in side):
        if (samples := members(model.design, combination)).any():
            codes[samples] = code_of[combination] = len(code_of)
    return np.where(codes < 0, len(code_of), codes), code_of


def _sides(model: Model, code_of: dict[Combination, int]) -> Iterator[tuple[tuple[int, int], list[int], list[float]]]:
    """Give each side that has samples: its place in the result, and its combinations with their weights."""
    for i, comparison in enumerate(model.hypothesis.comparisons):
        for j, side in enumerate(comparison.sides):
            if side and all(combination in code_of for combination in side):
                yield (j, i), [code_of[combination] for combination in side], list(side.values())
