"""The two passes of calibrated GLS over the values, wherever they live: a fit, and then its residuals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._core.arrays import Array, add, join, slices
from .._core.layout import TILE
from .._core.models.evidence import Evidence, evidence, sum_squares
from .._core.models.regression import Contrast, Fit, Regression, solve, without_gaps
from .._limits import check_memory
from .passes import refuse_weights, run_job
from .tiles import Job
from .values import Applied, Values

#: Numbers in the sums of the genes that are worked on at once.
_PIECE = 2**23


@dataclass(frozen=True)
class _Pass(Job[Any]):
    """Gives the sums that need the weights alone, and those of the values; None if the mask holds no gene.

    Without a ``fit`` they are the normal equations, and with one its residuals' sums.
    """

    regression: Regression
    genes: Array
    weights: Array  # (n, 1)
    applied: Applied | None
    #: Whether the genes are taken as complete, and so all have the same weights.
    shared: bool
    fit: Fit | None = None
    contrasts: Sequence[Contrast] = ()

    def take(self, rows: slice, columns: slice) -> Self:
        applied = self.applied and self.applied.take(rows, columns)
        regression = self.regression.take(rows) if rows != slice(0, len(self.weights)) else self.regression
        before = np.count_nonzero(self.genes[: columns.start])
        fit = self.fit and self.fit.take(slice(before, before + np.count_nonzero(self.genes[columns])))
        genes, weights = self.genes[columns], self.weights[rows]
        return replace(self, regression=regression, genes=genes, weights=weights, applied=applied, fit=fit)

    def run(self, *blocks: Array) -> Any:
        if not self.genes.any():
            return None
        n_samples, n_genes = blocks[0].shape
        # A tile's rows must outnumber the sums that it adds.
        step = min(max(1024, 16 * self.regression.n_levels), n_samples)
        total = None
        for rows in slices(n_samples, step):
            band = self.take(rows, slice(0, n_genes))
            whole = slice(0, rows.stop - rows.start)
            tiles = [
                band.take(whole, columns)._reduce(*(block[rows, columns] for block in blocks))
                for columns in slices(n_genes, max(TILE // step, 16))
            ]
            total = self.join(tiles) if total is None else add(total, self.join(tiles))
        return total

    def _reduce(self, values: Array, layer: Array | None = None) -> Any:
        if not self.genes.any():
            return None
        if self.applied is not None:
            values = self.applied.adjustment.restore(values, self.applied.layout)
        genes = slice(None) if self.genes.all() else self.genes
        values, weights = values[:, genes].astype(np.float64, copy=False), self.weights
        if layer is not None:  # a weight that is not positive shows as a sum that is not finite
            weights = weights * np.where(layer[:, genes] > 0, layer[:, genes], np.nan)
        if not self.shared:
            values, weights = without_gaps(values, np.broadcast_to(weights, values.shape))
        if self.fit is not None:
            return sum_squares(self.regression, self.fit, values, weights, self.contrasts)
        with np.errstate(invalid="ignore"):
            return self.regression.weight_sums(weights), self.regression.value_sums(values, weights)

    @staticmethod
    def merge(upper: Any, lower: Any) -> Any:
        return upper and add(upper, lower)

    def join(self, parts: Sequence[Any]) -> Any:
        if not (parts := [part for part in parts if part]):
            return None
        of_weights, of_values = zip(*parts, strict=True)
        return of_weights[0] if self.shared else join(of_weights), join(of_values)


def read_evidence(
    values: Values, regression: Regression, scale: Array, contrasts: Sequence[Contrast], genes: Array, complete: Array
) -> list[Evidence]:
    """Compare the genes of a mask over those of ``values``, with each sample's weights multiplied by ``scale``.

    The others get NaN. ``complete`` flags the genes that have no missing value.
    """
    found = [Evidence.blank(len(genes)) for _ in contrasts]
    matrices = [values.matrix, values.weights] if values.per_value_weights else [values.matrix]
    weights = scale if values.weights is None or values.per_value_weights else scale * values.weights
    alike = genes & complete & (not values.per_value_weights)
    for shared, positions in ((True, np.flatnonzero(alike)), (False, np.flatnonzero(genes & ~alike))):
        for some in _pieces(positions, values, regression, len(contrasts), shared=shared):
            mask = np.zeros(len(values.names), dtype=bool)
            mask[np.flatnonzero(values.genes)[some]] = True
            job = _Pass(regression, mask, weights[:, None], values.applied, shared)
            of_weights, of_values = run_job(job, *matrices)
            if not shared:
                refuse_weights(values.names[mask][~np.isfinite(of_weights.by_level[:, 0].sum(axis=0))])
            fit = solve(of_weights, of_values)
            sums = run_job(replace(job, fit=fit, contrasts=contrasts), *matrices)
            for whole, part in zip(found, evidence(fit, contrasts, *sums), strict=True):
                whole.put(some, part)
    return found


def _pieces(positions: Array, values: Values, regression: Regression, n_contrasts: int, *, shared: bool) -> list[Array]:
    """Cut the genes into runs whose sums stay small. Values that are not in memory are read whole, or not at all."""
    width = regression.columns.shape[1] + 2
    per_gene = regression.n_levels + width + n_contrasts
    if not shared:
        per_gene = (n_contrasts + 4) * (regression.n_levels + width) * width
    if isinstance(values.matrix, np.ndarray):
        return [positions[part] for part in slices(len(positions), _PIECE // per_gene)]
    check_memory(4 * 8 * per_gene * len(positions), "The sums per gene", "Use fewer covariates, comparisons or genes.")
    return [positions] if len(positions) else []
