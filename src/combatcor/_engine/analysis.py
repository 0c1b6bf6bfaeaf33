"""The whole analysis of one study, step by step. ``docs/methods.md`` has a section for each step.

``tl.de`` reads the AnnData into an ``Input``, calls :func:`analyse`, and writes the ``Result`` back. Nothing in between
touches the AnnData. ``tl.pseudobulk_de`` does the same for each cell type, and ``tl.abundance`` for the numbers of
cells, with cell types in place of genes.
"""

from __future__ import annotations

from dataclasses import replace

from .._calls import watched
from .._core.progress import announce
from .._matrix.jobs import one_blas_thread
from .adjusted import adjusted_values, batch_adjustment
from .build import build_model
from .checks.abundance import check_abundance
from .checks.findings import examine, warn_of_findings
from .checks.sizes import check_sizes
from .checks.study import open_study
from .correction import default_options
from .hidden import add_hidden_factors, count_calls_aside, describe_hidden, find_hidden_factors
from .inputs import Input
from .model import Model
from .normalise import filter_genes, normalise, warn_of_unclear_mode
from .outputs import Result
from .record import describe_fit, study_record
from .request import Request
from .sides import side_detection, side_means
from .table import result_table
from .testing import run_tests


@watched("Building the model")
@one_blas_thread()
def analyse(data: Input, request: Request, model: Model | None = None) -> Result:
    """Analyse a study. A cell type brings its ``model``, which must ask what the other cell types' do."""
    method, threshold = request.choose_method(), request.min_lfc / data.log2_factor

    # 1. Model: the design, the subjects and the comparisons, from the samples' labels alone.
    model = model or build_model(data, request)

    # 2. Filter: the genes with counts enough to be tested.
    announce("Filtering genes")
    data = filter_genes(data, model, method, request.min_count)

    # 3. Normalise: the response, which is values and weights. For counts they come from one fit of the count model.
    announce("Normalising")
    response = normalise(data, model, method)

    # 4. Hidden factors join the design. The sizes of the libraries, and so the response, depend on that.
    hidden, calls_without_hidden = None, None
    if request.hidden_factors is not None:
        announce("Finding hidden factors")
        hidden = find_hidden_factors(model, response, request.n_hidden, data.tested_controls)
    if hidden is not None and len(hidden.shares):
        calls_without_hidden = count_calls_aside(model, method, response, threshold)
        model = add_hidden_factors(model, hidden)
        response = normalise(data, model, method, start=response)
    warn_of_unclear_mode(model, response, data)

    # 5. Correct: only for the published methods that test values from which the batches were removed.
    if method.correction:
        announce("Removing batch effects")
        response = response.corrected(model, default_options(model.design, method.correction))

    # 6. Estimate: one fit of each gene gives every comparison an effect, its standard error and its df.
    announce("Fitting genes")
    fit = method.fit(model, response)

    # 7. Test: p-values follow from the estimates alone, as the table's intervals and shrunken effects do.
    announce("Testing")
    tests = run_tests(fit, threshold, data.log2_factor, shrink=True)
    params = describe_fit(model, method, response, fit, tests, data.log2_factor)
    if hidden is not None:
        params |= describe_hidden(hidden, tests, calls_without_hidden, with_controls=data.controls is not None)

    # 8. Check: what the samples' residuals say against the model.
    announce("Checking the model")
    study = open_study(model, method, response, fit.subsample)
    if data.of_cell_types:
        findings = check_abundance(study, data.sheet.obs, data.matrix.sum(axis=1), tests)
    else:
        findings = [*examine(study, data.sheet.obs, data.libraries, params), *check_sizes(study, data, tests)]
    warn_of_findings(findings)

    # What is left needs none of the count model's arrays, which in a screen take as much memory as the table does.
    response, fit = response.without_fit(), replace(fit, estimates=())
    study = replace(study, response=response)

    # 9. Report: the values without their batch effects, for plots; the table; and the record of what was done.
    announce("Adjusting values")
    adjustment = batch_adjustment(response)
    adjusted = adjusted_values(data, model, method, response, adjustment)
    means, detection = side_means(model, data, adjusted), side_detection(model, data)
    announce("Making the table")
    table = result_table(model, response, fit, tests, symbols=data.tested_symbols, sides=means, detection=detection)
    return Result(table, adjusted.matrix, study_record(data, study, adjustment, findings, params), fit.sigma)
