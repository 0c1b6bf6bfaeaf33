"""Calibrated GLS, the default for independent samples. See "Estimate" in ``docs/methods.md``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.counts.likelihood import EffectiveCounts
from ..._core.inference import Estimate, count_estimate
from ..._core.mixed.sandwich import Clusters
from ..._core.on_demand import OnDemand
from ..._core.variance.moderation import moderate_robustly
from ..._core.variance.sandwich import Sandwich, adjust_by_sandwich
from ..._design.columns import Column
from ..model import Model
from ..response import CountResponse, Response
from ..subsample import draw_subsample, with_variance_factors
from .base import Fit, Method


def fit_calibrated(model: Model, response: Response, subjects: Column | None = None) -> Fit:
    """Fit independent samples. ``subjects`` that are fixed effects of the design still count as the replicates."""
    subsample = draw_subsample(model, response)
    if model.equal_var:
        factors = subsample.fit_factors(subsample.groupings(equal_var=True))
    else:
        subsample = with_variance_factors(subsample)
        factors = list(subsample.factors)
    variances, params = sample_variances(model, factors)

    statistics = response.fit_contrasts(model, 1 / variances)
    sandwiches = None
    if subjects is not None and not model.equal_var:
        scale, joint = np.ones(len(variances)), model.hypothesis.joint
        clusters = Clusters.of(*model.dense(), [subjects.values], scale, joint=joint, fixed=True)
        ratios = np.zeros((1, len(response.abundance)))
        by_subjects = response.map_genes(
            clusters.compare, ratios, response.noise, width=clusters.tile_width, scale=1 / variances
        )
        sandwiches = [sandwich for sandwich, _ in by_subjects]

    first = statistics[0]
    rss, df = first.residual_ss_and_df
    df = response.informative_df(df)
    variance = rss / df
    if model.moderate:
        variance, df = moderate_robustly(variance, df, response.abundance)

    def estimate(i: int) -> Estimate:
        contrast, n_rows = statistics[i] if i else first, len(model.contrasts[i])
        se = np.sqrt(contrast.unscaled * variance)
        known_df = np.where(np.isnan(se), np.nan, df)
        pooled = Estimate(contrast.effect, se, known_df, n_rows if model.hypothesis.joint else None)
        sandwich = contrast.sandwich if sandwiches is None else sandwiches[i]
        return finish_estimate(model, response, i, pooled, sandwich, contrast.counts)

    return Fit(OnDemand(estimate, len(statistics)), response.logs.genes, params=params, subsample=subsample)


def finish_estimate(
    model: Model,
    response: Response,
    comparison: int,
    pooled: Estimate,
    sandwich: Sandwich,
    counts: EffectiveCounts | None,
) -> Estimate:
    """Apply the sandwich ratio, and add the centre's variance. Counts get their likelihood and a least se."""
    estimate = pooled
    if not model.equal_var:
        sandwich = sandwich.on_df(response.informative_df(sandwich.df.sum(axis=0)))
        estimate = adjust_by_sandwich(pooled, sandwich, response.abundance)
    estimate = response.with_centre_variance(estimate)
    if counts is None or not isinstance(response, CountResponse):
        return estimate

    def side_reads(genes: Array, signs: Array) -> Array:
        sides, data = model.sides(comparison), response.data
        cells = np.ix_(np.flatnonzero(sides), genes)  # in a screen, few of the samples
        reads = data.counts[cells] * np.broadcast_to(data.frequencies, data.counts.shape)[cells]
        return np.sum(reads, axis=0, where=sides[cells[0]] * signs > 0)

    return count_estimate(estimate, counts, side_reads)


def sample_variances(model: Model, factors: Sequence[Array]) -> tuple[Array, dict[str, Any]]:
    """Multiply the variance factors of each sample's group and batch. Give them as they are stored, too."""
    columns = {"group_factors": None if model.equal_var else model.groups, "batch_factors": model.design.batch}
    variances, params = np.ones(len(model.samples)), {}
    for (name, column), values in zip(columns.items(), factors, strict=True):
        if column is not None:
            variances = variances * values[column.values]
            params[name] = {"column": column.name, "levels": list(column.levels), "factors": values}
    return variances, params


CALIBRATED = Method(
    "calibrated",
    "calibrated GLS",
    fit_calibrated,
    "Genes were tested by calibrated generalised least squares, a combatcor method that is not peer-reviewed.",
    weights="values",
    moderate="always",
    group_variances=True,
    models_counts=True,
    tests_sets=True,
    screens=True,
    advised=1,
    joint=True,
    step="gls_de",
)
