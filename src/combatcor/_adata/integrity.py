"""Sums that tell whether an adjusted layer is still the one that was written."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._core.moments import Moments
from .matrix import Matrix, float_type
from .passes import read_row_sums


@dataclass(frozen=True)
class Checksums:
    """Per gene, the count, mean and centred sum of squares of its values; per sample, their sum."""

    per_gene: Array  # (3, G)
    per_sample: Array  # (n,)
    precision: float  # of the type that the layer was written in

    @classmethod
    def of(cls, layer: Matrix, moments: Moments) -> Checksums:
        return cls(_gene_sums(moments), read_row_sums(layer), precision_of(layer))

    def match(self, layer: Matrix, moments: Moments, genes: Array, *, all_samples: bool, all_genes: bool) -> bool:
        """Compare the sums whose axis is intact, for the masked genes."""
        count, mean, squares = self.per_gene
        size = np.sqrt(mean**2 + squares / np.maximum(count, 1))
        slack = 2 * max(self.precision, precision_of(layer), 1e-12) * size + 1e-9 * np.sqrt(
            squares / np.maximum(count, 1)
        )
        new_count, new_mean, new_squares = _gene_sums(moments)
        spread_slack = np.sqrt(count) * slack
        if all_samples:
            same = (new_count == count) & (np.abs(new_mean - mean) <= slack)
            same &= np.abs(np.sqrt(new_squares) - np.sqrt(squares)) <= spread_slack
        else:  # a part of the samples cannot lie further from the mean than all of them did
            same = np.sqrt(new_squares + new_count * (new_mean - mean) ** 2) <= np.sqrt(squares) + spread_slack
        if not same[genes & np.isfinite(mean)].all():
            return False
        if not all_genes:
            return True
        tolerance = np.nansum(slack * np.sqrt(count)) + 1e-6 * np.abs(self.per_sample) * np.isnan(mean).any()
        return bool(np.all(np.abs(read_row_sums(layer) - self.per_sample) <= tolerance))


def precision_of(layer: Matrix) -> float:
    return float(np.finfo(float_type(layer)).eps)


def _gene_sums(moments: Moments) -> Array:
    return np.vstack([np.broadcast_to(moments.count.sum(axis=0), moments.n_genes), *moments.totals()])
