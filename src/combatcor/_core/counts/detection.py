"""In how many of a sum's cells each gene was seen, and the filter on that."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..tiles import TILE, slices


@dataclass(frozen=True)
class Detection:
    detected: Array  # (n, G): the cells of each sum that have a count of the gene
    cells: Array  # (n,): all its cells
    #: The share of cells that a gene must reach.
    min_pct: float = 0.0

    def reaches(self, group_size: float) -> Array:
        """Flag the genes that reach ``min_pct`` of the pooled cells of some ``group_size`` samples.

        That keeps every gene that reaches it in a group. To ask it of the groups themselves can favour the genes that
        differ between them by chance, and so spoil the p-values.
        """
        (n_samples, n_genes), size = self.detected.shape, int(np.clip(group_size + 1e-9, 1, len(self.cells)))
        reached = np.ones(n_genes, dtype=bool)
        for genes in slices(n_genes, max(TILE // n_samples, 1)) if self.min_pct else ():
            excess = self.detected[:, genes] - self.min_pct * self.cells[:, None]
            reached[genes] = np.partition(excess, -size, axis=0)[-size:].sum(axis=0) >= -1e-9
        return reached
