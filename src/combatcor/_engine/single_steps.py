"""The single steps, such as ``tl.gls_de``: a test of a recorded correction, or of a plain layer with covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._core.linear.equations import fit_design
from .._core.linear.moments import Moments
from .._core.tiles import take_genes
from .._design import checks
from .._design.columns import Column, read_column
from .._design.design import Design, build_design
from .._design.formula import Covariates, plain_term
from .._matrix.access import Matrix, describe, get_matrix
from .._matrix.passes import read_moments
from .._matrix.values import AppliedCorrection, Values
from .._messages import warn
from .._store import inspection
from .._store.integrity import storage_precision
from .._store.record import Record, load_record
from .._store.slots import keys_of
from .checks.findings import quick_group_variance, warn_of_findings
from .correction import Correction, CorrectionOptions
from .methods import Fit, Method
from .model import Model
from .record import describe_fit
from .response import Response, log_response
from .table import result_table
from .testing import run_tests


@dataclass(frozen=True)
class Source:
    adata: AnnData
    layer: str | None
    design: Design
    log2_factor: float
    #: False for genes that a correction passed through; None if the values are unadjusted.
    adjusted: Array | None = None
    record: Record | None = None

    def read(
        self, model: Model, genes: Array, weights: Matrix | None, *, corrected: bool = False
    ) -> tuple[Response, Array | None]:
        """Give the response of the masked genes, before any correction; and the means of all, if that leaves some out.

        A recorded layer that has changed is refused. ``corrected`` is for a method that follows the correction.
        """
        record, design = self.record, self.design
        logs = Values(get_matrix(self.adata, self.layer), self.adata.var_names, genes, weights)
        if record is None and genes.all():
            return log_response(model, logs), None
        stored = restored = read_moments(logs.matrix, design.by_batch, genes, logs.names)
        correction = None
        if record is not None:
            correction = self.correction(stored, genes & record.adjusted) if corrected else None
            record.verify(logs.matrix, stored, genes)
            precision = max(record.checksums.precision, storage_precision(logs.matrix))
            logs = replace(logs, applied=AppliedCorrection(record.adjustment, record.design.by_batch, precision))
            restored = stored if genes.all() else record.adjustment.restore_sums(stored, 0)
        response = replace(log_response(model, logs, logs.restored(take_genes(stored, genes))), correction=correction)
        return response, None if genes.all() else restored.gene_means()

    def correction(self, stored: Moments, genes: Array) -> Correction:
        """Give the recorded correction of the masked genes, from the sums of its layer."""
        record = self.record
        assert record is not None
        n_preserved = len(record.design.coefficients) - record.design.n_nuisance
        options = CorrectionOptions(record.combat, record.params["zeta"], record.n_fitted, n_preserved)
        return Correction(
            options, genes, take_genes(stored, genes), record.sigma_core, record.checksums.per_gene[0, record.adjusted]
        )

    def warn_about_baseline(self, groupby: str | None) -> None:
        """For a test without a ``reference``. A baseline that was chosen for the correction needs no warning."""
        column: Column | None = self.design.sources.get(groupby or "")
        if column is not None and column.levels and groupby in self.adata.obs.columns:
            first = read_column(self.adata, column.name, categorical=True).levels[0]
            if first == column.levels[0]:
                checks.warn_unusual_baseline(column, first)


def run_single_step(
    source: Source, model: Model, method: Method, genes: Array, wanted: Array, weights: Matrix | None
) -> tuple[Fit, pd.DataFrame, dict[str, Any]]:
    """Test the masked ``genes``, of those that were ``wanted``. Give the fit, its brief table, and its ``params``."""
    response, other_means = source.read(model, genes, weights, corrected=method.correction is not None)
    fit = method.fit(model, response)
    tests = run_tests(fit, log2_factor=source.log2_factor)
    params = describe_fit(model, method, response, fit, tests, source.log2_factor, wanted)
    table = result_table(model, response, fit, tests, other_means=other_means)
    if not method.group_variances and model.precision is None:
        warn_of_findings(quick_group_variance(model, method, response))
    return fit, table, params


def recorded_source(adata: AnnData, key: str, groupby: str | None, *, must_be_preserved: bool = False) -> Source:
    record = load_record(adata, key)
    record.require_testable()
    design = record.design
    if groupby is not None and not design.main_effect(groupby):
        column = read_column(adata, groupby)
        message = (
            f"{groupby!r} was not preserved by the correction, which may have removed a part of its effect. "
            f"Rerun `pp.{record.params['function']}` with it in `covariates`."
        )
        if must_be_preserved:
            raise ValueError(message)
        design = design.with_terms([plain_term(column)])
        if not fit_design(design.by_batch).kept[design.main_effect(groupby)].all():
            raise ValueError(f"{message} As it stands, it is confounded with the batch or with the covariates.")
        warn(message)
    if record.looks_like_cells:
        inspection.warn_about_cells()
    return Source(adata, key, design, record.log2_factor, record.adjusted, record)


def plain_source(
    adata: AnnData, layer: str | None, covariates: Covariates, groupby: str | None, *, sigma_key: str | None
) -> Source:
    matrix = get_matrix(adata, layer)
    design = build_design(adata, covariates, tested=groupby)
    source = Source(adata, layer, design, inspection.log2_factor(adata, layer))
    if inspection.inspect_values(adata, matrix, layer):
        inspection.warn_about_cells()
    key = inspection.earlier_adjustment(adata, matrix, layer)
    if key is None:
        if sigma_key is not None:
            _warn_if_batch_is_ignored(adata, design, layer)
        return source
    if sigma_key != key:
        inspection.warn_adjusted(
            layer,
            key,
            "This test ignores the covariance that the correction left between samples, so its p-values will "
            "be wrong. Test the unadjusted values, with the batch in `covariates`.",
        )
    if key not in keys_of(adata, "correction"):
        return source
    return replace(
        source, adjusted=inspection.adjusted_genes(adata, key), log2_factor=inspection.log2_factor(adata, key)
    )


def _warn_if_batch_is_ignored(adata: AnnData, design: Design, layer: str | None) -> None:
    for key in keys_of(adata, "correction"):
        if (batch := adata.uns[key]["batch"]) and batch not in design.sources:
            warn(
                f"With `sigma_key`, this tests the unadjusted {describe(layer)}, and the model lacks the batch "
                f"{batch!r}, whose effects can pass for group effects. Add it to `covariates`, or pass `layer={key!r}`."
            )
            return
