"""A study's counts, as its method takes them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..._core.counts.lognormal import FIRST_VARIANCE, CountBlock, abundance, as_frequencies
from ..._matrix.values import Values
from ..pilot import Bounds
from ..study import Study
from . import prepare

#: The genes on which library sizes and the trend of the variance are fitted. All samples are needed.
SIZING = Bounds(values=1_000_000, fewest_genes=200, most_genes=4_000)
#: Fewer will do for all the rounds but the last, which only bring it near.
ROUGH_SIZING = Bounds(values=250_000, fewest_genes=200, most_genes=1_000)


def with_counts(
    study: Study, counts: Array, sizes: Array, names: pd.Index, weights: Array | None, variance: Array | None = None
) -> Study:
    """Give a published method log2 CPM, with voom's weights if it takes them, and our own methods the count model.

    ``weights`` are the samples' own.
    """
    if study.method.models_counts:
        return with_count_model(study, counts, sizes, names, weights, variance)
    values = prepare.count_values(counts, sizes, names, study.compact.layout, voom=study.method.weights == "values")
    if weights is not None:
        values = replace(values, weights=weights if values.weights is None else values.weights * weights[:, None])
    return replace(study, values=values, counts=None)


def with_count_model(
    study: Study, counts: Array, sizes: Array, names: pd.Index, weights: Array | None, variance: Array | None = None
) -> Study:
    """Fit the genes' biological ``variance``, unless it is given."""
    block = first_model(study, counts, sizes, weights)
    if variance is None:
        pilot = block.take(slice(None), SIZING.genes(gene_rates(block), len(counts)))
        pilot = replace(pilot, variance=pilot.trend().at(pilot.abundance))
        variance = pilot.trend().at(block.abundance)
    values = Values.of(prepare.count_logs(counts, sizes, voom=True), names, weights)
    return replace(study, values=values, counts=replace(block, variance=variance))


def first_model(study: Study, counts: Array, sizes: Array, weights: Array | None) -> CountBlock:
    """Give the count model before its variances are known."""
    log_sizes, frequencies = np.log(sizes)[:, None], as_frequencies(weights, len(counts))
    of_genes = np.full(counts.shape[1], FIRST_VARIANCE), abundance(counts, frequencies)
    return CountBlock(study.absorbed.regression, counts, log_sizes - log_sizes.mean(), frequencies, *of_genes)


def gene_rates(block: CountBlock) -> Array:
    """Give the sum of each gene's counts over their sizes, by which a pilot's genes are spread."""
    counts, factors = block.counts, block.sample_weights / np.exp(block.log_sizes)
    rates = np.einsum("ig,i->g", counts, factors[:, 0])
    with_gaps = np.isnan(rates)
    rates[with_gaps] = np.nansum(counts[:, with_gaps] * factors, axis=0)
    return rates
