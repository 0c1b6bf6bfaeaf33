"""The samples as they were measured, for the plots that need no stored result. Nothing here draws."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._design.columns import Column, combinations_of, factorize, series
from .._design.formula import as_names
from .._engine.survey import Survey, survey
from .._matrix.access import check_adata
from .._store.slots import keys_of
from .._store.studies import has_studies
from ._units import value_name

MISSING = "missing"


def as_measured(
    adata: AnnData, key: str | None, cell_type: str | None, layer: str | None, values: str | None, *, step: bool = False
) -> Survey | None:
    """Look at the values themselves if that is asked for, or if nothing is stored that the plot could show.

    ``step`` says that it could show a correction.
    """
    check_adata(adata)
    if layer is not None or values is not None:
        if key is not None or cell_type is not None:
            raise ValueError("`layer` and `values` are for values as measured, and `key` and `cell_type` for a result.")
    else:
        has_result = any(has_studies(adata.uns[name]) for name in keys_of(adata, "test"))
        if key is not None or cell_type is not None or has_result or (step and keys_of(adata, "correction")):
            return None
    return survey(adata, layer, values or "auto")


def labels_of(obs: pd.DataFrame, names: str | Sequence[str] | None) -> Column:
    """Read one column as labels, or the combinations of several. A look at the samples must allow for gaps."""
    columns = []
    for name in as_names(names):
        codes, levels = factorize(series(AnnData(obs=obs), name))
        gap = (MISSING,) * bool((codes < 0).any())
        columns.append(Column(name, np.where(codes < 0, len(levels), codes), (*levels, *gap)))
    return combinations_of(columns) or Column.constant(len(obs))


def unit_of(looked: Survey) -> str:
    return value_name({"values": looked.kind})
