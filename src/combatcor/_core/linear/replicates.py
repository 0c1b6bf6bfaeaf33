"""The sums of replicates, which are samples with the same row of the design.

For a gene without missing values, their means and sums of squares are sufficient: they give every fit and sandwich in
which replicates have equal weights. So a matrix on disk need not be read again for those.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array, dot, indicators
from ..tiles import NOT_BY_GENE
from .contrasts import ContrastStatistics, ResidualSums, SandwichTerms, contrast_statistics, variance_shares
from .model import LinearModel
from .moments import Moments, complete_moments


def find_replicates(linear: LinearModel, most: int) -> Array | None:
    """Number the samples by their row of the design. Give None if there are more than ``most`` different rows."""
    codes = np.zeros(len(linear.codes), dtype=np.intp)
    for column in (linear.codes, *linear.columns.T):
        values = np.unique(column)
        rows, codes = np.unique(codes * len(values) + values.searchsorted(column), return_inverse=True)
        if len(rows) > most:
            return None
    return codes


@dataclass(frozen=True)
class Replicates:
    """Sums of k sets of replicates. Those of a gene with missing or infinite values are not finite."""

    codes: Array = field(metadata=NOT_BY_GENE)  # (n,): each sample's set
    examples: Array = field(metadata=NOT_BY_GENE)  # (k,): the position of one sample of each set
    sizes: Array = field(metadata=NOT_BY_GENE)  # (k,)
    means: Array  # (k, G)
    squares: Array  # (k, G): about those means

    @classmethod
    def of(cls, codes: Array, sums: Moments) -> Replicates:
        """Take the ``sums`` whose levels are the sets."""
        return cls(codes, np.unique(codes, return_index=True)[1], sums.weight[:, 0], sums.y_mean, sums.yy)

    def agree_in(self, linear: LinearModel, *per_sample: Array) -> bool:
        """Whether the samples of each set are replicates in another model too, and in these further arrays."""
        examples = self.examples[self.codes]
        return all(np.array_equal(array[examples], array) for array in (linear.codes, *linear.columns.T, *per_sample))

    def moments(self, linear: LinearModel) -> Moments:
        """Give the unweighted sums of all the samples."""
        part = linear.take(self.examples)
        between = complete_moments(self.means, part, self.sizes)
        within = indicators(part.codes, part.n_levels) @ self.squares
        return replace(between, count=between.weight, yy=between.yy + within)

    def compare(
        self, linear: LinearModel, weights: Array, contrasts: Sequence[Array], *, joint: bool
    ) -> list[ContrastStatistics]:
        """Fit all the samples, under (n, 1) weights."""
        part, weights, sizes = linear.take(self.examples), weights[self.examples], self.sizes[:, None]
        fit = part.fit(self.means, sizes * weights)
        residuals = part.residuals(fit, self.means, weights)  # the mean residual of a set, and each sample's df
        squares = weights * (sizes * residuals.values**2 + self.squares)
        total = dot(weights, sizes * self.means**2 + self.squares)
        totals = ResidualSums(total, squares.sum(axis=0), dot(sizes, residuals.df))
        each = SandwichTerms.of(residuals, squares)
        terms = SandwichTerms(each.squares, sizes * each.shares, sizes * each.diagonal, sizes * each.weights)
        statistics = []
        for contrast in map(fit.contrast, contrasts):
            sums = terms.sums(part, variance_shares(part, contrast, weights))
            statistics.append(contrast_statistics(fit, contrast, totals, sums, joint=joint))
        return statistics
