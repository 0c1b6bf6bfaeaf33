"""The genes that the page knows by name. All its other arrays point into this list."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._design.gene_ids import read_symbols
from .._matrix.access import RAW, var_of
from .._store.results import comparisons_of
from .._store.studies import StoredStudy
from ._packing import packed_texts


@dataclass(frozen=True)
class Genes:
    """First those that passed the filter in any study; then the others in the data, to say that they did not."""

    ids: Array
    symbols: Array | None
    #: For each study, where its record's genes stand in the list.
    of_study: list[Array]

    def as_entry(self) -> dict[str, Any]:
        return {"ids": packed_texts(self.ids), "symbols": None if self.symbols is None else packed_texts(self.symbols)}


def list_genes(table: pd.DataFrame, studies: Sequence[StoredStudy]) -> Genes:
    records = [study.record for study in studies]
    columns = np.unique(np.concatenate([record.gene_positions for record in records]))
    of_study = [np.searchsorted(columns, record.gene_positions) for record in records]
    ids, symbols = np.empty((2, len(columns)), dtype=object)
    rows_of = {labels.get("cell_type", ""): rows for labels, rows in comparisons_of(table)}
    for record, genes in zip(records, of_study, strict=True):
        ids[genes] = record.genes
        if "symbol" in table:
            comparison = table.iloc[rows_of[record.cell_type]]
            symbols[genes[record.positions_of(comparison)]] = comparison["symbol"].to_numpy(dtype=object)

    var = _var_that_was_tested(studies[0], ids)
    is_dropped = ~var.index.isin(ids)
    all_ids = np.concatenate([ids, var.index[is_dropped].to_numpy(dtype=object)])
    if "symbol" not in table:
        return Genes(all_ids, None, of_study)
    return Genes(all_ids, np.concatenate([symbols, _like_symbols(var, ids, symbols)[is_dropped]]), of_study)


def _var_that_was_tested(study: StoredStudy, ids: Array) -> pd.DataFrame:
    """Give it; or none of it, if tested genes have since gone, since another gene may then be one under a new name."""
    holder = study.holder
    var = var_of(holder, RAW if study.params.get("use_raw") and holder.raw is not None else None)
    return var if pd.Index(ids).isin(var.index).all() else var.head(0)


def _like_symbols(var: pd.DataFrame, ids: Array, symbols: Array) -> Array:
    """Give all genes' symbols, from the column that the tested genes got theirs from; or else their ids."""
    known, tested = set(zip(ids, symbols, strict=True)), var[var.index.isin(ids)]
    for column in var.select_dtypes(exclude=["floating", "bool"]):
        if known <= set(zip(tested.index, np.asarray(read_symbols(tested, column)), strict=True)):
            return np.asarray(read_symbols(var, column))
    return var.index.to_numpy(dtype=object)
