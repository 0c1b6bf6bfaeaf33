"""The mixed model's shared variance factors. They follow calibrated GLS, with the subjects as a second kind of unit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Array, join, slices
from ..models.factors import ROUNDS, Factors, Labels, average_gene, moved_factors, unit_factors, whole_factors
from ..models.regression import Regression, at_mean_weight
from ..parallel import thread_map
from .subjects import Stratum, SubjectFit, genes_at_once


def fit_factors(
    regression: Regression, values: Array, weights: Array, samples: Sequence[Labels], subjects: Sequence[Labels]
) -> Factors:
    """Fit the factors, and one ratio for all genes, to an (n, G) block. The regression's levels are the subjects."""
    weights = at_mean_weight(weights)
    n_samples, n_genes = values.shape
    parts = [slice(None)] if weights.shape[1] == 1 else list(slices(n_genes, genes_at_once(regression)))
    found = Factors(unit_factors(samples), unit_factors(subjects), ratio=1.0)
    for _ in range(ROUNDS):
        scaled = weights / whole_factors(samples, found.samples, n_samples)[:, None]
        ratios = found.ratio * whole_factors(subjects, found.subjects, regression.n_levels)[:, None]
        units = join(thread_map(partial(_predicted, regression, values, scaled, ratios), parts))
        within, between = average_gene([(unit.squares, unit.df) for unit in units])
        found = Factors(
            moved_factors(samples, found.samples, within),
            moved_factors(subjects, found.subjects, replace(between, squares=between.squares / between.mean_square)),
            found.ratio * between.mean_square / within.mean_square,
        )
    return found


def _predicted(regression: Regression, values: Array, weights: Array, ratios: Array, genes: slice) -> list[Stratum]:
    """Give the samples' residuals, and the subjects' predicted effects."""
    fit = SubjectFit.of(regression, values[:, genes], np.ascontiguousarray(weights[:, genes]), ratios)
    between = fit.between()
    return [fit.of_samples(fit.own), Stratum(fit.own * between.squares, fit.own * between.df)]
