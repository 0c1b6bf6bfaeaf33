"""What is recorded of an analysis, beside its table, so that plots and the report need nothing but the result."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.correction.adjustment import Adjustment
from .._matrix.passes import read_fingerprints
from .._messages import Notice, listing, option, warn
from .._store.studies import StudyRecord
from .checks.depth import cell_numbers, unlike_depth
from .checks.findings import findings_table
from .checks.study import Finding, Study
from .inputs import Input
from .methods import DEFAULT, Fit, Method
from .model import Model
from .response import Response, no_gene_to_test
from .testing import Tests


def describe_fit(
    model: Model,
    method: Method,
    response: Response,
    fit: Fit,
    tests: Tests,
    log2_factor: float,
    wanted: Array | None = None,
) -> dict[str, Any]:
    """Give the ``params`` to store, and warn of what the fit lacks. ``wanted`` masks the genes that were asked for."""
    if method.caveats and (reasons := method.caveats(model, response)):
        warn(
            f"{method.title} is anti-conservative on designs like this, and may give too many false positives: "
            f"{'; '.join(reasons)}. Use {option('method', DEFAULT.name)}."
        )
    design, hypothesis = model.design, model.hypothesis
    n_untested = _count_untested(
        tests, response.logs.names, response.logs.genes if wanted is None else wanted, fit.genes, model.feature
    )
    return {
        "reference": hypothesis.reference,
        "method": method.name,
        "moderate": model.moderate,
        "equal_var": model.equal_var,
        "joint": hypothesis.joint,
        "slope": model.is_slope,
        "df_numerator": tests.df_numerator,
        "coefficients": [coefficient.name for coefficient in design.coefficients[design.n_nuisance :]],
        "contrast": np.vstack(hypothesis.contrasts)[:, design.n_nuisance :],
        "log2_factor": log2_factor,
        "n_untested": n_untested,
        **fit.params,
    }


def _count_untested(tests: Tests, names: pd.Index, wanted: Array, genes: Array, feature: str) -> int:
    """Warn about wanted genes that got no p-value in some test; refuse if none got any."""
    n_lacking = np.bincount(tests.order[np.isnan(tests.columns["pvals"])], minlength=len(genes))
    if (n_lacking == len(tests.order)).all():
        raise no_gene_to_test(feature)
    untested = wanted & (n_lacking > 0)
    if count := int(untested.sum()):
        passed = int((wanted & ~genes).sum())
        where = " in one comparison or more" * bool((n_lacking[untested] < len(tests.order)).any())
        text = (
            f"{count:,} of {wanted.sum():,} {feature}s were not tested{where}, and are NaN "
            f"({listing(names[untested], 3)}): "
            + (f"{passed:,} passed through by the correction, " if passed else "")
            + f"{count - passed:,} constant or with too few values."
            + (f" {option('method', DEFAULT.name)} tests genes that a correction passes through." if passed else "")
        )
        warn(Notice(text))
    return count


def study_record(
    data: Input, study: Study, adjustment: Adjustment, findings: list[Finding], params: dict[str, Any]
) -> StudyRecord:
    model, response = study.model, study.response
    layer = data.weights if data.weights is not None and len(data.weights.shape) == 2 else None
    quality = {
        "variance": study.sample_variances,
        "n_cells": cell_numbers(data.sheet.obs),
        "weight": data.weights if layer is None else None,
        "library_size": data.libraries and data.libraries.totals,
        "effective_size": response.library_sizes,
    }
    return StudyRecord(
        samples=model.samples,
        sample_positions=data.rows,
        genes=response.logs.names,
        gene_positions=np.flatnonzero(data.tested_genes),
        design=model.design,
        hypothesis=model.hypothesis,
        subjects=model.subjects,
        adjustment=adjustment,
        means=response.ols.means,
        quality=pd.DataFrame({name: values for name, values in quality.items() if values is not None}),
        findings=findings_table(findings),
        params=params | _describe_response(data, study),
        weight_sums=np.empty(0) if layer is None else read_fingerprints(layer),
    )


def _describe_response(data: Input, study: Study) -> dict[str, Any]:
    params, correction, is_modelled = dict[str, Any](), study.response.correction, study.method.models_counts
    if correction is not None:
        params["mean_only"] = correction.options.combat is not None and correction.options.combat.mean_only
    if study.model.knots is not None:
        params["knots"] = study.model.knots
    if data.kind in ("counts", "intensity"):
        params["centred"] = study.response.mode is not None
    if (libraries := data.libraries) is not None:
        if isinstance(data.size_factors, np.ndarray) and study.response.library_sizes is not None:
            params["size_unit"] = float(study.response.library_sizes[0] / data.size_factors[0])
        params["count_model"] = params["likelihood_ratio"] = is_modelled
        params["unlike_depth"] = is_modelled and unlike_depth(study.model.groups, libraries.totals) is not None
        params["n_absent"] = len({gene for genes in libraries.absent.values() for gene in genes.tolist()}) * is_modelled
    return params
