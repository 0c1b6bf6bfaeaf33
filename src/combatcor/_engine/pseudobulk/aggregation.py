"""From cells to a row per sample and cell type."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from ..._calls import watched
from ..._core.arrays import Array
from ..._core.counts.detection import Detection
from ..._design.columns import factorize, read_column, read_mask, series
from ..._design.formula import as_names
from ..._matrix.access import get_matrix, source_of, var_of
from ..._matrix.cells import first_cells, sum_cells
from ..._matrix.scale import refuse_normalised_cells
from ..._messages import check_number, listing, logger, option
from ..._store.slots import new_entry
from .existing_sums import are_scanpys_sums, column_of_cells, detected_cells, read_cell_numbers, warn_if_cells
from .samples import ModelColumns, Samples, describe_rows, varying_covariates

#: As a layer, the number of each sum's cells that have a count of the gene; and in ``obsm``, that of all its cells.
DETECTED = "n_detected"
_NO_MODEL = ModelColumns()


@dataclass(frozen=True)
class Tally:
    """The cells of each sample and cell type, counted from ``obs`` alone."""

    samples: Samples
    #: Each pair that occurs: its ``sample``, ``cell_type`` and ``n_cells``, and any ``reason`` to leave it out.
    pairs: pd.DataFrame
    position: Array  # of each cell's pair
    sample_of_pair: Array  # its code, or -1
    type_of_pair: Array
    types: Sequence[str]
    #: If the rows are sums already: their column of numbers of cells, and those numbers.
    n_cells_key: str | None
    cells: Array | None


def tally_cells(
    adata: AnnData, sample_key: str | Sequence[str], cell_type_key: str | None, n_cells_key: str | None, mask_obs: Any
) -> Tally:
    keys, chosen = as_names(sample_key), read_mask(adata, mask_obs, "obs")
    if not keys or cell_type_key in keys:
        raise ValueError(
            f"{option('sample_key')} must name at least one column, and {option('cell_type_key')} another. "
            f"They are {sample_key!r} and {cell_type_key!r}."
        )
    samples = Samples.of(adata, keys, chosen)
    types, type_labels = (
        (np.zeros_like(samples.codes), ("",)) if cell_type_key is None else factorize(series(adata, cell_type_key))
    )
    of_sums, cells = [*keys, *as_names(cell_type_key)], None
    if (n_cells_key := column_of_cells(adata, n_cells_key, of_sums)) is not None:
        cells = read_cell_numbers(adata, n_cells_key, chosen)
        warn_if_cells(adata, n_cells_key, of_sums, cells)

    # Pairs of codes, not joined labels, tell the rows apart. Code 0 is for a missing label.
    codes = np.where(chosen, (samples.codes + 1) * (len(type_labels) + 1) + types + 1, -1)
    position, distinct = pd.factorize(codes, sort=True)
    pair_samples, pair_types = np.divmod(np.maximum(distinct, 0), len(type_labels) + 1)
    faults, reasons = (
        [distinct < 0, pair_samples == 0, pair_types == 0],
        ["masked", "no sample label", "no cell type label"],
    )
    pairs = {
        "sample": np.array(["", *samples.labels], dtype=object)[pair_samples],
        "cell_type": np.array(["", *type_labels], dtype=object)[pair_types],
        "n_cells": np.bincount(position, cells).astype(np.int64),
        "reason": np.select(faults, reasons, "").astype(object),
    }
    return Tally(
        samples, pd.DataFrame(pairs), position, pair_samples - 1, pair_types - 1, type_labels, n_cells_key, cells
    )


def lack_their_numbers(adata: AnnData, tally: Tally) -> bool:
    """Whether the rows are sums with no column of numbers of cells: scanpy's, or one for each sample and type."""
    sizes = tally.pairs["n_cells"][tally.pairs["reason"] == ""]
    return tally.cells is None and (are_scanpys_sums(adata) or bool((sizes == 1).all()))


def left_out_table(pairs: pd.DataFrame) -> pd.DataFrame:
    left_out = pairs[pairs["reason"] != ""].reset_index(drop=True)
    return left_out.astype(dict.fromkeys(["sample", "cell_type", "reason"], "category"))


@watched("Summing cells")
def aggregate(
    adata: AnnData,
    sample_key: str | Sequence[str],
    cell_type_key: str | None,
    *,
    layer: str | None,
    use_raw: bool,
    min_cells: int,
    mask_obs: Any = None,
    n_cells_key: str | None = None,
    columns: ModelColumns = _NO_MODEL,
    sizes: str | None = None,
    detect: bool = False,
) -> AnnData:
    """Do the work of ``pp.pseudobulk``, on the masked cells.

    The result has a model's ``columns`` too, and the sums of the column of ``sizes``. ``detect`` adds the layer
    ``DETECTED``, unless the rows are sums that do not tell it.
    """
    source = source_of(layer, use_raw)
    matrix = get_matrix(adata, source)
    check_number("min_cells", min_cells, allow_zero=True)
    tally = tally_cells(adata, sample_key, cell_type_key, n_cells_key, mask_obs)
    averaged = varying_covariates(adata, tally.samples, columns)
    refuse_normalised_cells(
        matrix,
        source,
        was_logged=source is None and "log1p" in adata.uns,
        has_raw=not use_raw and adata.raw is not None,
    )

    pairs = tally.pairs
    is_labelled = (pairs["reason"] == "").to_numpy(copy=True)
    are_cells = tally.cells is None and not lack_their_numbers(adata, tally)
    pairs.loc[is_labelled & (pairs["n_cells"] < min_cells), "reason"] = f"fewer than {min_cells} cells"
    if not (kept := (pairs["reason"] == "").to_numpy(copy=True)).any():
        raise ValueError(
            f"No sample of obs[{sample_key!r}] has {option('min_cells', min_cells)} labelled cells of one type. "
            "Lower it, or check that the column names samples and not cells. If the rows are sums already, name their "
            f"numbers of cells in {option('n_cells_key')}; without those, pass {option('min_cells', 1)}."
        )
    rows = _rows(kept, tally)
    sums, detected = sum_cells(matrix, rows, int(kept.sum()), source, detect=detect and are_cells)
    if detect and tally.cells is not None and not use_raw:
        known = detected_cells(adata, tally.cells)
        detected = None if known is None else sum_cells(known, rows, len(sums), source)[0]
    if (empty := ~sums.any(axis=1)).all():
        raise ValueError(f"Every sample has an empty library. Pass the {option('layer')} that has the counts.")
    if empty.any():
        pairs.loc[np.flatnonzero(kept)[empty], "reason"] = "no counts"
        sums, detected = sums[~empty], None if detected is None else detected[~empty]
        kept = (pairs["reason"] == "").to_numpy()
        rows = _rows(kept, tally)

    names = pairs["sample"] if cell_type_key is None else pairs["sample"] + "_" + pairs["cell_type"]
    obs, obsm, dropped = describe_rows(adata, tally.samples, rows, tally.cells, columns, averaged, cell_type_key)
    obs = obs.set_axis(make_index_unique(pd.Index(names[kept].tolist())))
    is_taken = "n_cells" in obs and tally.n_cells_key != "n_cells"
    for name in filter(None, [tally.n_cells_key, "n_cells_summed" if is_taken else "n_cells"]):
        obs[name] = pairs["n_cells"].to_numpy()[kept]
    if sizes is not None:
        obs[sizes] = _summed_sizes(adata, sizes, rows)
    left_out = left_out_table(pairs)
    for reason, part in left_out.query("reason != 'masked' and n_cells > 0").groupby("reason", observed=True):
        which = (part["sample"].astype(str) + " " + part["cell_type"].astype(str)).str.strip()
        logger.warning("Left out %d cells, for %s: %s.", part["n_cells"].sum(), reason, listing(which, 3))
    params = {
        "sample_key": sample_key if isinstance(sample_key, str) else as_names(sample_key),
        "cell_type_key": cell_type_key,
        "layer": layer,
        "use_raw": bool(use_raw),
        "min_cells": min_cells,
    }
    if averaged or tally.n_cells_key:
        params |= {"averaged": averaged, "n_cells_key": tally.n_cells_key}
    details = {"dropped_columns": [name for name in dropped if name not in obs], "masked_samples": tally.samples.masked}
    entry = new_entry("pseudobulk", params=params, left_out=left_out, **details)
    layers = {}
    if detected is not None:
        layers[DETECTED], obsm[DETECTED] = detected, pairs[["n_cells"]].to_numpy()[kept]
    var = var_of(adata, source).copy()
    return AnnData(sums, obs=obs, obsm=obsm, var=var, layers=layers, uns={"pseudobulk": entry})


def read_detection(sums: AnnData, min_pct: float) -> Detection | None:
    if DETECTED in sums.layers:
        return Detection(sums.layers[DETECTED], sums.obsm[DETECTED][:, 0], min_pct)
    if min_pct:
        raise ValueError(
            f"{option('min_pct')} needs the cells, and these rows are sums that do not say in how many a gene was "
            "seen. Leave it out, or pass the cells. Sums with their numbers of cells and decoupler's layer "
            "'psbulk_props', or scanpy's 'count_nonzero', serve too."
        )
    return None


def _rows(kept: Array, tally: Tally) -> Array:
    """Give each cell's row among the pairs that are kept, or -1."""
    return np.where(kept, np.cumsum(kept) - 1, -1)[tally.position]


def _summed_sizes(adata: AnnData, name: str, rows: Array) -> Array:
    """Add up the cells' size factors."""
    values = series(adata, name)[rows >= 0].to_frame()
    factors, rows = read_column(AnnData(obs=values), name, categorical=False).values, rows[rows >= 0]
    if (factors < 0).any():
        raise ValueError(f"obs[{name!r}] is negative for some cells, so it is no size. If it holds logs, undo that.")
    if np.ptp(factors) and len(rows) > rows.max() + 1 and np.array_equal(factors, factors[first_cells(rows)]):
        raise ValueError(
            f"{option('size_factors')} are summed over cells, but obs[{name!r}] is the same in all cells of a sum. "
            "If it is the size of the whole sum, divide it by the number of cells first."
        )
    return np.bincount(rows, factors)
