"""The genes that the page knows by name. All its other arrays point into this list."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._design.columns import in_memory
from .._design.gene_ids import read_symbols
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

    var = in_memory(studies[0].holder.var)
    dropped = var[~var.index.isin(ids)]
    dropped_ids, dropped_symbols = dropped.index.to_numpy(dtype=object), read_symbols(dropped)
    symbols = np.concatenate([symbols, dropped_ids if dropped_symbols is None else dropped_symbols])
    return Genes(np.concatenate([ids, dropped_ids]), symbols if "symbol" in table else None, of_study)
