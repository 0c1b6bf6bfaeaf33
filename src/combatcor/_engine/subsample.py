"""A small dense subsample of a study. What all genes share is estimated on it, sample by sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.linear.model import LinearModel, zero_missing
from .._core.variance.factors import Grouping, fit_variance_factors
from .._design.columns import Column
from .model import Model
from .response import Response

#: The prior df with which a variance factor is pulled to 1.
GROUP_DF, BATCH_DF = 2, 4


@dataclass(frozen=True)
class SubsampleLimits:
    """The size of a subsample: its values, and within that its genes and samples."""

    values: int = 200_000
    fewest_genes: int = 150
    most_genes: int = 2_000
    most_samples: int = 2_000

    def genes(self, ranking: Array, cost: float) -> Array:
        """Take genes evenly along a ranking, so that neither their order nor their names matter. NaN is left out."""
        ranked = np.argsort(ranking)[: np.count_nonzero(~np.isnan(ranking))]
        n_genes = min(int(np.clip(self.values // cost, self.fewest_genes, self.most_genes)), len(ranked))
        return ranked[((np.arange(n_genes) + 0.5) * len(ranked) / max(n_genes, 1)).astype(np.intp)]

    def samples(self, names: pd.Index, strata: Array) -> Array:
        """Take a share of each stratum, and at least four. The choice goes by name, and so not by order."""
        if len(names) <= self.most_samples:
            return np.arange(len(names))
        order = np.lexsort((pd.util.hash_array(names.to_numpy(dtype=object), categorize=False), strata))
        sizes = np.bincount(strata)
        rank = np.arange(len(names)) - (np.cumsum(sizes) - sizes)[strata[order]]
        return np.sort(order[rank < np.maximum(sizes * self.most_samples / len(names), 4)[strata[order]]])


@dataclass(frozen=True)
class Subsample:
    rows: Array  # positions among the study's samples
    genes: Array  # and among its genes, by rising variance
    values: Array  # NaN where missing
    weights: Array | None
    linear: LinearModel
    groups: Column
    batches: Column
    #: The variance factors of the groups and of the batches, once :func:`with_variance_factors` has fitted them.
    factors: Sequence[Array] = ()

    def groupings(self, *, equal_var: bool = False) -> list[Grouping]:
        groups = Column.constant(len(self.rows)) if equal_var else self.groups
        return [
            Grouping(groups.values, len(groups.levels), GROUP_DF),
            Grouping(self.batches.values, len(self.batches.levels), BATCH_DF),
        ]

    def fit_factors(self, groupings: Sequence[Grouping]) -> list[Array]:
        """Fit variance factors, with the samples taken as independent."""
        return fit_variance_factors(self.linear, *zero_missing(self.values, self.weights), groupings).of_samples

    def precision(self) -> Array:
        """Give each sample's weight by the variance factors of its group and its batch."""
        of_groups, of_batches = self.factors
        return 1 / (of_groups[self.groups.values] * of_batches[self.batches.values])


def draw_subsample(model: Model, response: Response, limits: SubsampleLimits | None = None) -> Subsample:
    limits, everyone = limits or SubsampleLimits(), Column.constant(len(model.samples))
    groups, batches = model.groups or everyone, model.design.batch or everyone
    rows = limits.samples(model.samples, batches.values * len(groups.levels) + groups.values)
    cost = len(rows) * max(model.linear.columns.shape[1] / 4, 1)
    genes = limits.genes(np.where(response.varies, response.ols.variance, np.nan), cost)
    return Subsample(
        rows, genes, *response.excerpt(rows, genes), model.linear.take(rows), groups.take(rows), batches.take(rows)
    )


def with_variance_factors(subsample: Subsample) -> Subsample:
    return subsample if subsample.factors else replace(subsample, factors=subsample.fit_factors(subsample.groupings()))


def order_by_name(samples: pd.Index, values: Array) -> Array:
    """Order the samples so that random draws fall on the same ones, however they were listed."""
    return np.lexsort((np.nansum(values, axis=1).round(6), samples.to_numpy(dtype=str)))
