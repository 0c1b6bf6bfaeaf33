"""The log values that a method is fitted to, with their weights, wherever they live."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.correction.adjustment import Adjustment
from .._core.linear.model import LinearModel, zero_missing
from .._core.linear.moments import Moments
from .._core.linear.replicates import Replicates, find_replicates
from .._core.tiles import NOT_BY_GENE, join_genes, map_genes, n_threads, take_genes
from . import passes
from .access import Matrix, load
from .jobs import Job

T = TypeVar("T")

#: Numbers in the sums of the genes that are worked on at once.
SUMS_AT_ONCE = 2**23


@dataclass(frozen=True)
class AppliedCorrection:
    """A correction that the matrix has been through, and the relative precision at which it was stored."""

    adjustment: Adjustment
    linear: LinearModel = field(metadata=NOT_BY_GENE)
    precision: float

    def undo(self, block: Array, rows: slice | Array) -> Array:
        return self.adjustment.restore(block, self.linear.take(rows))


@dataclass(frozen=True)
class Values:
    """Log values of n samples, with NaN where one is missing. Methods give the masked genes, uncorrected."""

    matrix: Matrix
    names: pd.Index  # of all the matrix's genes
    genes: Array  # a mask
    weights: Matrix | None = None  # (n,), or like the matrix
    applied: AppliedCorrection | None = None
    replicates: Replicates | None = None  # of all the matrix's genes

    @classmethod
    def of(cls, matrix: Matrix, names: pd.Index, weights: Matrix | None = None) -> Values:
        return cls(matrix, names, np.ones(len(names), dtype=bool), weights)

    def with_replicates(self, linear: LinearModel) -> Values:
        """Where a pass over the matrix is slow, and the design has few different rows, read the sums of each."""
        if isinstance(self.matrix, np.ndarray):
            return self
        codes = find_replicates(linear, most=min(len(linear.codes) // 2, SUMS_AT_ONCE // 4 // len(self.names)))
        return self if codes is None else replace(self, replicates=passes.read_replicates(self.matrix, codes))

    @property
    def per_value_weights(self) -> bool:
        return self.weights is not None and len(self.weights.shape) == 2

    @property
    def matrices(self) -> list[Matrix]:
        """The matrix, and any layer of weights."""
        return [self.matrix, self.weights] if self.per_value_weights else [self.matrix]

    def sample_weights(self, scale: Array | None = None) -> Array:
        """Give the (n, 1) weights that all genes share, times each sample's ``scale``."""
        weights = np.ones(self.matrix.shape[0]) if self.weights is None or self.per_value_weights else self.weights
        return (weights if scale is None else weights * scale)[:, None]

    def excerpt(self, rows: Array, positions: Array) -> tuple[Array, Array | None]:
        """Load some samples and genes, both by their positions. The weights are (n, g), (n, 1) or None."""
        columns = np.flatnonzero(self.genes)[positions]
        block = passes.read_excerpt(self.matrix, rows, columns)
        if self.applied is not None:
            block = take_genes(self.applied, columns).undo(block, rows)
        if self.per_value_weights:
            weights = passes.read_excerpt(self.weights, rows, columns)
            passes.check_weights(block, weights, self.names[columns])
            return block, weights
        return block, None if self.weights is None else self.weights[rows, None]

    def in_memory(self) -> Values:
        """Load the values, for methods that serve small studies only."""
        matrix = load(self.matrix, "Aggregate cells with `pp.pseudobulk` first.")
        if self.applied is not None:
            matrix = self.applied.undo(matrix, slice(None))
        weights = load(self.weights, "Use weights per sample.") if self.per_value_weights else self.weights
        return Values(matrix, self.names, self.genes, weights)

    def map_genes(self, fit: Callable[..., T], *per_gene: Any, width: int, scale: Array | None = None) -> T:
        """Call ``fit(values, weights, *per_gene)`` on tiles of ``width`` whole genes, and join the results.

        A missing value is a zero of weight zero. The weights are (n, g), and are multiplied by each sample's ``scale``.
        """
        values = self if self.applied is None else self.in_memory()
        job = _WholeGenes(fit, values.names, values.genes, values.sample_weights(scale), per_gene, width)
        if all(isinstance(matrix, np.ndarray) for matrix in values.matrices):
            return job.run(*values.matrices)[0]
        return join_genes(passes.run_job(job, *values.matrices))

    def sums(self, linear: LinearModel, *, weighted: bool = False) -> Moments:
        """Sum within the model's levels, in one pass."""
        if weighted and self.per_value_weights:
            return self.restored(
                passes.read_weighted_moments(self.matrix, self.weights, linear, self.genes, self.names)
            )
        weights = self.weights if weighted else None
        sums = passes.read_moments(self.matrix, linear, self.genes, self.names, weights, self.replicates)
        return self.restored(take_genes(sums, self.genes))

    def restored(self, sums: Moments) -> Moments:
        """Undo any correction in the sums of the masked genes as they are stored."""
        if self.applied is None:
            return sums
        return take_genes(self.applied.adjustment, self.genes).restore_sums(sums, self.applied.precision)

    def map_sums(self, fit: Callable[[Moments], T], linear: LinearModel, *, weighted: bool = False) -> T:
        """Call ``fit`` on the :meth:`sums` of tiles of genes, which stay small even if each has a design of its own."""
        if self.applied is not None and not np.array_equal(linear.codes, self.applied.linear.codes):
            return self.in_memory().map_sums(fit, linear, weighted=weighted)  # sums are restored by their own batches
        if self.can_sum_at_once(linear):
            return fit(self.sums(linear, weighted=weighted))

        def fit_tile(columns: Array) -> T:
            span = slice(columns[0], columns[-1] + 1)
            weights = self.matrices[1][:, span] if self.per_value_weights else self.weights
            tile = Values(
                self.matrix[:, span], self.names[span], self.genes[span], weights, take_genes(self.applied, span)
            )
            return fit(tile.sums(linear, weighted=weighted))

        return map_genes(fit_tile, np.flatnonzero(self.genes), width=_sums_width(linear) // n_threads())

    def can_sum_at_once(self, linear: LinearModel) -> bool:
        """Whether the sums of all genes are small. A matrix that is not in memory is read once anyway."""
        return _sums_width(linear) >= len(self.names) or not isinstance(self.matrix, np.ndarray) or not self.genes.any()


def _sums_width(linear: LinearModel) -> int:
    return SUMS_AT_ONCE // (linear.n_levels * (linear.columns.shape[1] + 2) ** 2)


def masked_span(genes: Array, columns: slice) -> slice:
    """Give the positions, among the masked genes, of those that lie in a run of columns."""
    before = np.count_nonzero(genes[: columns.start])
    return slice(before, before + np.count_nonzero(genes[columns]))


@dataclass(frozen=True)
class _WholeGenes(Job[list[Any]]):
    """Gives a list of results, which is empty where the mask holds no gene."""

    fit: Callable[..., Any]
    names: pd.Index
    genes: Array
    weights: Array  # (n, 1)
    per_gene: Sequence[Any]
    width: int

    whole_columns = True

    def take(self, rows: slice, columns: slice) -> Self:
        per_gene = take_genes(self.per_gene, masked_span(self.genes, columns))
        return replace(self, names=self.names[columns], genes=self.genes[columns], per_gene=per_gene)

    def run(self, *blocks: Array) -> list[Any]:
        def fit_tile(columns: Array, *per_gene: Any) -> Any:
            values, *layer = (block[:, columns[0] : columns[-1] + 1] for block in blocks)
            values, *layer = take_genes([values, *layer], self.genes[columns[0] : columns[-1] + 1])
            passes.refuse_infinite(np.asarray(np.isinf(values).any(axis=0)), self.names[columns])
            if layer:
                passes.check_weights(values, layer[0], self.names[columns])
            weights = self.weights * layer[0] if layer else self.weights
            return self.fit(*zero_missing(values.astype(np.float64, copy=False), weights), *per_gene)

        if not self.genes.any():
            return []
        columns = np.flatnonzero(self.genes)
        return [map_genes(fit_tile, columns, *self.per_gene, width=self.width)]

    def join(self, parts: Sequence[list[Any]]) -> list[Any]:
        return [result for part in parts for result in part]
