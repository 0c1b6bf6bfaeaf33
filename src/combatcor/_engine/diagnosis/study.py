"""The diagnosis of one study, as it is stored."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._calls import watched
from ..._core.arrays import Array
from ..._core.correction.anova import inflation_matrix
from ..._core.linear.equations import within_batches
from ..._core.linear.gls import naive_fit
from ..._core.linear.moments import design_moments
from ..._core.progress import counted
from ..._design.columns import Column, cross_table
from ..._matrix.jobs import one_blas_thread
from ..._messages import DataError
from ..._store.lineage import derived_from
from ..._store.slots import read_entry
from ..._store.studies import StoredStudy, findings_entry, in_order, read_studies, undiagnosed
from ..correction import CorrectionOptions
from ..methods import DEFAULT, Method
from ..model import Model
from ..reopen import reopen_model, reopen_response
from ..response import Response
from ..size import check_diagnosis_fits
from .advice import papers_advice, recommend
from .simulation import error_rates, simulate

_ZETAS = np.logspace(-5, -0.5, 10)
_MOST_VALUES = 4_000_000


@one_blas_thread()
def diagnose_study(
    model: Model,
    method: Method,
    response: Response,
    findings: pd.DataFrame,
    n_genes: int,
    rng: Any,
    *,
    rho: float = 0.0,
    options: CorrectionOptions | None = None,
) -> dict[str, Any]:
    """``options`` are those of a correction that the user ran as a single step."""
    n_samples, design = len(model.samples), model.design
    zeta = options.zeta if options else 1 / n_samples
    zetas = np.union1d(_ZETAS, [zeta, 1 / n_samples])
    simulation = simulate(model, method, response, n_genes, np.random.default_rng(rng), rho)
    by_method, by_zeta, warned = error_rates(simulation, options, zetas * n_samples)
    recommended, reason, trusted = recommend(by_method, method, n_genes, warned, findings)

    owner = next((c.column for c, used in zip(design.coefficients, model.tested, strict=True) if used and c.column), "")
    everyone = Column.constant(n_samples)
    table = cross_table(model.groups or design.sources.get(owner, everyone), design.batch or everyone)
    inflation, truth = _inflation(model), simulation.truth
    return {
        "design": {
            "counts": table.to_numpy(),
            "groups": list(table.index),
            "batches": list(table.columns),
            "names": [table.index.name, table.columns.name],
        },
        "inflation": inflation,
        "effective_n": n_samples / inflation.mean(),
        "mean_effect": truth.mean_effect,
        "variance_effect": truth.variance_effect,
        "methods": by_method,
        "zeta": by_zeta.assign(zeta=zetas[: len(by_zeta)])[["zeta", *by_zeta.columns]],
        "used_zeta": zeta,
        "method": method.name,
        "recommendation": recommended,
        "reason": reason,
        "trusted": trusted,
        "paper": papers_advice(inflation.max(), truth.variance_effect),
        "findings": findings_entry(findings),
    }


def _inflation(model: Model) -> Array:
    """Give the factors by which imbalance inflates a naive F of all the comparisons."""
    sums, rows = design_moments(model.design.by_batch), np.vstack(model.hypothesis.contrasts)
    independent = np.linalg.svd(rows, full_matrices=False)[2][: np.linalg.matrix_rank(rows)]
    matrix = inflation_matrix(within_batches(sums), naive_fit(sums, model.design.n_nuisance), independent)
    return np.sort(np.linalg.eigvals(matrix[..., 0]).real)[::-1].copy()


@watched("Diagnosing")
def diagnose_stored(stored: StoredStudy, n_genes: int, rng: Any) -> dict[str, Any]:
    (model, method), rho = reopen_model(stored.record), float(np.nan_to_num(stored.record.params.get("rho") or 0))
    if stored.params["values"] == "counts":
        check_diagnosis_fits(model, n_genes)
    response = _response_to_diagnose(stored, model)
    return diagnose_study(model, method, response, stored.record.findings, n_genes, rng, rho=rho)


@one_blas_thread()
def _response_to_diagnose(stored: StoredStudy, model: Model) -> Response:
    """Rebuild the response of as many genes as a diagnosis needs."""
    record = stored.record
    if (stored.rows < 0).any():
        raise DataError("The diagnosis needs all the samples of the test, and this is a subset. Run the test again.")
    genes = np.flatnonzero((stored.columns >= 0) & ~np.isnan(record.means))
    if not len(genes):
        raise DataError("None of the genes that were tested is in this AnnData. Run the test again.")
    genes = genes[np.argsort(record.means[genes], kind="stable")]
    genes = genes[:: -(-len(genes) // int(np.clip(_MOST_VALUES // len(stored.rows), 50, 5_000)))]
    # The simulation draws counts, whether or not the method that was run models them.
    return reopen_response(stored, model, DEFAULT, genes, complete_counts=True)[0]


@watched("Diagnosing")
def diagnoses_of(adata: AnnData, key: str) -> dict[str, Mapping[str, Any] | str]:
    """Give a result's diagnosis by cell type, or under "": a stored one, a new one, or why there is none."""
    if names := derived_from(adata, key, "diagnosis"):
        entry = read_entry(adata, names[-1], "diagnosis")
        parts = in_order(entry["cell_types"]) if "cell_types" in entry else [entry]
        return {str(part.get("cell_type", "")): part for part in parts} | undiagnosed(entry)
    studies, diagnoses = read_studies(adata, key), dict[str, Mapping[str, Any] | str]()
    for stored in counted(studies, "Diagnosing"):
        try:
            diagnoses[stored.record.cell_type] = diagnose_stored(stored, quick_size(stored, len(studies)), 0)
        except ValueError as error:
            diagnoses[stored.record.cell_type] = f"There is no diagnosis. {error}"
    return diagnoses


def quick_size(stored: StoredStudy, n_studies: int) -> int:
    """Give a number of genes to simulate that keeps a report quick."""
    work = len(stored.rows) * n_studies * (4 ** len(stored.record.subjects))
    return int(np.clip(300_000 // work, 1_000, 10_000))
