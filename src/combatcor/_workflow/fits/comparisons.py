"""The last steps of our own methods: from a test that pooled the variance to the one that is reported."""

from __future__ import annotations

import numpy as np

from ..._core.arrays import Array
from ..._core.counts.two_counts import TwoCounts, count_outcome
from ..._core.mixed.clusters import Clusters
from ..._core.models.inference import Outcome
from ..._core.models.sandwich import Spread, corrected
from ..._matrix.genewise import fit_genes
from ..study import Study


def by_subjects(
    study: Study, clusters: Clusters, scale: Array | None, ratios: Array
) -> tuple[list[Spread], list[TwoCounts | None]]:
    """Give what the subjects say about each comparison, at the genes' (groupings, G) variance ``ratios``."""
    noise = None if study.counts is None else study.counts.fit.noise
    return fit_genes(study.working, clusters.compare, clusters.step, scale, [np.nan_to_num(ratios), noise])


def finished(study: Study, outcome: Outcome, spread: Spread, counts: TwoCounts | None) -> Outcome:
    if not study.equal_var:
        outcome = corrected(outcome, spread.on_df(study.kept_df(spread.df.sum(axis=0))), study.positions)
    return outcome if counts is None else count_outcome(outcome, counts)
