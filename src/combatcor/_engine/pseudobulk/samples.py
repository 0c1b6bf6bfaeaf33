"""Which sample each cell is from, and what its cells say about that sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array
from ..._design.columns import factorize, in_memory, is_numeric, series
from ..._design.formula import formula_columns
from ..._matrix.access import dense
from ..._matrix.cells import differs, first_cells
from ..._messages import listing, logger, option
from ..request import Request


@dataclass(frozen=True)
class Samples:
    keys: Sequence[str]
    codes: Array  # of each cell; -1 if it is masked, or lacks a label
    labels: Sequence[str]
    #: The samples of which the mask left no cell.
    masked: list[str]

    @classmethod
    def of(cls, adata: AnnData, keys: Sequence[str], chosen: Array) -> Samples:
        codes, labels = sample_codes(adata, keys)
        masked = [labels[code] for code in np.setdiff1d(codes[~chosen], codes[chosen]) if code >= 0]
        return cls(keys, np.where(chosen, codes, -1), labels, masked)


@dataclass(frozen=True)
class ModelColumns:
    """The columns of ``obs`` and the entries of ``obsm`` that a model reads."""

    #: These must be the same in all the cells of a sample.
    constant: Sequence[str] = ()
    #: So must these, unless they hold numbers, which are then averaged.
    covariates: Sequence[str] = ()

    @classmethod
    def of(cls, request: Request, without: Sequence[str | None] = ()) -> ModelColumns:
        named = [*request.groupby_keys, *request.factor_columns, request.weights]
        constant = [name for name in dict.fromkeys(named) if name and name not in without]
        return cls(constant, [n for n in formula_columns(request.covariates) if n not in (*constant, *without)])


def sample_codes(adata: AnnData, keys: Sequence[str]) -> tuple[Array, Sequence[str]]:
    """Give each cell's sample, -1 if any of its labels is missing, and the samples' names."""
    codes, labels = factorize(series(adata, keys[0]))
    for key in keys[1:]:
        more, names = factorize(series(adata, key))
        joint = np.where((codes < 0) | (more < 0), np.nan, codes * len(names) + more)
        codes, pairs = pd.factorize(joint, sort=True)
        labels = tuple(f"{labels[int(pair) // len(names)]}_{names[int(pair) % len(names)]}" for pair in pairs)
    return codes, labels


def varying_covariates(adata: AnnData, samples: Samples, columns: ModelColumns) -> list[str]:
    """Name the covariates to average, and refuse anything else that varies within a sample."""
    first, averaged = first_cells(samples.codes), []
    for name in (*columns.constant, *columns.covariates):
        values = _values(adata, name)
        varies = np.any([differs(column, first) for _, column in values.items()], axis=0)
        if not varies.any():
            continue
        is_covariate, column = name in columns.covariates, values.iloc[:, 0]
        if not (is_covariate and (is_numeric(column) or pd.api.types.is_bool_dtype(column))):
            raise ValueError(_why_not_constant(name, column, varies, samples, is_covariate=is_covariate))
        averaged.append(name)
    if averaged:
        logger.info("Averaged over cells, as they vary within a sample: %s.", listing(averaged))
    return averaged


def _is_entry(adata: AnnData, name: str) -> bool:
    return name in adata.obsm and name not in adata.obs.columns


def _values(adata: AnnData, name: str) -> pd.DataFrame:
    return pd.DataFrame(dense(adata.obsm[name])) if _is_entry(adata, name) else series(adata, name).to_frame()


def _why_not_constant(name: str, column: pd.Series, varies: Array, samples: Samples, *, is_covariate: bool) -> str:
    mixed = np.unique(samples.codes[varies])
    values = column[samples.codes == mixed[0]]
    text = (
        f"obs[{name!r}] varies within the samples {listing(samples.labels[code] for code in mixed)} of "
        f"obs[{listing(samples.keys)}]: "
    )
    if len(levels := factorize(values)[1]) < 2:
        return f"{text}some of their cells have no value. Fill it in, or leave those out with {option('mask_obs')}."
    text += (
        f"{samples.labels[mixed[0]]!r} has {listing(levels, 3)}. If a label is wrong, correct it. If those are several "
        f"samples of one donor, add {name!r} to {option('sample_key')}, which takes several columns, and name the "
        f"donor in {option('subject_key')}."
    )
    share = " If it is a state of single cells, store it as 1 and 0: each sample then gets its share of such cells."
    return text + share * is_covariate


def describe_rows(
    adata: AnnData,
    samples: Samples,
    rows: Array,
    cells: Array | None,
    columns: ModelColumns,
    averaged: Sequence[str],
    cell_type_key: str | None = None,
) -> tuple[pd.DataFrame, dict[str, Array], list[str]]:
    """Give the ``obs`` and ``obsm`` of the ``rows`` that cells are gathered in, and name the columns that were dropped.

    A cell of row -1 is left out. If the cells are sums already, ``cells`` has their numbers.
    """
    obs, inside = in_memory(adata.obs), np.flatnonzero(rows >= 0)
    first, head, example = first_cells(samples.codes), slice(1000), np.empty(rows.max() + 1, dtype=np.intp)
    example[rows[inside]] = inside
    varies = np.array(
        [
            name not in (cell_type_key, *averaged)
            and (differs(column.iloc[head], first[head]).any() or differs(column, first).any())
            for name, column in obs.items()
        ]
    )
    described, obsm = obs.iloc[example, ~varies].copy(), {}
    for name in described.select_dtypes("category"):
        described[name] = described[name].cat.remove_unused_categories()
    for name in (*columns.constant, *columns.covariates):
        if name in averaged:
            numbers = _values(adata, name).iloc[inside].to_numpy(dtype=np.float64, na_value=np.nan)
            means = _means(numbers, rows[inside], np.ones(len(inside)) if cells is None else cells[inside])
            if _is_entry(adata, name):
                obsm[name] = means
            else:
                described[name] = means[:, 0]
        elif _is_entry(adata, name):
            obsm[name] = _values(adata, name).to_numpy()[example]
    return described, obsm, [str(name) for name in obs.columns[varies]]


def _means(values: Array, rows: Array, weights: Array) -> Array:
    """Average each column over the cells of a row that have a value. A row with none gets NaN."""
    with np.errstate(invalid="ignore"):
        means = [
            np.bincount(rows, np.where(np.isnan(column), 0, weights * column))
            / np.bincount(rows, weights * ~np.isnan(column))
            for column in values.T
        ]
    return np.column_stack(means)
