"""The slots of the single steps, which ``adjusted.h5ad`` holds beside the result. Released programs read them.

The public steps make those slots themselves, so they mean the same whatever model gave the result.
"""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import pp
from .._engine.methods import METHODS
from .._limits import MAX_COEFFICIENTS, MAX_DENSE_SAMPLES
from .._matrix.access import get_matrix
from .._messages import collected_warnings, logger
from .._store.lineage import link_to
from .._store.slots import keys_of, new_entry, store
from .._store.studies import StudyRecord, read_studies, with_tested_genes
from ._call import preserved

#: The key of the single step's correction, and of what ``combatcor apply`` writes.
CORRECTION = "combat_cor"


def correction_to_apply(fitted: AnnData) -> str:
    """Name what gave a file's adjusted values: the result of a run, whose single steps are only an extra."""
    copies = [fitted.uns[key]["copy_of"] for key in keys_of(fitted, "test") if "copy_of" in fitted.uns[key]]
    if copies and copies[0] in fitted.uns:
        return str(copies[0])
    return "de" if "de" in fitted.uns and CORRECTION not in fitted.uns else CORRECTION


def with_single_steps(adata: AnnData, key: str, args: Namespace, options: dict[str, Any]) -> AnnData:
    """Give the tested genes, with their logs, the correction, and the result under its single step's key too."""
    entry = adata.uns[key]
    params = entry["params"]
    if args.sample_key is not None:
        adata.uns["pseudobulk"] = new_entry(
            "pseudobulk", params=params, left_out=entry["left_out"], dropped_columns=entry["dropped_columns"]
        )
        return adata
    if "table_columns" in entry:  # with a copy of so long a table, the file would take twice the memory to open
        return adata
    record = read_studies(adata, key)[0].record
    links: dict[str, Any] = {"key": None, "layer": args.layer}
    known_question = isinstance(options["groupby"], str) and not params["spline"] and not params["against_rest"]
    known_question = known_question and "size_unit" not in record.params  # the single steps know only TMM
    known_question = known_question and len(record.design.coefficients) <= MAX_COEFFICIENTS
    if params["values"] in ("counts", "log") and not args.use_raw and args.mask_obs is None and known_question:
        if len(record.genes) < adata.n_vars:
            adata = with_tested_genes(adata, key)
        with collected_warnings():  # the analysis has given them
            try:
                links = _run_steps(adata, record, args, options, params)
            except ValueError as error:  # only the one call can handle some designs
                logger.info("The single steps are left out. %s", error)
    step = "pb_test" if args.subject or METHODS[params["method"]].step == "pb_test" else "gls_de"
    unused = dict.fromkeys(["sigma_key", "df", "df_method"] if step == "pb_test" else ["sigma_key"])
    copy = {name: value for name, value in adata.uns[key].items() if name != "studies"}
    adata.uns[step] = copy | {"params": {**unused, **params, **links}, "copy_of": key, "source": link_to(adata, key)}
    if step == "pb_test" and adata.n_obs <= MAX_DENSE_SAMPLES:
        adata.obsp[step] = adata.obsp[key] if key in adata.obsp else _typical_sigma(adata.n_obs, record)
    return adata


def _run_steps(
    adata: AnnData, record: StudyRecord, args: Namespace, options: dict[str, Any], params: dict[str, Any]
) -> dict[str, Any]:
    method, layer, terms = METHODS[params["method"]], args.layer, preserved(args, options)
    if params["values"] == "counts" and method.weights == "values":
        _voom(adata, layer, record)
        layer = "voom"
    if params["values"] == "counts" and (method.weights != "values" or args.subject):
        pp.log_cpm(adata, layer=args.layer)
        layer = layer if method.weights == "values" else "logcpm"
    if len(args.batch or ()) != 1 or method.subjects != "none":
        return {"key": None, "layer": layer}
    correct = pp.remove_batch_effect if method.correction == "anova" else pp.combat_cor
    reference = None if args.reference is None else {options["groupby"]: args.reference}
    correct(adata, args.batch[0], covariates=terms, reference=reference, layer=layer)
    adata.uns[CORRECTION]["log2_factor"] = params["log2_factor"]  # the single steps have no `log_base`
    return {"key": CORRECTION, "layer": CORRECTION}


def _voom(adata: AnnData, layer: str | None, record: StudyRecord) -> None:
    """Run ``pp.voom`` on the columns of the model, from which any redundant ones are already gone."""
    design, counts = record.design, AnnData(get_matrix(adata, layer), obs=adata.obs[[]])
    counts.obsm["model"], terms = design.matrix, ["model"]
    if design.batch is not None:
        counts.obs["batch"] = pd.Categorical(design.batch.values)
        terms.append("batch")
    pp.voom(counts, terms)
    layers = {name: counts.layers[name] for name in ("voom", "voom_weights")}
    store(adata, copy=False, layers=layers, obsm={"voom_library": counts.obsm["voom_library"]})


def _typical_sigma(n_obs: int, record: StudyRecord) -> np.ndarray:
    """Give the correlation between samples at the genes' mean ρ."""
    subjects = np.full(n_obs, -1) - np.arange(n_obs)
    subjects[record.sample_positions] = record.subjects[0].values
    return np.where(np.eye(n_obs, dtype=bool), 1, record.params["rho"] * (subjects[:, None] == subjects))
