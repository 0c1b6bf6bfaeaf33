"""One study: a design, its values and a method. Every test in the package is a fit of one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.correction.combat import CombatOptions
from .._core.counts.lognormal import CountBlock
from .._core.models.inference import Outcome
from .._core.models.linear import within_batches
from .._core.models.threshold import beyond
from .._core.moments import Moments
from .._design.absorb import Absorbed, Compact
from .._design.columns import Column, combinations_of
from .._design.design import Design
from .._design.hypothesis import Hypothesis
from .._matrix.values import Values
from .._methods import Method
from .pilot import Bounds, Pilot


@dataclass(frozen=True)
class Recipe:
    """How to correct: by ComBat with these options, or by two-way ANOVA if there are none."""

    combat: CombatOptions | None
    zeta: float
    #: The samples that the correction sees or saw.
    n_samples: int
    #: The columns that it preserves.
    n_preserved: int


@dataclass(frozen=True)
class Corrected:
    """A correction of a study's values. All but ``genes``, a mask over the matrix, covers those genes only."""

    recipe: Recipe
    genes: Array
    adjusted: Moments
    sigma_core: Array
    #: The values that each gene had when it was corrected.
    n_observed: Array
    adjustment: Any = None


@dataclass(frozen=True)
class PlainFit:
    """Least squares without weights. It gives the means, the batch effects to remove, and a ranking of the genes."""

    means: Array
    variance: Array
    complete: Array  # flags the genes that have all their values
    batch_means: Array  # (B, G), NaN where a gene has no value in a batch
    nuisance: Array  # the coefficients of the design's nuisance columns


@dataclass(frozen=True)
class Study:
    design: Design
    hypothesis: Hypothesis
    values: Values
    method: Method
    samples: pd.Index
    moderate: bool = False
    equal_var: bool = True
    subjects: tuple[Column, ...] = ()
    #: The size of effect that is tested against, in the unit of the values.
    threshold: float = 0.0
    #: The model of the counts, for the methods that fit one. ``values`` then has their log2 CPM, which is not tested.
    counts: CountBlock | None = None
    #: For the methods that follow a correction.
    corrected: Corrected | None = None
    #: A covariance of the user's own, and its inverse.
    sigma: Array | None = None
    precision: Array | None = None
    #: What only one method reads, such as a given ρ.
    settings: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def tested(self) -> Array:
        """Flag the design's columns that some comparison uses."""
        return np.count_nonzero(np.vstack(self.hypothesis.contrasts), axis=0) > 0

    @cached_property
    def tested_terms(self) -> Array:
        """The (q, p) contrast of every column that involves a tested variable, whichever of its levels are compared."""
        coefficients = self.design.coefficients
        names = {name for own, tested in zip(coefficients, self.tested, strict=True) if tested for name in own.factors}
        return np.eye(len(coefficients))[[not names.isdisjoint(own.factors) for own in coefficients]]

    @cached_property
    def factors(self) -> list[Column]:
        """The factors whose levels some comparison tells apart."""
        names = {name for i in np.flatnonzero(self.tested).tolist() for name, level in self.design.parts(i) if level}
        return [self.design.sources[name] for name in sorted(names)]

    @cached_property
    def cells(self) -> Column | None:
        """The combinations of those factors' levels."""
        return combinations_of(self.factors)

    @property
    def is_slope(self) -> bool:
        """Whether some tested column is a number's alone."""
        return not all(any(level for _, level in self.design.parts(i)) for i in np.flatnonzero(self.tested).tolist())

    @cached_property
    def absorbed(self) -> Absorbed:
        return Absorbed.of(self.design)

    @cached_property
    def compact(self) -> Compact:
        return Compact.of(self.design, self.tested)

    @cached_property
    def full_matrix(self) -> tuple[Array, list[Array]]:
        """The (n, P) design with its intercept and batches, in columns of like size, and the contrasts for it."""
        layout = self.design.layout
        units, indicators = np.sqrt(layout.x_scale), layout.codes[:, None] == np.arange(1, layout.n_batches)
        matrix = np.column_stack([np.ones(len(indicators)), indicators, layout.columns / units])
        return matrix, [self.full_contrast(rows) for rows in self.hypothesis.contrasts]

    def full_contrast(self, rows: Array) -> Array:
        layout = self.design.layout
        return np.pad(rows / np.sqrt(layout.x_scale), ((0, 0), (layout.n_batches, 0)))

    @cached_property
    def plain(self) -> PlainFit:
        return fit_plain(self.values, self.design, self.compact)

    @cached_property
    def varies(self) -> Array:
        """Flag the genes that leave residuals to test against. Counts do so as soon as there is one."""
        return self.plain.variance > 0 if self.counts is None else np.any(self.counts.counts > 0, axis=0)

    @cached_property
    def positions(self) -> Array:
        """Where each gene lies along the trends of what genes share: by abundance for counts, and else all alike."""
        return np.zeros(len(self.varies)) if self.counts is None else self.counts.abundance

    def kept_df(self, df: Array) -> Array:
        """Give how many of the genes' residual df show a variance, and at least one."""
        return df if self.counts is None else np.maximum(df - self.counts.fit.lost_df, 1)

    @property
    def working(self) -> Values:
        """The values that are tested. For counts they are the count model's, with its weights."""
        if self.counts is None:
            return self.values
        return Values.of(self.counts.fit.values, self.values.names, self.counts.fit.weights)

    def excerpt(self, rows: Array, genes: Array) -> tuple[Array, Array | None]:
        """Load some of those, as :meth:`Values.excerpt` does, with NaN for counts that show no variance."""
        values, weights = self.working.excerpt(rows, genes)
        if self.counts is not None:
            values = np.where(self.counts.fit.noise.silent[np.ix_(rows, genes)], np.nan, values)
        return values, weights

    @cached_property
    def pilot(self) -> Pilot:
        return self.take_pilot(Bounds())

    def take_pilot(self, bounds: Bounds) -> Pilot:
        regression, everyone = self.absorbed.regression, Column.constant(len(self.samples))
        cells, batches = self.cells or everyone, self.design.batch or everyone
        rows = bounds.samples(self.samples, batches.values * len(cells.levels) + cells.values)
        cost = len(rows) * max(regression.columns.shape[1] / 4, 1)
        genes = bounds.genes(np.where(self.varies, self.plain.variance, np.nan), cost)
        return Pilot(
            rows, genes, *self.excerpt(rows, genes), regression.take(rows), cells.take(rows), batches.take(rows)
        )


def fit_plain(values: Values, design: Design, compact: Compact) -> PlainFit:
    if not compact.reversible or values.knows(design.layout):
        compact = Compact.none(design)
    parts = []
    for piece in [values] if values.knows(compact.layout) else values.pieces(compact.layout):
        sums = piece.sums(compact.layout)
        fit = within_batches(sums)
        batch_means, coef = compact.expand(sums.batch_means(fit.coef), fit.coef)
        in_batches, in_levels = compact.sizes(sums)
        nuisance = _centred_on_seen_levels(design, coef, in_levels, in_batches.sum(axis=0))
        complete = np.broadcast_to(sums.count.sum(axis=0) == len(design.matrix), sums.n_genes)
        batch_means = np.where(in_batches > 0, batch_means, np.nan)
        parts.append((sums.gene_means(), fit.variance, complete, batch_means, nuisance))
    return PlainFit(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def _centred_on_seen_levels(design: Design, coef: Array, in_levels: Array, n_values: Array) -> Array:
    """Give the nuisance coefficients, with each factor's effects summing to zero over the levels that a gene has."""
    nuisance = np.nan_to_num(coef[: design.n_nuisance])
    factors = np.array([c.column if c.level else "" for c in design.coefficients[: design.n_nuisance]], dtype=object)
    for name in filter(None, set(factors)):
        own = np.flatnonzero(factors == name)
        seen = np.vstack([n_values - in_levels[own].sum(axis=0), in_levels[own]]) > 0
        effects = np.pad(nuisance[own], ((1, 0), (0, 0)))
        effects = np.where(seen, effects, (effects * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1))
        nuisance[own] = effects[1:] - effects[0]
    return nuisance


@dataclass(frozen=True)
class Fitted:
    """What a method gives: an outcome per comparison, for the genes of a mask over the matrix."""

    outcomes: list[Outcome]
    genes: Array
    #: The means to report, for those genes, if they are not those of the unadjusted values.
    means: Array | None = None
    #: What was estimated for the whole study, to be stored among the ``params``.
    params: Mapping[str, Any] = field(default_factory=dict)
    #: Further columns of the table, each with a value per gene.
    columns: Mapping[str, Array] = field(default_factory=dict)
    #: The covariance between samples that the test used, where it built one.
    sigma: Array | None = None


def _function(name: str) -> Any:
    module, function = name.split(".")
    return getattr(import_module(f".fits.{module}", __package__), function)


def fit_study(study: Study) -> Fitted:
    fitted = _function(study.method.fit)(study)
    if not study.threshold:
        return fitted
    return replace(fitted, outcomes=[beyond(outcome, study.threshold) for outcome in fitted.outcomes])


def caveats_of(study: Study) -> list[str]:
    """Give the reasons to expect too many false positives from this method on this design."""
    return _function(study.method.caveats)(study) if study.method.caveats and study.corrected else []
