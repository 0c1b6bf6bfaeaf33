"""The model of a study, as data: its design, its subjects and its comparisons."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from .._core.arrays import Array, is_nested
from .._core.linear.levels import levels_of_contrasts
from .._core.linear.model import LinearModel
from .._design.absorb import AbsorbedDesign, absorb, largest_factor
from .._design.coding import Part
from .._design.columns import Column, combinations_of
from .._design.design import Design
from .._design.hypothesis import Hypothesis
from .counts import smallest_group


@dataclass
class Model:
    design: Design
    hypothesis: Hypothesis
    samples: pd.Index
    subjects: tuple[Column, ...] = ()
    #: Whether the genes' variances are moderated, and whether all groups are taken to have the same.
    moderate: bool = False
    equal_var: bool = True
    #: Those of the spline, if there is one.
    knots: Array | None = None
    #: What is tested, for messages.
    feature: str = "gene"
    #: A covariance of the samples that the user gave, and its inverse.
    sigma: Array | None = None
    precision: Array | None = None

    #: Flags the design's columns that some comparison uses.
    tested: Array = field(init=False)
    #: The combinations of the factors whose levels some comparison tells apart.
    groups: Column | None = field(init=False)
    #: The design as the linear model that weighted values are fitted to, with its largest factor absorbed.
    absorbed: AbsorbedDesign = field(init=False)
    #: Each comparison's (q, B + p) contrast of ``linear``. Only a joint test has several rows.
    contrasts: list[Array] = field(init=False)
    #: In a screen, the few levels of ``linear`` on which each of those rests.
    levels_of_contrasts: list[Array] | None = field(init=False)

    def __post_init__(self) -> None:
        self.tested = np.count_nonzero(np.vstack(self.hypothesis.contrasts), axis=0) > 0
        names = {name for parts in self._tested_parts() for name, level in parts if level}
        self.groups = combinations_of([self.design.sources[name] for name in sorted(names)])
        self.absorbed = absorb(self.design, largest_factor(self.design)).standardised()
        self.contrasts = [self.absorbed.contrast(rows) for rows in self.hypothesis.contrasts]
        self.levels_of_contrasts = None if self.hypothesis.joint else levels_of_contrasts(self.linear, self.contrasts)

    @property
    def linear(self) -> LinearModel:
        return self.absorbed.linear

    @property
    def tested_terms(self) -> Array:
        """Flags every column of the design that involves a tested variable, whichever levels are compared."""
        coefficients = self.design.coefficients
        names = {name for c, tested in zip(coefficients, self.tested, strict=True) if tested for name in c.factors}
        return np.array([not names.isdisjoint(c.factors) for c in coefficients])

    @property
    def is_slope(self) -> bool:
        """Whether some tested column is a number's alone."""
        return not all(any(level for _, level in parts) for parts in self._tested_parts())

    @property
    def smallest_group(self) -> float:
        """The number of samples in which a gene must be expressed."""
        return smallest_group(self.groups, self.design.matrix[:, self.tested])

    def dense(self, rows: slice | Array = slice(None)) -> tuple[Array, list[Array]]:
        """Give the design matrix and the contrasts with nothing absorbed, as correlated samples need them.

        The first column is the intercept, and all are about 1 in size.
        """
        by_batch = self.design.by_batch
        matrix, units = by_batch.take(rows).matrix(), np.r_[np.ones(by_batch.n_levels), np.sqrt(by_batch.x_scale)]
        matrix[:, 0] = 1
        padding = (0, 0), (by_batch.n_levels, 0)
        return matrix / units, [np.pad(contrast, padding) / units for contrast in self.hypothesis.contrasts]

    def sides(self, comparison: int) -> Array:
        """Give each sample the sign of its group's weight in a comparison of one row. A slope gives no group any."""
        if self.groups is None:
            return np.zeros(len(self.samples))
        ones = np.ones((len(self.samples), 1))
        contrast = self.linear.fit(ones, ones).contrast(self.contrasts[comparison])
        influence = self.linear.predict(contrast.coef_covariance[0])[:, 0]
        weights = np.bincount(self.groups.values, influence)
        return (np.sign(weights) * (np.abs(weights) > 1e-9 * np.abs(influence).sum()))[self.groups.values]

    def conditions(self) -> Array:
        """Number the samples by their values of the tested variables."""
        return np.unique(self.design.matrix[:, self.tested_terms], axis=0, return_inverse=True)[1].ravel()

    def arms(self, subject: Column) -> Array:
        """Number the samples by their arm: the groups that share subjects with each other, and with no other group.

        In a trial those are the arms, whether a column names them or the groups are "drug_before" and so on.
        """
        groups = self.groups or Column.constant(len(self.samples))
        met = sparse.csr_array((np.ones(len(self.samples)), (groups.values, subject.values)))
        return csgraph.connected_components(met @ met.T, directed=False)[1][groups.values]

    def main_subject(self, keys: Sequence[Column]) -> Column:
        """Give the widest subjects that lie within arms; failing that, those with the most levels."""

        def rank(key: Column) -> tuple[bool, int]:
            inside = bool(self.arms(key).any())
            return inside, -len(key.levels) if inside else len(key.levels)

        return max(keys, key=rank)

    def independent_unit(self) -> Column | None:
        """Give the subjects that count as replicates: the main ones, or the donors around them.

        It is the donors where each main subject has one condition, as a culture has, and the donors have several.
        """
        keys = sorted((key for key in self.subjects if np.bincount(key.values).max() > 1), key=lambda key: key.name)
        if not keys:
            return None
        main, conditions = self.main_subject(keys), self.conditions()
        donors = [key for key in keys if is_nested(main.values, key.values) and not is_nested(key.values, conditions)]
        return max(donors, key=lambda key: len(key.levels), default=main)

    def _tested_parts(self) -> list[tuple[Part, ...]]:
        return [self.design.parts(position) for position in np.flatnonzero(self.tested).tolist()]
