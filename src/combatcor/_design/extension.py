"""A fitted design's rows for other samples. They are worked out from its columns: no formula is evaluated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from anndata import AnnData

from .._core.arrays import Array
from .._messages import listing
from .columns import Column, factorize, is_numeric, read_column, series
from .design import Design


@dataclass(frozen=True)
class Extension:
    """The design of other samples. New batches follow the known ones, and a gap in a source is −1 or NaN."""

    design: Design
    #: The columns with gaps, and a mask of the samples that took the training mean.
    lacking: Mapping[str, Array]
    #: The same for transforms that cannot be worked out.
    unknown: Mapping[str, Array]


def read_like(adata: AnnData, column: Column) -> tuple[Column, list[str]]:
    """Read a column with the coding of a stored one. Give also the labels that are new, which are left as gaps."""
    if column.name not in adata.obs.columns or (values := series(adata, column.name)).isna().all():
        return replace(column, values=np.full(adata.n_obs, -1 if column.levels else np.nan)), []
    if column.levels:
        codes, labels = factorize(values)
        known = column.codes_of(labels)
        new = [label for label, code in zip(labels, known, strict=True) if code < 0]
        return replace(column, values=np.array([*known, -1])[codes]), new
    if not is_numeric(values):
        raise TypeError(
            f"obs[{column.name!r}] was fitted as numbers, but its type is {values.dtype}. Convert it first."
        )
    numbers = values.to_numpy(dtype=np.float64, na_value=np.nan)
    if np.isinf(numbers).any():
        raise ValueError(
            f"obs[{column.name!r}] is infinite for the samples {listing(adata.obs_names[np.isinf(numbers)])}. "
            "Fill in the values, or set them to NaN."
        )
    return replace(column, values=numbers), []


def gaps(column: Column) -> Array:
    return column.values < 0 if column.levels else np.isnan(column.values)


def extend(training: Design, adata: AnnData, is_training: Array | None = None) -> Extension:
    """Give the rows of ``adata``'s samples. ``is_training`` masks the training samples, in their order."""
    removed = {coefficient.column for coefficient in training.coefficients[: training.n_nuisance]}
    sources, batch = {}, None
    for name, column in training.sources.items():
        sources[name], new = read_like(adata, column)
        if training.batch is not None and name == training.batch.name:
            read_column(adata, name, categorical=True)  # it may have no gaps
            batch = read_like(adata, replace(column, levels=(*column.levels, *new)))[0]
        elif new and name not in removed:
            raise ValueError(
                f"obs[{name!r}] has the level {listing(new)}, and the correction was fitted on "
                f"{listing(column.levels)}. Correct the spelling, or set it to missing, which takes the training mean."
            )
    matrix, unknown = np.empty((adata.n_obs, len(training.coefficients))), {}
    for j, coefficient in enumerate(training.coefficients):
        matrix[:, j], failed = _rebuild(training, j, sources, adata.n_obs)
        if (failed := failed if is_training is None else failed & ~is_training).any():
            unknown[coefficient.name] = failed
    if is_training is not None:
        matrix[is_training] = training.matrix
    if batch is not None:
        sources[batch.name] = batch
    lacking = {name: gaps(column) for name, column in sources.items() if gaps(column).any()}
    return Extension(replace(training, matrix=matrix, batch=batch, sources=sources), lacking, unknown)


def _rebuild(training: Design, position: int, sources: Mapping[str, Column], n: int) -> tuple[Array, Array]:
    """Give a column, as indicators of levels times a function of numbers, and the samples for which that failed."""
    stored, parts = training.matrix[:, position], training.parts(position)
    rows, weight = np.ones(len(stored), dtype=bool), np.ones(n)
    for name, level in (part for part in parts if part[1]):
        code = training.sources[name].levels.index(level)
        rows &= (here := training.sources[name].values == code)
        weight *= np.where(gaps(sources[name]), _mean(here), sources[name].values == code)
    numbers = [part for part in parts if not part[1]]
    if not numbers:  # the columns of a second batch variable are shifted, to sum to zero over its levels
        values, failed, inputs = weight + _mean(stored - rows), np.zeros(n, dtype=bool), []
    else:
        inputs = list(training.coefficients[position].inputs)
        old, new = ([columns[name] for name in inputs] for columns in (training.sources, sources))
        product = _product(stored, rows, old, new) if inputs == [name for name, _ in numbers] else None
        values = _look_up(stored, rows, old, new, n) if product is None else product
        failed = np.isnan(values) & (weight != 0) & ~np.any([gaps(column) for column in new], axis=0)
        values = weight * np.where(np.isnan(values), _mean(stored[rows]), values)
    if used := [gaps(sources[name]) for name in (*inputs, *(name for name, level in parts if level))]:
        values[np.all(used, axis=0)] = _mean(stored)
    return values, failed


def _mean(values: Array) -> float:
    return float(values.sum() / max(len(values), 1))


def _as_numbers(column: Column) -> Array:
    """Give a column's values; one of only two numbers is stored as a factor."""
    return np.array([*map(float, column.levels), np.nan])[column.values] if column.levels else column.values


def _product(stored: Array, rows: Array, old: Sequence[Column], new: Sequence[Column]) -> Array | None:
    """Continue a product of variables, each less a constant. The stored rows show what the constants are."""
    if rows.sum() < 2 ** len(old) - 1:
        return None
    before, after = (np.array([_as_numbers(column) for column in columns]) for columns in (old, new))
    centre = before.mean(axis=1, keepdims=True)
    before, after = (before - centre)[:, rows], np.nan_to_num(after - centre)
    subsets = [list(some) for size in range(len(old)) for some in combinations(range(len(old)), size)]
    lower, new_lower = (np.column_stack([x[some].prod(axis=0) for some in subsets]) for x in (before, after))
    unit = np.maximum(np.abs(lower).max(axis=0), np.finfo(float).tiny)
    rest = stored[rows] - before.prod(axis=0)
    weights, _, rank, _ = np.linalg.lstsq(lower / unit, rest)
    if rank < len(subsets) or np.abs(lower / unit @ weights - rest).max() > 1e-8 * np.abs(stored).max():
        return None
    return after.prod(axis=0) + new_lower / unit @ weights


def _look_up(stored: Array, rows: Array, old: Sequence[Column], new: Sequence[Column], n: int) -> Array:
    """Take a transform's value from a training sample with the same inputs, or give NaN."""
    if not old:
        return np.full(n, np.nan)
    table: dict[tuple[float, ...], float] = {}
    tolerance = 1e-9 * np.abs(stored).max(initial=0)
    for inputs, value in zip(zip(*(c.values[rows].tolist() for c in old), strict=True), stored[rows], strict=True):
        if abs(table.setdefault(inputs, value) - value) > tolerance:  # it depends on more than these inputs
            return np.full(n, np.nan)
    return np.array([table.get(inputs, np.nan) for inputs in zip(*(c.values.tolist() for c in new), strict=True)])
