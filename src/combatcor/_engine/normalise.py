"""Steps 2 and 3: from the input to the response, filtered and normalised as the method wants it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.counts.lognormal import LN2, CountData, Trend, fit_counts, fit_trend, null_weights
from .._core.linear.model import zero_missing
from .._core.normalisation import MOST_JOINT_LEVELS, ModeNormalisation, normalise_by_mode
from .._core.tiles import take_genes
from .._limits import check_memory
from .._matrix.passes import check_output_fits
from .._matrix.values import Values
from .._messages import listing, option, warn
from .counts import (
    all_counted,
    check_enough_genes,
    count_logs,
    filter_counts,
    sized_by_controls,
    sized_by_factors,
    sized_by_tmm,
    voom_values,
    with_absent_genes,
)
from .hidden import allowed_by_controls
from .inputs import Input
from .methods import Method
from .model import Model
from .ordinary import fit_ordinary, ordinary_design
from .response import CountResponse, Response, log_response, no_gene_to_test
from .scales import to_logs
from .size import check_analysis_fits
from .subsample import SubsampleLimits

#: The genes on which sizes and the trend of the variance are fitted, with all the samples.
_SIZING = SubsampleLimits(values=1_000_000, fewest_genes=1_000, most_genes=4_000)
#: Fewer will do for all the rounds but the last, which only bring the sizes near.
_ROUGH_SIZING = SubsampleLimits(values=250_000, fewest_genes=200, most_genes=1_000)
_ROUNDS = 3


def filter_genes(data: Input, model: Model, method: Method, min_count: float) -> Input:
    """Drop the genes with too few counts, and give the libraries their first sizes. Other values keep all their genes.

    Refuse an analysis that could not finish.
    """
    check_output_fits(data.matrix)
    if data.of_cell_types:
        data = replace(data, libraries=all_counted(data.matrix))
    elif data.kind == "counts":
        genes, group_size = data.var.index, model.smallest_group
        libraries = filter_counts(data.matrix, model.samples, genes, data.layer, group_size, min_count, data.detection)
        if isinstance(data.size_factors, np.ndarray):
            libraries = sized_by_factors(libraries, data.size_factors)
        elif data.controls is not None and data.size_factors is None:
            allowed_by_controls(1, int(data.controls[libraries.kept].sum()), fixed=True)
            libraries = sized_by_controls(libraries, data.controls, model.samples)
        elif data.size_factors is not None or not method.models_counts:
            libraries = sized_by_tmm(libraries)
        data = replace(data, libraries=with_absent_genes(libraries, model.design.by_batch))
    check_analysis_fits(data, model, method)
    return data


def normalise(data: Input, model: Model, method: Method, start: Response | None = None) -> Response:
    """Give the response. ``start`` is that of the model without its hidden factors, whose sizes are then improved on.

    Counts and intensities are normalised by the mode of the genes' effects. A published method keeps TMM or equal
    medians, unless there are hidden factors. Size factors that the user chose always stay.
    """
    by_mode, names = method.models_counts or start is not None, data.var.index[data.tested_genes]
    if (libraries := data.libraries) is None:
        logs = start.logs.matrix if start else to_logs(data.matrix, data.kind, model.samples, names, data.layer)
        values = Values.of(logs, names, data.weights).with_replicates(model.design.by_batch)
        response = log_response(model, values, values.sums(model.design.by_batch) if method.correction else None)
        return _level_intensities(model, response, data.controls) if by_mode and data.kind == "intensity" else response

    counts = libraries.measured(model.design.by_batch.codes) if method.models_counts else libraries.counts
    sizes = libraries.sizes if start is None or start.library_sizes is None else start.library_sizes
    trend, mode = None, None
    if by_mode and not data.of_cell_types:
        check_enough_genes(len(names))
    if by_mode and data.size_factors is None:
        sizes, trend, mode = fit_library_sizes(model, counts, sizes, data.weights, data.tested_controls)
    response = response_of_counts(model, method, counts, sizes, names, data.weights, trend)
    if method.models_counts and not (response.ols.variance > 0).any():
        raise no_gene_to_test(model.feature)
    return replace(response, mode=mode)


def response_of_counts(
    model: Model,
    method: Method,
    counts: Array,
    sizes: Array,
    names: pd.Index,
    weights: Array | None,
    trend: Trend | None = None,
) -> Response:
    """Give our own methods the count model, and a published one log2 CPM, with voom's weights if it takes them.

    NaN is a count that was not measured. ``weights`` are the samples' own.
    """
    if method.models_counts:
        return count_response(model, counts, sizes, names, weights, trend)
    if method.weights != "values":
        logs = Values.of(count_logs(counts, sizes, voom=False), names, weights)
        response = log_response(model, logs, logs.sums(model.design.by_batch) if method.correction else None)
        return replace(response, library_sizes=sizes)
    absorbed = ordinary_design(model)
    logs, sums = voom_values(counts, sizes, names, absorbed.linear, weights)
    ols = fit_ordinary(model.design, absorbed, sums)
    return Response(logs=logs, ols=ols, abundance=np.zeros(len(names)), library_sizes=sizes)


def count_response(
    model: Model, counts: Array, sizes: Array, names: pd.Index, weights: Array | None, trend: Trend | None = None
) -> CountResponse:
    """Fit the count model to every gene. Without a ``trend`` of the biological variance, find that first."""
    data = CountData.of(counts, sizes, weights)
    if trend is None:
        subsample = take_genes(data, _SIZING.genes(_rates(data), len(counts)))
        trend = fit_trend(model.linear, subsample.with_trend(fit_trend(model.linear, subsample)[0]))[0]
    shown = log_response(model, Values.of(count_logs(counts, sizes, voom=True), names, weights))
    data = data.with_trend(trend)
    fit = fit_counts(model.linear, data)
    return CountResponse(
        logs=shown.logs, ols=shown.ols, abundance=data.abundance, library_sizes=sizes, data=data, fit=fit
    )


def fit_library_sizes(
    model: Model, counts: Array, sizes: Array, weights: Array | None, controls: Array | None
) -> tuple[Array, Trend, ModeNormalisation]:
    """Improve on first sizes, and keep their geometric mean. Give the trend of the biological variance too."""
    whole = CountData.of(counts, sizes, weights)
    rates, log_sizes, trend = _rates(whole), whole.log_sizes, None

    def subsample(limits: SubsampleLimits, ranking: Array) -> CountData:
        data = replace(take_genes(whole, limits.genes(ranking, len(counts))), log_sizes=log_sizes)
        return data if trend is None else data.with_trend(trend)

    for limits in [_ROUGH_SIZING] * (_ROUNDS - 1) + [_SIZING]:
        data = subsample(limits, rates)
        new_trend, fit = fit_trend(model.linear, data)
        if controls is not None:
            data = subsample(limits, np.where(controls, rates, np.nan))
            fit = fit_counts(model.linear, data)
        # In a shallow group, pseudocounts raise every weak gene, and the weights favour those that rose by chance.
        mode = _find_mode(model, fit.values * LN2 - fit.noise.pseudocount_share, null_weights(data))
        trend, log_sizes = new_trend, log_sizes + mode.shifts[:, None]
    return sizes * np.exp(log_sizes - whole.log_sizes)[:, 0], new_trend, replace(mode, controls=controls)


def _find_mode(model: Model, values: Array, weights: Array) -> ModeNormalisation:
    if model.linear.n_levels > MOST_JOINT_LEVELS and np.array_equal(model.tested_terms, model.absorbed.absorbed):
        return normalise_by_mode(model.linear, values, weights, None)
    tested = model.absorbed.contrast(np.eye(len(model.tested))[model.tested_terms])
    size = 7 * 8 * tested.size * values.shape[1]  # each gene has its own covariances of the tested effects
    check_memory(size, f"The normalisation of {len(tested):,} effects", "Test fewer groups at a time.")
    return normalise_by_mode(model.linear, values, weights, tested)


def _rates(data: CountData) -> Array:
    """Give the sum of each gene's counts over their sizes, by which a subsample's genes are spread."""
    return np.einsum("ig,i->g", data.counts, data.frequencies.max(axis=1) / np.exp(data.log_sizes[:, 0]))


def _level_intensities(model: Model, response: Response, controls: Array | None) -> Response:
    """Shift each sample's logs, which are in memory."""
    n_samples = len(model.samples)
    ranking = np.where(response.varies & (True if controls is None else controls), response.ols.variance, np.nan)
    values, weights = response.excerpt(np.arange(n_samples), _SIZING.genes(ranking, n_samples))
    shifts = np.zeros((n_samples, 1))
    for _ in range(_ROUNDS):
        mode = _find_mode(model, *zero_missing(values - shifts, weights))
        shifts = shifts + mode.shifts[:, None]
    levelled = log_response(model, replace(response.logs, matrix=response.logs.matrix - shifts))
    return replace(levelled, mode=replace(mode, controls=controls))


def warn_of_unclear_mode(model: Model, response: Response, data: Input) -> None:
    # Cell types are too few to show a peak, and have a check of their own.
    if response.mode is None or response.mode.has_clear_peak or data.of_cell_types:
        return
    genes, remedy = "genes", f"Name genes that cannot change in {option('controls')}, with {option('hidden', 0)}"
    if data.controls is not None:
        genes, remedy = f"genes of {option('controls')}", "Check that none of them can change"
    where, effects = "", "All the effects"
    if response.mode.unclear_levels and (groups := model.groups) is not None:
        codes = np.unique(groups.values[np.isin(model.linear.codes, response.mode.unclear_levels)])
        where, effects = f" in {listing(groups.levels[code] for code in codes)}", "All the effects that involve those"
    warn(
        f"The {genes} have no clear bulk with one effect to normalise by{where}, as when most of them change or some "
        f"samples have hardly any reads. {effects} may be off by a common amount, which would make their p-values "
        f"wrong. {remedy}, or trust only the largest effects."
    )
