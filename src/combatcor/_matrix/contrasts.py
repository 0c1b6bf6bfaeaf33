"""The contrasts of independent samples in two passes over the values, wherever they live: a fit, then its residuals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self

import numpy as np

from .._core.arrays import Array
from .._core.linear.contrasts import ContrastStatistics, contrast_statistics, contrast_tile_width, sum_residuals
from .._core.linear.model import LinearFit, LinearModel, solve_weighted, zero_missing
from .._core.tiles import TILE, add_sums, join_genes, map_genes, put_genes, slices, take_genes
from .._limits import check_memory
from .jobs import Job
from .passes import refuse_weights, run_job
from .values import SUMS_AT_ONCE, AppliedCorrection, Values, masked_span


@dataclass(frozen=True)
class _Pass(Job[Any]):
    """Gives the normal equations; or, with a ``fit``, the sums of its residuals. None if the mask holds no gene."""

    linear: LinearModel
    genes: Array
    weights: Array  # (n, 1)
    applied: AppliedCorrection | None
    #: Whether the genes are taken as complete, and so all have the same weights.
    shared: bool
    fit: LinearFit | None = None
    contrasts: Sequence[Array] = ()

    def take(self, rows: slice, columns: slice) -> Self:
        applied = self.applied and replace(take_genes(self.applied, columns), linear=self.applied.linear.take(rows))
        fit, genes = take_genes(self.fit, masked_span(self.genes, columns)), self.genes[columns]
        return replace(
            self, linear=self.linear.take(rows), genes=genes, weights=self.weights[rows], applied=applied, fit=fit
        )

    def run(self, *blocks: Array) -> Any:
        if not self.genes.any():
            return None
        n_samples, n_genes = blocks[0].shape
        # A tile's rows must outnumber the sums that it adds.
        step = min(max(1024, 16 * self.linear.n_levels), n_samples)
        bands = (
            self.take(rows, slice(0, n_genes))._sum_band([b[rows] for b in blocks]) for rows in slices(n_samples, step)
        )
        return reduce(add_sums, bands)

    def _sum_band(self, blocks: Sequence[Array]) -> Any:
        def sum_tile(columns: Array, fit: LinearFit | None) -> Any:
            span = slice(columns[0], columns[-1] + 1)
            values, *layer = take_genes([block[:, span] for block in blocks], self.genes[span])
            if self.applied is not None:
                values = take_genes(self.applied, columns).undo(values, slice(0, len(values)))
            values, weights = values.astype(np.float64, copy=False), self.weights
            if layer:  # a weight that is not positive shows as a sum that is not finite
                weights = weights * np.where(layer[0] > 0, layer[0], np.nan)
            if not self.shared:
                values, weights = zero_missing(values, np.broadcast_to(weights, values.shape))
            if fit is not None:
                return sum_residuals(self.linear, fit, self.contrasts, values, weights)
            with np.errstate(invalid="ignore"):
                return self.linear.weight_sums(weights), self.linear.value_sums(values * weights)

        width = max(TILE // len(blocks[0]), 16)
        if not self.shared:
            width = contrast_tile_width(self.contrasts, len(blocks[0]), width)
        return map_genes(sum_tile, np.flatnonzero(self.genes), self.fit, width=width)

    def join(self, parts: Sequence[Any]) -> Any:
        return join_genes([part for part in parts if part] or [None])


def read_contrasts(
    values: Values,
    linear: LinearModel,
    scale: Array,
    contrasts: Sequence[Array],
    genes: Array,
    complete: Array,
    *,
    joint: bool,
) -> list[ContrastStatistics]:
    """Fit the genes of a mask over those of ``values``, with each sample's weights multiplied by ``scale``.

    The others get NaN. ``complete`` flags the genes that have no missing value.
    """
    statistics, columns = [ContrastStatistics.blank(len(genes)) for _ in contrasts], np.flatnonzero(values.genes)
    weights, replicates = values.sample_weights(scale), values.replicates

    def fit_genes(positions: Array, *, shared: bool) -> None:
        if shared and replicates is not None and replicates.agree_in(linear, weights):
            parts = take_genes(replicates, columns[positions]).compare(linear, weights, contrasts, joint=joint)
            put_genes(statistics, positions, parts)
            return
        mask = np.bincount(columns[positions], minlength=len(values.names)) > 0
        job = _Pass(linear, mask, weights, values.applied, shared)
        weight_sums, value_sums = run_job(job, *values.matrices)
        if not shared:
            totals = np.broadcast_to(weight_sums.by_level[:, 0].sum(axis=0), len(positions))
            refuse_weights(values.names[mask][~np.isfinite(totals)])
        fit = solve_weighted(weight_sums, value_sums)
        totals, by_contrast = run_job(replace(job, fit=fit, contrasts=contrasts), *values.matrices)
        for whole, rows, sums in zip(statistics, contrasts, by_contrast, strict=True):
            put_genes(whole, positions, contrast_statistics(fit, fit.contrast(rows), totals, sums, joint=joint))

    alike = genes & complete & (not values.per_value_weights)
    for shared, positions in ((True, np.flatnonzero(alike)), (False, np.flatnonzero(genes & ~alike))):
        if len(positions):
            width = _width(values, len(positions), linear, contrasts, shared=shared)
            map_genes(partial(fit_genes, shared=shared), positions, width=width)
    return statistics


def _width(values: Values, n_genes: int, linear: LinearModel, contrasts: Sequence[Array], *, shared: bool) -> int:
    """Give a number of genes whose sums stay small. Values that are not in memory are read whole, or not at all."""
    n_terms = linear.columns.shape[1] + 2
    n_coefficients, n_rows = linear.n_levels + n_terms, max(map(len, contrasts))
    if shared:
        per_gene = n_coefficients + len(contrasts)
    else:  # each gene has its own sums, and its own covariances of a contrast's rows
        per_gene = n_coefficients * max((len(contrasts) + 4) * n_terms, 5 * n_rows)
    if isinstance(values.matrix, np.ndarray):
        return SUMS_AT_ONCE // per_gene
    check_memory(4 * 8 * per_gene * n_genes, "The sums per gene", "Use fewer covariates, comparisons or genes.")
    return n_genes
