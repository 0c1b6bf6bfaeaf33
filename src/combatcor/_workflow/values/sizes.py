"""Library sizes, and the levels of intensities, at which the bulk of the genes has no tested effect."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._core.arrays import Array
from ..._core.counts.lognormal import LN2, CountBlock
from ..._core.counts.tmm import tmm_factors
from ..._core.models.bulk import Bulk, find_bulk
from ..._core.models.regression import without_gaps
from ..._messages import DataError, listing, option, warn
from ..fits.hidden import allowed_by_controls
from ..study import Study
from .counts import ROUGH_SIZING, SIZING, first_model, gene_rates
from .prepare import Libraries

_ROUNDS = 3


def by_controls(libraries: Libraries, controls: Array, samples: pd.Index) -> Libraries:
    """Normalise by TMM on the controls alone: on all genes, it assumes that most do not change."""
    counts = libraries.counts[:, controls[libraries.kept]]
    allowed_by_controls(1, counts.shape[1], fixed=True)
    totals = counts.sum(axis=1)
    if not totals.all():
        raise DataError(f"{listing(samples[totals == 0])} have no counts of {option('controls')}. Name more controls.")
    sizes = totals * tmm_factors(counts)
    return replace(libraries, sizes=sizes * np.exp(np.mean(np.log(libraries.sizes / sizes))))


def library_sizes(
    study: Study, counts: Array, sizes: Array, weights: Array | None, controls: Array | None
) -> tuple[Array, Array, Bulk]:
    """Improve on first sizes, and keep their geometric mean. Give each gene's biological variance too."""
    whole, tested = first_model(study, counts, sizes, weights), study.absorbed.contrast(study.tested_terms)
    rates, log_sizes, trend = gene_rates(whole), whole.log_sizes, None

    def pilot_of(genes: Array) -> CountBlock:
        pilot = replace(whole.take(slice(None), genes), log_sizes=log_sizes)
        return pilot if trend is None else replace(pilot, variance=trend.at(pilot.abundance))

    for bounds in [ROUGH_SIZING] * (_ROUNDS - 1) + [SIZING]:
        pilot = chosen = pilot_of(bounds.genes(rates, len(counts)))
        if controls is not None:
            chosen = pilot_of(bounds.genes(np.where(controls, rates, np.nan), len(counts)))
        # In a shallow group, padding raises every weak gene, and the fit's weights favour those that rose by chance.
        unpadded = np.nan_to_num(chosen.fit.values) * LN2 - chosen.fit.noise.padding
        bulk = find_bulk(whole.regression, unpadded, chosen.weights_at_one_rate(), tested)
        trend, log_sizes = pilot.trend(), log_sizes + bulk.shifts[:, None]
    assert trend is not None
    return sizes * np.exp(log_sizes - whole.log_sizes)[:, 0], trend.at(whole.abundance), bulk


def levelled(study: Study, controls: Array | None) -> tuple[Study, Bulk]:
    """Shift each sample's logs, which are in memory."""
    ranking = np.where(study.varies & (True if controls is None else controls), study.plain.variance, np.nan)
    values, weights = study.excerpt(np.arange(len(study.samples)), SIZING.genes(ranking, len(study.samples)))
    regression, tested = study.absorbed.regression, study.absorbed.contrast(study.tested_terms)
    shifts = np.zeros((len(values), 1))
    for _ in range(_ROUNDS):
        bulk = find_bulk(regression, *without_gaps(values - shifts, weights), tested)
        shifts = shifts + bulk.shifts[:, None]
    return replace(study, values=replace(study.values, matrix=study.values.matrix - shifts, known_sums=[])), bulk


def tell_unclear(bulk: Bulk, controls: Array | None) -> None:
    if bulk.clear:
        return
    genes, remedy = "genes", f"Name genes that cannot change in {option('controls')}, with {option('hidden', 0)}"
    if controls is not None:
        genes, remedy = f"genes of {option('controls')}", "Check that none of them can change"
    warn(
        f"The {genes} have no clear bulk with one effect to normalise by, as when most of them change or some samples "
        "have hardly any reads. All the effects may be off by a common amount, which would make their p-values wrong. "
        f"{remedy}, or trust only the largest effects."
    )
