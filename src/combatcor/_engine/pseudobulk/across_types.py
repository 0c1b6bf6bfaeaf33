"""Pseudobulk in which the cell type is in the model: it is what is compared, or the interaction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array
from ..._design.columns import combinations_of, factorize, is_numeric, read_column, series
from ..._design.formula import formula_columns
from ..._messages import listing, option, warn
from ..request import METHODS_FOR_SUBJECTS, Request
from .samples import sample_codes


def compared_column(
    adata: AnnData, request: Request, sample_keys: Sequence[str], cell_type_key: str | None, chosen: Array
) -> str | None:
    """Name the tested column that holds the cell type: the one named so, or else labels that split most samples."""
    tested = [name for name in (*request.groupby_keys, request.interaction) if name is not None]
    if cell_type_key is not None or not sample_keys:
        return cell_type_key if cell_type_key in tested else None
    samples = np.where(chosen, sample_codes(adata, sample_keys)[0], -1)
    labels = [name for name in tested if name in request.factor_columns or not is_numeric(series(adata, name))]
    splitting = [name for name in dict.fromkeys(labels) if _splits_most(samples, factorize(series(adata, name))[0])]
    if len(splitting) > 1:
        raise ValueError(
            f"Both {listing(splitting)} vary within the samples of obs[{listing(sample_keys)}]. Add the one that is "
            f"not the cell type to {option('sample_key')}, which takes several columns, and name the donor in "
            f"{option('subject_key')}."
        )
    return splitting[0] if splitting else None


def _splits_most(samples: Array, codes: Array) -> bool:
    """A label that differs within only a few samples is more likely a mistake, which the sums refuse."""
    labelled = (samples >= 0) & (codes >= 0)
    n_labels = pd.Series(codes[labelled]).groupby(samples[labelled]).nunique()
    return bool((n_labels > 1).mean() > 0.5)


def with_sample_as_subject(sums: AnnData, request: Request, sample_keys: Sequence[str]) -> Request:
    """Allow for the likeness of one sample's sums. A sample of several keys gets a column in ``sums``."""
    if request.subject_keys:  # they are constant within samples, so each sample lies in one subject
        return request
    columns = [read_column(sums, name, categorical=True) for name in sample_keys]
    sample = combinations_of(columns)
    assert sample is not None
    method = replace(request, subject_key=None if request.names_method else sample.name).choose_method()
    if method.subjects == "none":
        if sample.name in (*request.batch_keys, *formula_columns(request.covariates)):
            return request
        raise ValueError(
            f"The cell types of one sample are not independent, and {option('method', method.name)} would take them "
            f"to be. Use {METHODS_FOR_SUBJECTS}, or add the sample to {option('batch_key')}."
        )
    if len(columns) > 1:
        sums.obs[sample.name] = pd.Categorical(np.array(sample.levels, dtype=object)[sample.values])
    return replace(request, subject_key=sample.name)


def absent_types(sums: AnnData, key: str, labels: Sequence[str], min_cells: int) -> dict[str, str]:
    """Give the reason for each of the cell types that has no sums, and warn of them."""
    present = factorize(series(sums, key))[1]
    reason = f"No sample has {min_cells} cells of this type."
    if absent := [label for label in labels if label not in present]:
        warn(f"No sample has {min_cells} cells of {listing(absent)}, so no comparison includes those.")
    return dict.fromkeys(absent, reason)
