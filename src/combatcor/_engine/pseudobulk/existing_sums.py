"""Rows that are sums already, as decoupler, scanpy and ``pp.pseudobulk`` leave them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array
from ..._design.columns import is_numeric, read_column, series
from ..._design.formula import formula_columns
from ..._matrix.access import dense, layer_names
from ..._messages import listing, option, warn
from ..._store.slots import kind_of
from ..request import Request
from .samples import sample_codes

#: Only sums have these columns: decoupler's, in two of its versions, and scanpy's.
_OF_DECOUPLER = ("psbulk_cells", "psbulk_n_cells")
_OF_TOOLS = (*_OF_DECOUPLER, "n_obs_aggregated")
#: Cells may have these too, as the size of their sample.
_OURS = ("n_cells_summed", "n_cells")
_MANY_ALIKE = 10


def column_of_cells(adata: AnnData, given: str | None, keys: Sequence[str]) -> str | None:
    """Name the column that has each row's number of cells; or None, if the rows are cells.

    ``keys`` are the columns that say which sum a row goes into.
    """
    if given is not None or not keys:
        return given
    numeric = [name for name in (*_OF_TOOLS, *_OURS) if name in adata.obs.columns and is_numeric(series(adata, name))]
    if not numeric:
        return None
    name = numeric[0]
    if name in _OF_TOOLS or kind_of(adata.uns.get("pseudobulk")) == "pseudobulk":
        return name
    numbers = series(adata, name).to_numpy(dtype=np.float64, na_value=np.nan)
    return name if (numbers == np.abs(np.rint(numbers))).all() and _rows_alike(adata, name, keys) < 2 else None


def _rows_alike(adata: AnnData, name: str, keys: Sequence[str]) -> float:
    """Give how many rows of a sum typically share their value. Cells share their group's size; sums do not."""
    rows = pd.DataFrame({"sum": sample_codes(adata, keys)[0], "value": series(adata, name).to_numpy()})
    sizes = rows[rows["sum"] >= 0].value_counts().to_numpy()
    return float(np.median(sizes.repeat(sizes))) if len(sizes) else np.inf


def warn_if_cells(adata: AnnData, name: str, keys: Sequence[str], numbers: Array) -> None:
    if numbers.max() > 1 and (count := _rows_alike(adata, name, keys)) >= _MANY_ALIKE:
        warn(
            f"Each row is taken as a sum of obs[{name!r}] cells, but some {count:,.0f} rows of a sample and type share "
            f"that value, as single cells would. If they are cells, leave out {option('n_cells_key')}."
        )


def read_cell_numbers(adata: AnnData, name: str, chosen: Array) -> Array:
    """Give each row's number of cells, and zero for a row that is not chosen."""
    numbers = np.zeros(adata.n_obs)
    numbers[chosen] = read_column(AnnData(obs=series(adata, name)[chosen].to_frame()), name, categorical=False).values
    if (bad := (numbers < 0) | (numbers != np.rint(numbers))).any():
        raise ValueError(
            f"obs[{name!r}] has {numbers[bad][0]:g} for {adata.obs_names[bad][0]!r}, so it holds no numbers of cells. "
            f"Name the column that does in {option('n_cells_key')}."
        )
    return numbers.astype(np.int64)


def layer_of_sums(adata: AnnData, layer: str | None, use_raw: bool) -> str | None:
    return "sum" if layer is None and not use_raw and are_scanpys_sums(adata) else layer


def are_scanpys_sums(adata: AnnData) -> bool:
    """scanpy leaves ``X`` empty, and puts the sums in a layer."""
    return "sum" in layer_names(adata) and adata.X is None


def detected_cells(adata: AnnData, numbers: Array) -> Array | None:
    """Give the number of each sum's cells that have a count of each gene, if the tool that summed them kept that."""
    if "count_nonzero" in layer_names(adata):
        return np.nan_to_num(dense(adata.layers["count_nonzero"]))
    if "psbulk_props" in layer_names(adata):
        return np.rint(np.nan_to_num(dense(adata.layers["psbulk_props"])) * numbers[:, None])
    return None


def refuse_numbers_as_labels(adata: AnnData, request: Request) -> None:
    """decoupler makes categories of all columns, so that an age would silently get a level for each year."""
    if not adata.obs.columns.isin(_OF_DECOUPLER).any():
        return
    for name in (*request.groupby_keys, *formula_columns(request.covariates)):
        if name in request.factor_columns or name not in adata.obs.columns:
            continue
        column = series(adata, name)
        if column.dtype == "category" and column.cat.categories.dtype.kind in "iuf" and column.nunique() > 2:
            as_labels = option("reference") if name == request.groupby else option("covariates", f"~ C(`{name}`)")
            raise ValueError(
                f"obs[{name!r}] has numbers ({listing(column.cat.categories, 3)}), which decoupler has made labels of. "
                "For a measurement, convert it back, with `.astype(float)`. If they are labels, say so with "
                f"{as_labels}."
            )
