"""Sums that tell whether an adjusted layer is still the one that was written."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array, dot
from .._core.linear.moments import Moments
from .._matrix.access import Matrix, float_type
from .._matrix.passes import read_row_sums


@dataclass(frozen=True)
class Checksums:
    """Per gene: the count, mean and centred sum of squares, and a sum weighted by the design. Per sample: the sum."""

    per_gene: Array  # (4, G)
    per_sample: Array  # (n,)
    precision: float  # of the type that the layer was written in

    @classmethod
    def of(cls, layer: Matrix, moments: Moments, row_sums: Array) -> Checksums:
        return cls(_gene_sums(moments, moments.xy.shape[1]), row_sums, storage_precision(layer))

    def genes_match(self, layer: Matrix, moments: Moments, n_columns: int, *, all_samples: bool) -> Array:
        """Flag the genes whose sums are as recorded. The record's design has the first ``n_columns`` columns."""
        count, mean, squares, weighted = self.per_gene
        new_count, new_mean, new_squares, new_weighted = _gene_sums(moments, n_columns)
        slack = self._slack(layer)
        if all_samples:
            same = (new_count == count) & (np.abs(new_mean - mean) <= slack)
            same &= np.abs(np.sqrt(new_squares) - np.sqrt(squares)) <= np.sqrt(count) * slack
            same &= np.abs(new_weighted - weighted) <= (1 + n_columns) * slack
        else:  # a part of the samples cannot lie further from the mean than all of them did
            spread = np.sqrt(new_squares + new_count * (new_mean - mean) ** 2)
            same = spread <= np.sqrt(squares) + np.sqrt(count) * slack
        return same | np.isnan(mean)

    def samples_match(self, layer: Matrix) -> bool:
        """Compare the samples' sums, which needs all the genes."""
        count, mean = self.per_gene[:2]
        tolerance = np.nansum(self._slack(layer) * np.sqrt(count))
        if np.isnan(mean).any():  # masked genes with gaps, whose size is not on record
            tolerance += 1e-6 * np.abs(self.per_sample)
        return bool(np.all(np.abs(read_row_sums(layer) - self.per_sample) <= tolerance))

    def _slack(self, layer: Matrix) -> Array:
        """Bound what rounding can do to each gene's mean."""
        count, mean, squares = self.per_gene[:3]
        variance = squares / np.maximum(count, 1)
        precision = max(self.precision, storage_precision(layer), 1e-12)
        return 2 * precision * np.sqrt(mean**2 + variance) + 1e-9 * np.sqrt(variance)


def storage_precision(layer: Matrix) -> float:
    return float(np.finfo(float_type(layer)).eps)


def _gene_sums(moments: Moments, n_columns: int) -> Array:
    count, (mean, squares) = moments.count.sum(axis=0), moments.totals()
    # This changes when values move between batches or groups, which the mean and the spread do not show.
    weighted = dot(np.cos(np.arange(len(moments.count)))[:, None] * moments.count, moments.y_mean - mean)
    weighted += dot(moments.x_scale[:n_columns, None] ** -0.5, moments.xy[:, :n_columns].sum(axis=0))
    return np.vstack([np.broadcast_to(count, moments.n_genes), mean, squares, weighted / np.maximum(count, 1)])
