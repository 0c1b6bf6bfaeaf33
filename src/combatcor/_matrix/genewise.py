"""Fits that need all samples of a gene at once, run block by block wherever the matrix lives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from .._core.arrays import Array, join, slices, take
from .._core.parallel import n_threads, thread_map
from .._messages import listing, option, progress
from .passes import refuse_infinite, run_job
from .tiles import Job
from .values import Values

T = TypeVar("T")


@dataclass(frozen=True)
class _Genewise(Job[list[Any]]):
    fit: Callable[..., Any]
    names: pd.Index
    genes: Array
    weights: Array | None  # per sample
    scale: Array | None
    per_gene: Sequence[Any]

    whole_columns = True

    def take(self, rows: slice, columns: slice) -> Self:
        genes, before = self.genes[columns], np.count_nonzero(self.genes[: columns.start or 0])
        per_gene = take(self.per_gene, slice(before, before + np.count_nonzero(genes)))
        return replace(self, names=self.names[columns], genes=genes, per_gene=per_gene)

    def run(self, *blocks: Array) -> list[Any]:
        if not self.genes.any():
            return []
        block, *layer = blocks if self.genes.all() else (block[:, self.genes] for block in blocks)
        weights = layer[0] if layer else self.weights
        check_block(block, weights, self.names[self.genes])
        if self.scale is not None:
            weights = self.scale if weights is None else (weights.T * self.scale).T
        return [self.fit(block, weights, *self.per_gene)]

    def join(self, parts: Sequence[list[Any]]) -> list[Any]:
        return [result for part in parts for result in part]


def check_block(block: Array, weights: Array | None, names: pd.Index) -> None:
    refuse_infinite(np.asarray(np.isinf(block).any(axis=0)), names)
    if weights is None or weights.ndim == 1:
        return
    if (bad := ~(((weights > 0) & (weights < np.inf)) | np.isnan(block)).all(axis=0)).any():
        raise ValueError(
            f"{option('weights')} must be finite and above zero, but are not for the genes {listing(names[bad])}. "
            "To leave a value out, set the value itself to NaN."
        )


def fit_genes(
    values: Values, fit: Callable[..., T], step: int, scale: Array | None = None, per_gene: Sequence[Any] = ()
) -> T:
    """Call ``fit(block, weights, *per_gene)`` on the masked genes, and join its results: dataclasses of arrays.

    Each sample's weights are multiplied by ``scale``. ``per_gene`` covers the masked genes, and is cut with them.
    A matrix in memory is taken ``step`` genes at a time.
    """
    values = values if values.applied is None else values.in_memory()
    matrices = [values.matrix, values.weights] if values.per_value_weights else [values.matrix]
    of_samples = None if values.per_value_weights else values.weights
    job = _Genewise(fit, values.names, values.genes, of_samples, scale, per_gene)
    if not all(isinstance(matrix, np.ndarray) for matrix in matrices):
        return join(run_job(job, *matrices))
    arrays: list[Any] = matrices

    def run(columns: slice) -> list[Any]:
        return job.take(slice(None), columns).run(*(array[:, columns] for array in arrays))

    parts = list(slices(len(values.names), step))
    rounds = progress("Fitting genes")([parts[some] for some in slices(len(parts), n_threads())])
    return join(job.join([result for some in rounds for result in thread_map(run, some)]))
