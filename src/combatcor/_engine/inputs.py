"""Reading an AnnData: all that the analysis takes from it, once, at the start."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._calls import watched
from .._core.arrays import Array
from .._core.counts.detection import Detection
from .._design.columns import in_memory, read_column, read_mask, read_weights
from .._design.formula import formula_columns
from .._design.gene_ids import read_symbols
from .._design.interaction import warn_of_measured_interaction
from .._design.named import combined_column
from .._matrix.access import RAW, Matrix, dense, get_matrix, layer_names, take_rows, var_of
from .._matrix.scale import settle_kind
from .._messages import option, unknown
from .._store import inspection
from .._store.adjusted_counts import refuse_adjusted_counts
from .._store.log_base import LogBase, given_base, settle_base
from .counts import Libraries
from .request import Request
from .size_factors import read_size_factors


@dataclass(frozen=True)
class Input:
    """The chosen samples of a matrix. ``sheet`` has their ``obs`` and the entries of ``obsm`` in use, and no genes."""

    sheet: AnnData
    rows: Array  # their positions in the AnnData
    matrix: Matrix
    var: pd.DataFrame
    kind: str
    layer: str | None = None
    weights: Matrix | None = None
    symbols: Array | None = None
    log_base: LogBase = field(default_factory=LogBase)
    controls: Array | None = None  # a mask over the genes
    size_factors: Array | str | None = None  # one for each sample, or "tmm"
    detection: Detection | None = None  # for sums of cells
    #: Whether the counts are numbers of cells, with cell types in place of genes.
    of_cell_types: bool = False
    libraries: Libraries | None = None  # for counts, once they are filtered

    @property
    def log2_factor(self) -> float:
        return self.log_base.log2_factor

    @property
    def tested_genes(self) -> Array:
        return np.ones(len(self.var), dtype=bool) if self.libraries is None else self.libraries.kept

    @property
    def tested_controls(self) -> Array | None:
        return None if self.controls is None else self.controls[self.tested_genes]

    @property
    def tested_symbols(self) -> Array | None:
        return None if self.symbols is None else self.symbols[self.tested_genes]

    def take(self, rows: Array) -> Input:
        weights = None if self.weights is None else self.weights[rows]
        sheet = AnnData(
            obs=self.sheet.obs.iloc[rows], obsm={name: entry[rows] for name, entry in self.sheet.obsm.items()}
        )
        factors = self.size_factors[rows] if isinstance(self.size_factors, np.ndarray) else self.size_factors
        part = replace(self, sheet=sheet, rows=self.rows[rows], matrix=self.matrix[rows])
        if (seen := self.detection) is not None:
            part = replace(part, detection=Detection(seen.detected[rows], seen.cells[rows], seen.min_pct))
        return replace(part, weights=weights, size_factors=factors)


@watched("Reading the values")
def read_input(
    adata: AnnData,
    request: Request,
    values: str,
    log_base: object = None,
    layer: str | None = None,
    mask_obs: Any = None,
    gene_symbols: str | None = None,
) -> Input:
    """Read the chosen samples, and settle what kind of values they have. ``layer`` may be ``RAW``."""
    base = None if log_base is None else given_base(log_base)
    if base is not None:
        if values not in ("auto", "log"):
            raise ValueError(f"{option('log_base')} is for logs, not for {option('values', values)}. Leave one out.")
        values = "log"
    whole, rows = get_matrix(adata, layer), np.flatnonzero(read_mask(adata, mask_obs, "obs"))
    matrix, var, sheet = take_rows(whole, rows), var_of(adata, layer), _sheet(adata, request, rows)
    refuse_adjusted_counts(adata, whole, layer)
    kind = settle_kind(matrix, layer, values)
    if inspection.looks_like_cells(adata, matrix):
        inspection.warn_about_cells()
    if layer is not RAW and (key := inspection.earlier_adjustment(adata, whole, layer)) is not None:
        inspection.warn_adjusted(
            layer,
            key,
            f"Tests on adjusted values give wrong p-values. Pass the unadjusted ones, with {option('batch_key')}.",
        )
    weights = None if request.weights is None else find_weights(adata, request.weights, sheet, rows)
    if weights is not None and len(weights.shape) == 2:
        if request.choose_method().weights != "values":
            raise ValueError(
                f"This method takes one weight per sample, so {option('weights')} must be a column of obs."
            )
        if kind == "counts" or layer is RAW:
            raise ValueError(
                f"A layer of {option('weights')} is for logs in X or a layer; counts get theirs from voom."
            )
    if kind == "log":
        tested = (read_column(sheet, name) for name in request.groupby_keys if name in sheet.obs)
        labels = [read_column(sheet, name) for name in request.factor_columns]
        base = settle_base(adata, layer, matrix, base, [*tested, *labels])
    symbols, controls = read_symbols(var, gene_symbols), read_controls(adata, var, request.controls)
    factors = read_size_factors(sheet, request.size_factors, kind)
    return Input(sheet, rows, matrix, var, kind, layer, weights, symbols, base or LogBase(), controls, factors)


def read_sums(sums: AnnData, request: Request, gene_symbols: str | None) -> Input:
    """Open the counts that were summed from cells."""
    rows = np.arange(sums.n_obs)
    weights = None if request.weights is None else read_weights(sums, request.weights)
    symbols = read_symbols(sums.var, gene_symbols)
    data = Input(_sheet(sums, request, rows), rows, sums.X, sums.var, "counts", weights=weights, symbols=symbols)
    return replace(data, size_factors=read_size_factors(sums, request.size_factors, "counts"))


def read_controls(adata: AnnData, var: pd.DataFrame, given: Any) -> Array | None:
    """Give a mask over ``var``. Where that is of ``raw``, the controls may be given for its genes or for X's."""
    if given is None:
        return None
    if var.index.equals(adata.var_names):
        if not isinstance(given, str) or given in adata.var.columns or given not in var.columns:
            return read_mask(adata, given, "var", "controls")
    elif given not in var.columns if isinstance(given, str) else np.shape(given) == (adata.n_vars,) != (len(var),):
        return var.index.isin(adata.var_names[read_mask(adata, given, "var", "controls")])
    return read_mask(AnnData(var=var), given, "var", "controls")


def _sheet(adata: AnnData, request: Request, rows: Array) -> AnnData:
    obs = in_memory(adata.obs)
    entries = [name for name in formula_columns(request.covariates) if name in adata.obsm and name not in obs]
    obsm = {name: take_rows(dense(adata.obsm[name]), rows) for name in entries}
    sheet = AnnData(obs=obs.iloc[rows], obsm=obsm)
    if request.interaction is not None and request.groupby is not None:
        warn_of_measured_interaction(sheet, request.groupby_keys, request.interaction)
    for name in request.factor_columns:
        column = read_column(sheet, name, categorical=True)
        sheet.obs[name] = column.as_categorical()
    if request.combined:
        column = combined_column(sheet, request.combined)
        sheet.obs[column.name] = column.as_categorical()
    return sheet


def find_weights(adata: AnnData, name: str, sheet: AnnData | None = None, rows: Array | None = None) -> Matrix:
    """Give precision weights, from a column of ``obs`` or from a layer, for all samples or for those of a sheet."""
    if not isinstance(name, str):
        raise TypeError("`weights` must be the name of an obs column or of a layer. Store the weights first.")
    in_obs, in_layers = name in adata.obs.columns, name in layer_names(adata)
    if in_obs and in_layers:
        raise ValueError(f"{option('weights')} is ambiguous: {name!r} is both an obs column and a layer. Rename one.")
    if in_obs:
        return read_weights(adata if sheet is None else sheet, name)
    if not in_layers:
        choices = [*layer_names(adata), *adata.obs.columns]
        raise KeyError(unknown(f"obs column or layer in {option('weights')}:", name, choices))
    return get_matrix(adata, name) if rows is None else take_rows(get_matrix(adata, name), rows)
