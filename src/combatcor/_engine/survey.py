"""The samples before any model: how deep each one is, and logs on which they can be compared."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._calls import watched
from .._core.arrays import Array
from .._core.counts.cpm import expressed
from .._core.counts.tmm import tmm_factors
from .._core.progress import counted
from .._core.tiles import slices
from .._design.columns import in_memory, read_mask
from .._limits import check_memory
from .._matrix.access import Matrix, get_matrix, load, take_rows, var_of
from .._matrix.scale import settle_kind
from .._messages import either, listing, option, warn
from .._store import inspection
from .checks.depth import cell_numbers
from .counts import check_counts, count_logs
from .scales import to_logs

#: Of more samples, an evenly spaced selection is compared.
MOST_COMPARED = 1_000
_VALUES_AT_ONCE = 4_000_000
#: The test's filter, as for groups of two.
_GROUP_SIZE, _MIN_COUNT, _MIN_TOTAL = 2, 10, 15


@dataclass(frozen=True)
class Survey:
    kind: str
    obs: pd.DataFrame
    #: A row per sample: ``library_size`` for counts and else the ``median``; ``n_detected``; any ``n_cells``.
    quality: pd.DataFrame
    #: The positions in ``obs`` of the samples that are compared, and their logs. Counts are filtered, and in log2 CPM.
    rows: Array
    logs: Array


@watched("Looking at the samples")
def survey(adata: AnnData, layer: str | None, values: str, mask_obs: Any = None) -> Survey:
    chosen = np.flatnonzero(read_mask(adata, mask_obs, "obs"))
    matrix, obs = take_rows(get_matrix(adata, layer), chosen), in_memory(adata.obs).iloc[chosen]
    kind, genes = settle_kind(matrix, layer, values), var_of(adata, layer).index
    if inspection.looks_like_cells(adata, matrix):
        remedy = either("Sum them first, with `pp.pseudobulk`", "Add --sample-key")
        warn(f"These look like single cells: many observations, mostly zeros. {remedy}, to see the samples.")
    is_taken = np.arange(len(obs)) % -(-len(obs) // MOST_COMPARED) == 0
    check_memory(4 * 8 * int(is_taken.sum()) * len(genes), "A look at the samples", "Keep fewer genes.")
    quality, taken = _read(matrix, kind, is_taken)
    if (cells := cell_numbers(obs)) is not None:
        quality["n_cells"] = cells
    if (is_empty := quality["n_detected"].to_numpy() == 0).any():
        warn(f"The samples {listing(obs.index[is_empty])} are empty, so they are not compared with the others.")
    rows, taken = np.flatnonzero(is_taken & ~is_empty), taken[~is_empty[is_taken]]
    if min(taken.shape) < 2:
        raise ValueError(f"A look at the samples needs two samples and two genes with values. Check {option('layer')}.")
    if kind != "counts":
        logs = to_logs(taken, kind, obs.index[rows], genes, layer)
        return Survey(kind, obs, quality.set_axis(obs.index), rows, np.where(np.isinf(logs), np.nan, logs))
    check_counts(taken, obs.index[rows], genes, layer)
    return Survey(kind, obs, quality.set_axis(obs.index), rows, _log_cpm(taken))


def _read(matrix: Matrix, kind: str, is_taken: Array) -> tuple[pd.DataFrame, Array]:
    """Measure every sample, and keep the values of some, in one pass."""
    measures, taken = [], []
    for rows in counted(list(slices(len(is_taken), max(_VALUES_AT_ONCE // matrix.shape[1], 1)))):
        block = load(matrix[rows], "Keep fewer genes.")
        detected = np.isfinite(block) & (kind in ("log", "beta") or block > 0)
        if kind == "counts":
            level = {"library_size": block.sum(axis=1)}
        else:
            level = {"median": pd.DataFrame(np.where(detected, block, np.nan)).median(axis=1).to_numpy()}
        measures.append(pd.DataFrame(level | {"n_detected": detected.sum(axis=1)}))
        taken.append(block[is_taken[rows]])
    return pd.concat(measures, ignore_index=True), np.vstack(taken)


def _log_cpm(counts: Array) -> Array:
    kept = counts[:, expressed(counts, _GROUP_SIZE, _MIN_COUNT, _MIN_TOTAL)]
    if kept.shape[1] < 2 or not kept.any(axis=1).all():  # a failed library must still be seen
        kept = counts[:, counts.any(axis=0)]
    return count_logs(kept, kept.sum(axis=1) * tmm_factors(kept), voom=False)
