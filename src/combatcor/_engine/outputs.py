"""Writing the AnnData: all that an analysis leaves in it, once, at the end."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import __version__
from .._core.arrays import Array
from .._design.formula import formula_columns
from .._limits import MAX_DENSE_SAMPLES
from .._matrix.access import RAW, Matrix
from .._messages import Notice, option, warn
from .._store.lineage import table_stamp
from .._store.results import result_entry, with_global_fdr
from .._store.slots import keys_of, kind_of
from .._store.studies import StudyRecord, adjusted_layer
from .inputs import Input
from .request import Request


@dataclass(frozen=True)
class Result:
    table: pd.DataFrame
    adjusted: Matrix  # the input's samples and all its genes
    record: StudyRecord
    #: The covariance between samples that the method built, if any.
    sigma: Array | None


def result_slots(
    adata: AnnData,
    key: str,
    request: Request,
    data: Input,
    result: Result,
    messages: Sequence[str],
    call: Mapping[str, Any],
) -> dict[str, Any]:
    """Lay a result of ``tl.de`` out over the slots. The ``messages`` that it stores include those that it adds."""
    layer = None if data.layer is RAW else data.layer
    if layer == adjusted_layer(key):
        warn(
            f"This test replaces its own input, layers[{layer!r}], so it cannot be repeated. "
            f"Choose another {option('key_added')} to keep that."
        )
    obsm, sigma = _hidden_slot(adata, key, request, result), None
    if result.sigma is not None and adata.n_obs <= MAX_DENSE_SAMPLES:
        sigma = np.eye(adata.n_obs)
        sigma[np.ix_(data.rows, data.rows)] = result.sigma
    params = {
        "function": "de",
        **request.params(),
        "layer": layer,
        "use_raw": data.layer is RAW,
        **result.record.params,
    }
    params |= {"values": data.kind, "log_base": data.log_base.base, "log_base_origin": data.log_base.origin}
    masked = adata.obs_names.delete(data.rows).tolist()
    return {
        "layers": {adjusted_layer(key): _spread(result.adjusted, data.rows, data.var.index, adata)},
        "obsm": obsm,
        "obsp": {key: sigma} if sigma is not None or key in keys_of(adata, "test") else {},  # ours, or stale
        "uns": {key: de_entry(result.table, params, [result.record], messages, call, masked_samples=masked)},
    }


def _hidden_slot(adata: AnnData, key: str, request: Request, result: Result) -> dict[str, Array | None]:
    """Give what to write to ``obsm``. An earlier run's factors go, but never the input of a test."""
    name, n_hidden = f"{key}_hidden", result.record.params.get("n_hidden")
    if name in adata.obsm and name in formula_columns(request.covariates):
        if n_hidden:
            warn(
                f"obsm[{name!r}] is a covariate of this test, so it stays, and the new hidden factors are not stored "
                f"there. Choose another {option('key_added')} to get them."
            )
        return {}
    if n_hidden:
        factors = np.full((adata.n_obs, n_hidden), np.nan)
        factors[result.record.sample_positions] = result.record.design.matrix[:, :n_hidden]
        return {name: factors}
    ours = kind_of(earlier := adata.uns.get(key)) and earlier["params"].get("n_hidden")
    others = (adata.uns[other]["params"].get("covariates") for other in keys_of(adata, "test") if other != key)
    in_use = any(name in str(covariates) for covariates in others)  # a list of names, or a formula
    return {name: None} if ours and not in_use else {}


def de_entry(
    table: pd.DataFrame,
    params: Mapping[str, Any],
    records: Sequence[StudyRecord],
    warnings: Sequence[str],
    call: Mapping[str, Any],
    *,
    masked_samples: Sequence[str],
    **details: Any,
) -> dict[str, Any]:
    """``call`` is from :func:`call_entry`."""
    studies = {str(i): record.as_entry() for i, record in enumerate(records)}
    notices = [str(message) for message in warnings if isinstance(message, Notice)]
    details |= {"warnings": list(map(str, warnings)), "notices": notices}
    details |= {"masked_samples": list(masked_samples), **call}
    stamp = table_stamp(table, call["call"])
    return result_entry(with_global_fdr(table), params, studies=studies, stamp=stamp, version=__version__, **details)


def _spread(values: Matrix, rows: Array, genes: pd.Index, adata: AnnData) -> Matrix:
    """Lay the values of some samples, and of the genes of ``raw``, over the AnnData's own. The rest is NaN."""
    if len(rows) < adata.n_obs:
        position = np.full(adata.n_obs, len(rows))
        position[rows] = np.arange(len(rows))
        values = np.concatenate([values, values[:1] * np.nan])[position]
    if not genes.equals(adata.var_names):
        lone = np.flatnonzero(~genes.duplicated(keep=False))
        position = np.append(lone, len(genes))[genes[lone].get_indexer(adata.var_names)]
        values = np.concatenate([values, values[:, :1] * np.nan], axis=1)[:, position]
    return values
