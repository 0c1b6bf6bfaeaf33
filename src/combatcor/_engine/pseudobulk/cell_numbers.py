"""The table of samples × cell types that ``tl.abundance`` tests: counted from cells, or checked as it came."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from ..._calls import watched
from ..._core.arrays import Array
from ..._design.columns import in_memory, read_mask
from ..._design.formula import formula_columns
from ..._limits import check_memory
from ..._matrix.access import dense, describe, get_matrix, take_rows
from ..._messages import Notice, listing, option, warn
from ..._store.inspection import looks_like_cells
from ..request import Request
from .aggregation import Tally, lack_their_numbers, left_out_table, tally_cells
from .samples import ModelColumns, describe_rows, varying_covariates

#: Of two types, one rises just as the other falls, and nothing says which of them changed.
_FEWEST_TYPES = 3
#: So many columns that are mostly zeros are genes. And samples of fewer rows than the next may be sums of clusters.
_GENES, _FEW_CELLS = 200, 50


@dataclass(frozen=True)
class CellNumbers:
    table: AnnData
    masked_samples: list[str]
    #: From cells: the covariates that were averaged, any column of numbers of cells, and the cells that were left out.
    params: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)


@watched("Counting cells")
def count_cells(
    adata: AnnData,
    request: Request,
    sample_key: str | Sequence[str],
    cell_type_key: str,
    n_cells_key: str | None,
    mask_obs: Any,
) -> CellNumbers:
    """Read nothing but ``obs``, and any covariates in ``obsm``."""
    columns = ModelColumns.of(request)
    if cell_type_key in (*columns.constant, *columns.covariates):
        raise ValueError(
            f"The cell types of obs[{cell_type_key!r}] are what is counted, so they cannot be in the model too. Name a "
            f"column that describes the samples, such as their condition, in {option('groupby')}."
        )
    tally = tally_cells(adata, sample_key, cell_type_key, n_cells_key, mask_obs)
    averaged, pairs = varying_covariates(adata, tally.samples, columns), tally.pairs
    kept = ((pairs["reason"] == "") & (pairs["n_cells"] > 0)).to_numpy()
    samples, rows = np.unique(tally.sample_of_pair[kept], return_inverse=True)
    types, positions = np.unique(tally.type_of_pair[kept], return_inverse=True)
    names = [tally.types[code] for code in types]
    _check_types(names)
    if len(rows) == len(samples):
        raise ValueError(
            f"Every sample of obs[{listing(tally.samples.keys)}] has cells of one type only, so there are no shares. "
            f"Name the column of whole samples in {option('sample_key')}."
        )
    if lack_their_numbers(adata, tally):
        raise ValueError(
            "The rows look like sums, and each would count as one cell. Name their numbers of cells in "
            f"{option('n_cells_key')}, or pass the cells."
        )
    check_memory(8 * len(samples) * len(types), f"{len(samples):,} samples", f"Check {option('sample_key')}.")
    numbers = np.zeros((len(samples), len(types)), dtype=np.int64)
    numbers[rows, positions] = pairs["n_cells"][kept]
    if tally.cells is None and (typical := np.median(numbers.sum(axis=1))) < _FEW_CELLS:
        warn(
            f"The median sample has only {typical:.0f} rows, and each counts as one cell. If the rows are sums, name "
            f"their numbers of cells in {option('n_cells_key')}."
        )
    _warn_of_uncounted(tally, numbers.size - int((pairs["reason"] == "").sum()))

    row_of_pair = np.full(len(pairs), -1)
    row_of_pair[kept] = rows
    obs, obsm, _ = describe_rows(adata, tally.samples, row_of_pair[tally.position], tally.cells, columns, averaged)
    obs = obs.set_axis(make_index_unique(pd.Index([tally.samples.labels[code] for code in samples])))
    table = AnnData(numbers, obs=obs, obsm=obsm, var=pd.DataFrame(index=pd.Index(names)))
    params = {"averaged": averaged, "n_cells_key": tally.n_cells_key}
    return CellNumbers(table, tally.samples.masked, params, {"left_out": left_out_table(pairs)})


def _warn_of_uncounted(tally: Tally, n_absent: int) -> None:
    pairs = tally.pairs[tally.pairs["reason"] != "masked"]
    for reason, part in pairs.query("reason != '' and n_cells > 0").groupby("reason"):
        warn(
            f"{part['n_cells'].sum():,} of {pairs['n_cells'].sum():,} cells have {reason}, and were not counted. If "
            "the gaps fall more on one type in one group, that type seems to change. Fill in the labels, or leave "
            f"those cells out with {option('mask_obs')}."
        )
    if tally.cells is not None and n_absent > 0:
        warn(
            f"The rows are sums, and {n_absent:,} pairs of a sample and a cell type have none, so those count as no "
            "cells. If small sums were filtered out, that is wrong: pass the cells, or all the sums."
        )


def read_cell_table(adata: AnnData, request: Request, layer: str | None, mask_obs: Any) -> CellNumbers:
    """Take the chosen rows of a table that was counted already."""
    chosen, whole = read_mask(adata, mask_obs, "obs"), get_matrix(adata, layer)
    if looks_like_cells(adata, whole) or "pseudobulk" in adata.uns or adata.n_vars >= _GENES:
        advice = f"To count cells or their sums, pass {option('sample_key')} and {option('cell_type_key')}."
        if adata.n_vars >= _GENES and looks_like_cells(adata, whole):
            raise ValueError(f"These look like single cells and their genes: many rows, mostly zeros. {advice}")
        warn(f"The columns ({listing(adata.var_names, 3)}) are taken as cell types, but they may be genes. {advice}")
    check_memory(
        11 * 8 * adata.n_obs * adata.n_vars, "The table", f"If the rows are cells, pass {option('sample_key')}."
    )
    rows, types = np.flatnonzero(chosen), adata.var_names
    numbers, obs = np.array(dense(take_rows(whole, rows)), dtype=np.float64), in_memory(adata.obs).iloc[rows].copy()
    _check_numbers(numbers, obs.index, types, layer)
    _check_types(types[numbers.any(axis=0)])
    if len(absent := types[~numbers.any(axis=0)]):
        warn(Notice(f"No sample has a cell of {listing(absent)}, so the table of results has no row for those."))
    entries = [name for name in formula_columns(request.covariates) if name in adata.obsm and name not in obs]
    obsm = {name: take_rows(dense(adata.obsm[name]), rows) for name in entries}
    table = AnnData(numbers.astype(np.int64), obs=obs, obsm=obsm, var=pd.DataFrame(index=types))
    return CellNumbers(table, adata.obs_names[~chosen].tolist())


def _check_types(names: Sequence[str] | pd.Index) -> None:
    if len(names) < _FEWEST_TYPES:
        raise ValueError(
            f"A change in number is told against the other cell types, so it takes {_FEWEST_TYPES} with cells, and "
            f"there {'is' if len(names) == 1 else 'are'} {len(names)}{f' ({listing(names)})' * bool(len(names))}. Of "
            "two, one rises just as the other falls. Keep the other cells in the data, or use finer labels."
        )


def _check_numbers(numbers: Array, samples: pd.Index, types: pd.Index, layer: str | None) -> None:
    if types.has_duplicates:
        raise ValueError(f"Several cell types are called {types[types.duplicated()][0]!r}. Add them up, or rename one.")
    if (bad := ~(np.isfinite(numbers) & (numbers >= 0))).any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{describe(layer)} has {numbers[row, column]:g} for {types[column]!r} in the sample {samples[row]!r}. "
            "Give numbers of cells, with 0 where there was none."
        )
    totals = numbers.sum(axis=1)
    why = "A share does not say how many cells it rests on, so multiply each sample's by its number of cells"
    if (numbers != np.rint(numbers)).any():
        raise ValueError(
            f"{describe(layer)} has fractions, so it seems to hold shares or percentages, and not numbers of cells. "
            f"{why}, and round them."
        )
    if (np.abs(totals - 100) <= np.sqrt(len(types)) + 1).all():
        warn(f"Every sample has about 100 cells, so these may be rounded percentages. {why}, if they are.")
    if (totals == 0).any():
        raise ValueError(
            f"The samples {listing(samples[totals == 0])} have no cells. Leave them out with {option('mask_obs')}. Or, "
            f"if the rows are themselves cells, pass {option('sample_key')} and {option('cell_type_key')}."
        )
    if len(types) > _FEWEST_TYPES and (is_total := (2 * numbers == totals[:, None]).all(axis=0)).any():
        raise ValueError(f"{types[is_total][0]!r} is the sum of the others, and so is no cell type. Drop it.")
