"""From cells to a row per sample and cell type."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from ..._calls import watched
from ..._core.arrays import Array
from ..._design.columns import factorize, in_memory, read_column, read_mask, series
from ..._design.formula import as_names
from ..._matrix.access import dense, get_matrix, source_of, var_of
from ..._matrix.cells import differs, first_cells, sum_cells
from ..._matrix.scale import refuse_normalised_cells
from ..._messages import check_number, listing, logger, option
from ..._store.slots import new_entry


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
    constant: Sequence[str] = (),
    sizes: str | None = None,
) -> AnnData:
    """Do the work of ``pp.pseudobulk``, on the masked cells.

    The ``constant`` columns of ``obs`` and entries of ``obsm`` may not vary within a sample. The result has them too,
    and the sums of the column of ``sizes``.
    """
    source, keys = source_of(layer, use_raw), as_names(sample_key)
    matrix, chosen = get_matrix(adata, source), read_mask(adata, mask_obs, "obs")
    check_number("min_cells", min_cells, allow_zero=True)
    if not keys or cell_type_key in keys:
        raise ValueError(
            f"{option('sample_key')} must name at least one column, and {option('cell_type_key')} another. "
            f"They are {sample_key!r} and {cell_type_key!r}."
        )
    samples, sample_labels = sample_codes(adata, keys)
    masked = [sample_labels[code] for code in np.setdiff1d(samples[~chosen], samples[chosen]) if code >= 0]
    samples = np.where(chosen, samples, -1)
    entries = {
        name: pd.DataFrame(dense(adata.obsm[name]))
        for name in constant
        if name in adata.obsm and name not in adata.obs.columns
    }
    for name in constant:
        columns = entries[name] if name in entries else series(adata, name).to_frame()
        _check_constant(columns, f"{'obsm' if name in entries else 'obs'}[{name!r}]", samples, sample_labels, keys)
    types, type_labels = (
        (np.zeros_like(samples), ("",)) if cell_type_key is None else factorize(series(adata, cell_type_key))
    )
    refuse_normalised_cells(
        matrix,
        source,
        was_logged=source is None and "log1p" in adata.uns,
        has_raw=not use_raw and adata.raw is not None,
    )

    # Pairs of codes, not joined labels, tell the rows apart. Code 0 is for a missing label.
    codes = np.where(chosen, (samples + 1) * (len(type_labels) + 1) + types + 1, -1)
    position, pairs = pd.factorize(codes, sort=True)
    pair_samples, pair_types = np.divmod(np.maximum(pairs, 0), len(type_labels) + 1)
    rows = pd.DataFrame(
        {
            "sample": np.array(["", *sample_labels], dtype=object)[pair_samples],
            "cell_type": np.array(["", *type_labels], dtype=object)[pair_types],
            "n_cells": np.bincount(position),
        }
    )
    reasons = ["masked", "no sample label", "no cell type label", f"fewer than {min_cells} cells"]
    faults = [pairs < 0, pair_samples == 0, pair_types == 0, rows["n_cells"] < min_cells]
    rows["reason"] = np.select(faults, reasons, "").astype(object)
    kept = (rows["reason"] == "").to_numpy(copy=True)
    if not kept.any():
        raise ValueError(
            f"No sample of obs[{sample_key!r}] has {option('min_cells', min_cells)} labelled cells of one type. "
            "Lower it, or check that the column names samples and not cells."
        )
    sums = sum_cells(matrix, np.where(kept, np.cumsum(kept) - 1, -1)[position], int(kept.sum()), source)
    if (empty := ~sums.any(axis=1)).all():
        raise ValueError(f"Every sample has an empty library. Pass the {option('layer')} that has the counts.")
    if empty.any():
        rows.loc[np.flatnonzero(kept)[empty], "reason"] = "no counts"
        sums, kept = sums[~empty], (rows["reason"] == "").to_numpy()

    names = rows["sample"] if cell_type_key is None else rows["sample"] + "_" + rows["cell_type"]
    obs, dropped = _sample_columns(in_memory(adata.obs), samples, cell_type_key)
    example = np.empty(len(rows), dtype=np.intp)
    example[position] = np.arange(adata.n_obs)
    obs = obs.iloc[example[kept]].set_axis(make_index_unique(pd.Index(names[kept].tolist())))
    obs = obs.assign(**{"n_cells_summed" if "n_cells" in obs else "n_cells": rows["n_cells"].to_numpy()[kept]})
    if sizes is not None:
        obs[sizes] = _summed_sizes(adata, sizes, position, kept)
    for name in obs.select_dtypes("category"):
        obs[name] = obs[name].cat.remove_unused_categories()
    left_out = rows[~kept].reset_index(drop=True).astype(dict.fromkeys(["sample", "cell_type", "reason"], "category"))
    for reason, part in left_out[left_out["reason"] != "masked"].groupby("reason", observed=True):
        which = (part["sample"].astype(str) + " " + part["cell_type"].astype(str)).str.strip()
        logger.warning("Left out %d cells, for %s: %s.", part["n_cells"].sum(), reason, listing(which, 3))
    params = {
        "sample_key": sample_key if isinstance(sample_key, str) else keys,
        "cell_type_key": cell_type_key,
        "layer": layer,
        "use_raw": bool(use_raw),
        "min_cells": min_cells,
    }
    entry = new_entry("pseudobulk", params=params, left_out=left_out, dropped_columns=dropped, masked_samples=masked)
    obsm = {name: values.to_numpy()[example[kept]] for name, values in entries.items()}
    return AnnData(sums, obs=obs, obsm=obsm, var=var_of(adata, source).copy(), uns={"pseudobulk": entry})


def _summed_sizes(adata: AnnData, name: str, position: Array, kept: Array) -> Array:
    """Add up the cells' size factors. ``position`` is each cell's row, and ``kept`` masks the rows."""
    cells = kept[position]
    values = series(adata, name)[cells].to_frame()
    factors, rows = read_column(AnnData(obs=values), name, categorical=False).values, position[cells]
    if (factors < 0).any():
        raise ValueError(f"obs[{name!r}] is negative for some cells, so it is no size. If it holds logs, undo that.")
    if np.ptp(factors) and len(rows) > kept.sum() and np.array_equal(factors, factors[first_cells(rows)]):
        raise ValueError(
            f"{option('size_factors')} are summed over cells, but obs[{name!r}] is the same in all cells of a sum. "
            "If it is the size of the whole sum, divide it by the number of cells first."
        )
    return np.bincount(rows, factors, len(kept))[kept]


def sample_codes(adata: AnnData, keys: Sequence[str]) -> tuple[Array, Sequence[str]]:
    """Give each cell's sample, -1 if any of its labels is missing, and the samples' names."""
    codes, labels = factorize(series(adata, keys[0]))
    for key in keys[1:]:
        more, names = factorize(series(adata, key))
        joint = np.where((codes < 0) | (more < 0), np.nan, codes * len(names) + more)
        codes, pairs = pd.factorize(joint, sort=True)
        labels = tuple(f"{labels[int(pair) // len(names)]}_{names[int(pair) % len(names)]}" for pair in pairs)
    return codes, labels


def _check_constant(
    columns: pd.DataFrame, where: str, samples: Array, labels: Sequence[str], keys: Sequence[str]
) -> None:
    first = first_cells(samples)
    for _, column in columns.items():
        if (varies := differs(column, first)).any():
            mixed = listing(labels[code] for code in np.unique(samples[varies]))
            raise ValueError(
                f"{where} varies within the samples {mixed} of obs[{listing(keys)}]. "
                f"Add it to {option('sample_key')}, which takes several columns, or leave it out of the model."
            )


def _sample_columns(obs: pd.DataFrame, samples: Array, cell_type_key: str | None) -> tuple[pd.DataFrame, list[str]]:
    """Split ``obs`` into the columns that describe samples, and the names of the others."""
    first, head = first_cells(samples), slice(1000)
    varies = np.array(
        [
            name != cell_type_key and (differs(column.iloc[head], first[head]).any() or differs(column, first).any())
            for name, column in obs.items()
        ]
    )
    return obs.loc[:, ~varies], [str(name) for name in obs.columns[varies]]
