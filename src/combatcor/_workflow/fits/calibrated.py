"""The fit of calibrated GLS."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._core.arrays import Array
from ..._core.counts.comparisons import compare_counts
from ..._core.counts.two_counts import TwoCounts
from ..._core.mixed.clusters import Clusters
from ..._core.models.calibrated import moderated_test
from ..._core.models.evidence import Evidence
from ..._design.columns import Column
from ..._matrix.comparisons import read_evidence
from ..._matrix.genewise import fit_genes
from ..study import Fitted, Study
from . import variances
from .comparisons import by_subjects, finished


def fit(study: Study, subjects: Column | None = None) -> Fitted:
    """Fit independent samples. ``subjects`` that the design tells apart are still the unit of evidence."""
    shared, outcomes = variances.of_samples(study), []
    scale, spreads = 1 / shared.samples, None
    if subjects is not None and not study.equal_var:
        clusters = Clusters(*study.full_matrix, [subjects.values], np.ones(len(scale)), study.hypothesis.joint)
        spreads = by_subjects(study, clusters.absorbing(), scale, np.zeros((1, len(study.positions))))[0]
    for i, (evidence, counts) in enumerate(_evidence(study, scale)):
        df, q = study.kept_df(evidence.df), len(study.hypothesis.contrasts[i])
        pooled = replace(evidence, variance=evidence.variance * evidence.df / df, df=df)
        outcome = moderated_test(pooled, q, study.positions, moderate=study.moderate, joint=study.hypothesis.joint)
        outcomes.append(finished(study, outcome, evidence.spread if spreads is None else spreads[i], counts))
    return Fitted(outcomes, study.values.genes, params=shared.params)


def _evidence(study: Study, scale: Array) -> Iterator[tuple[Evidence, TwoCounts | None]]:
    """Yield what the samples say about each comparison. Each is then freed: there may be many."""
    regression = study.absorbed.regression
    contrasts = [study.absorbed.contrast(rows) for rows in study.hypothesis.contrasts]
    counts: list[TwoCounts] = []
    if study.counts is None:
        found = read_evidence(study.values, regression, scale, contrasts, study.varies, study.plain.complete)
    else:
        compare = partial(compare_counts, regression, contrasts, joint=study.hypothesis.joint)
        found, counts = fit_genes(study.working, compare, study.counts.step, scale, [study.counts.fit.noise])
    while found:
        yield found.pop(0), counts.pop(0) if counts else None
