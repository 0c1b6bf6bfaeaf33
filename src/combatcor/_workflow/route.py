"""The one route from values to a table: model, logs, correction, test, adjusted values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.counts.rows import map_rows
from .._design.absorb import Compact
from .._matrix.access import Matrix
from .._matrix.passes import adjusted_matrix, check_output_fits, read_fingerprints
from .._matrix.tiles import one_blas_thread
from .._matrix.values import Values
from .._messages import option, warn
from .._methods import DEFAULT, Method
from .._store.results import check_table_fits, count_untested, result_table
from .._store.studies import StudyRecord, shown_scale
from .checks.findings import as_table, cell_numbers, examine, sample_variances, tell_warnings, unlike_depth
from .fits.correction import correct, default_recipe, layout_for, removal, study_adjustment
from .fits.hidden import compare_calls, with_hidden
from .inputs import Input
from .model import Plan, plan_model
from .request import Request, equal_variances, moderates
from .sides import side_means
from .study import Fitted, Study, caveats_of, fit_plain, fit_study
from .values import prepare
from .values.scaled import Scaled, open_values


@dataclass(frozen=True)
class Result:
    table: pd.DataFrame
    adjusted: Matrix  # the input's samples and all its genes
    record: StudyRecord
    params: Mapping[str, Any]
    sigma: Array | None


@one_blas_thread()
def analyse(data: Input, request: Request, plan: Plan | None = None) -> Result:
    method = request.choose_method()
    plan = plan or plan_model(data.sheet, request, method)
    check_output_fits(data.matrix)
    scaled, steps = open_study(data, request, method, plan), dict[str, Any]()
    check_table_fits(
        len(plan.hypothesis.comparisons), len(scaled.study.values.names), counts=scaled.study.counts is not None
    )
    without_factors = scaled.study
    if (wanted := request.hidden_factors) is not None:
        study, steps = with_hidden(scaled.study, wanted, scaled.controls)
        scaled = scaled.by_bulk(study) if steps["n_hidden"] else scaled
    scaled.tell_doubts()
    study, libraries, kept = _corrected(scaled.study), scaled.libraries, scaled.kept
    fitted, params = _fit(study, data.log2_factor, study.values.genes)
    if steps.get("n_hidden"):
        steps |= compare_calls(fitted, _corrected(without_factors))
    if study.corrected is not None:
        steps["mean_only"] = study.corrected.recipe.combat is not None and study.corrected.recipe.combat.mean_only
    if libraries is not None:
        steps["unlike_depth"] = method.models_counts and unlike_depth(study, libraries.totals) is not None
    if plan.knots is not None:
        steps["knots"] = plan.knots
    params |= steps | scaled.params

    adjustment = study_adjustment(study)
    adjusted = adjusted_matrix(study.values.matrix, layout_for(study.design, adjustment), adjustment)
    findings = examine(study, data.sheet.obs, libraries, params)
    tell_warnings(findings)
    weights = data.weights if data.weights is not None and len(data.weights.shape) == 1 else None
    columns = {"variance": sample_variances(study), "n_cells": cell_numbers(data.sheet.obs), "weight": weights}
    quality = pd.DataFrame({name: values for name, values in columns.items() if values is not None})
    if libraries is not None:
        adjusted = _with_filtered_genes(adjusted, study, libraries, data.var.index)
        quality = quality.assign(library_size=libraries.totals, effective_size=libraries.sizes)
    shown = shown_scale(adjusted, data.kind, data.log2_factor)
    sides = side_means(study.design, study.hypothesis, shown, data.var.index, kept)
    table = _tabulate(study, fitted, data.log2_factor, None if data.symbols is None else data.symbols[kept], sides)
    record = StudyRecord(
        samples=study.samples,
        sample_positions=data.rows,
        genes=study.values.names,
        gene_positions=np.flatnonzero(kept),
        design=study.design,
        hypothesis=study.hypothesis,
        subjects=study.subjects,
        adjustment=adjustment,
        means=study.plain.means,
        quality=quality,
        findings=as_table(findings),
        params=params,
        weight_sums=np.empty(0) if data.weights is None or weights is not None else read_fingerprints(data.weights),
    )
    params = {**params, "values": data.kind}
    return Result(table, shown, record, params, fitted.sigma)


def open_study(data: Input, request: Request, method: Method, plan: Plan) -> Scaled:
    study = Study(
        plan.design,
        plan.hypothesis,
        Values.of(data.matrix, data.var.index),
        method,
        data.sheet.obs_names,
        moderate=moderates(method, request.moderate, counts=data.kind == "counts"),
        equal_var=equal_variances(method, request.equal_var, request.moderate),
        subjects=plan.subjects,
        threshold=float(request.min_lfc) / data.log2_factor,
    )
    return open_values(study, data, request.min_count)


def _corrected(study: Study) -> Study:
    if not study.method.correction:
        return study
    return replace(study, corrected=correct(study, default_recipe(study.design, study.method.correction)))


def run_test(study: Study, log2_factor: float, wanted: Array) -> tuple[Fitted, pd.DataFrame, dict[str, Any]]:
    """Fit the study for a single step, whose table is brief. ``wanted`` masks the genes that were asked for."""
    fitted, params = _fit(study, log2_factor, wanted)
    return fitted, _tabulate(study, fitted, log2_factor), params


def _fit(study: Study, log2_factor: float, wanted: Array) -> tuple[Fitted, dict[str, Any]]:
    """Fit the study, and warn about what the user should know. Give the ``params`` too."""
    _ = study.plain  # this first pass refuses infinite values
    fitted, names, hypothesis = fit_study(study), study.values.names, study.hypothesis
    if reasons := caveats_of(study):
        warn(
            f"{study.method.title} is anti-conservative on designs like this, and may give too many false positives: "
            f"{'; '.join(reasons)}. Use {option('method', DEFAULT.name)}."
        )
    n_nuisance = study.design.n_nuisance
    params = {
        "reference": hypothesis.reference,
        "method": study.method.name,
        "moderate": study.moderate,
        "equal_var": study.equal_var,
        "joint": hypothesis.joint,
        "slope": study.is_slope,
        "df_numerator": fitted.outcomes[0].df_numerator,
        "coefficients": [coefficient.name for coefficient in study.design.coefficients[n_nuisance:]],
        "contrast": np.vstack(hypothesis.contrasts)[:, n_nuisance:],
        "log2_factor": log2_factor,
        "n_untested": count_untested(fitted.outcomes, names, wanted, fitted.genes),
        **fitted.params,
    }
    return fitted, params


def _tabulate(
    study: Study, fitted: Fitted, log2_factor: float, symbols: Array | None = None, sides: Array | None = None
) -> pd.DataFrame:
    names = study.values.names
    means = np.full(len(names), np.nan) if study.values.genes.all() else study.values.all_means(study.design.layout)
    means[study.values.genes] = study.plain.means
    if fitted.means is not None:
        means[fitted.genes] = fitted.means
    labels = {} if symbols is None else {"symbol": symbols}
    return result_table(
        study.hypothesis, fitted.outcomes, names, fitted.genes, means, log2_factor, labels, fitted.columns, sides
    )


def _with_filtered_genes(adjusted: Array, study: Study, libraries: prepare.Libraries, names: pd.Index) -> Array:
    """Add the genes that were not tested, so that the layer has no gaps."""
    if libraries.kept.all():
        return adjusted
    logs = prepare.count_logs(libraries.dropped, libraries.sizes, voom=study.method.weights == "values")
    adjustment = removal(fit_plain(Values.of(logs, names[~libraries.kept]), study.design, Compact.none(study.design)))
    others = adjusted_matrix(logs, layout_for(study.design, adjustment), adjustment)
    order, whole = np.argsort(np.argsort(~libraries.kept, kind="stable")), np.empty((len(adjusted), len(names)))
    map_rows(lambda rows: np.hstack([adjusted[rows], others[rows]]).take(order, axis=1, out=whole[rows]), whole)
    return whole
