"""Ordinary least squares of the logs, without weights. No test rests on it.

It gives the genes' means, a ranking of them by variance, and the batch effects that the adjusted values are free of.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._core.correction.adjustment import Adjustment
from .._core.linear.equations import within_batches
from .._core.linear.moments import Moments
from .._design.absorb import AbsorbedDesign, absorb, largest_factor
from .._design.design import Design
from .model import Model

#: A factor with fewer columns is not worth absorbing in place of the batch.
FEWEST_ABSORBED = 6


@dataclass(frozen=True)
class OrdinaryFit:
    means: Array  # (G,)
    variance: Array  # (G,): NaN for a gene that leaves no residual
    complete: Array  # (G,): flags the genes that have all their values
    batch_effects: Array  # (batches, G): they sum to zero over the batches in which a gene has values
    nuisance: Array  # (columns, G): the coefficients of the design's nuisance columns

    @property
    def adjustment(self) -> Adjustment:
        """The map that takes the batch effects and the nuisance columns out of the logs."""
        return Adjustment(np.ones_like(self.batch_effects), -self.batch_effects, self.nuisance, len(self.nuisance))


def ordinary_design(model: Model) -> AbsorbedDesign:
    """Absorb the batch, or a large factor that has a column for every level but the first."""
    factor = largest_factor(model.design, fewest_columns=FEWEST_ABSORBED)
    absorbed = absorb(model.design, factor)
    is_whole = factor is None or absorbed.linear.n_levels == len(model.design.sources[factor].levels)
    return absorbed if is_whole else absorb(model.design, None)


def fit_ordinary(design: Design, absorbed: AbsorbedDesign, sums: Moments) -> OrdinaryFit:
    """Fit the sums of the logs under ``absorbed``."""
    fit, columns, n_values = within_batches(sums), absorbed.linear.columns, sums.count.sum(axis=0)
    levels = sums.batch_means(fit.coef)
    batches, coef = absorbed.for_design(levels - levels[0], fit.coef)
    # An indicator's sum counts a gene's values in its batch or level.
    in_columns = np.einsum("bg,bpg->pg", sums.count, sums.x_mean - columns.min(axis=0)[:, None]).round()
    in_batches, in_levels = absorbed.for_design(sums.count, in_columns)

    nuisance = np.nan_to_num(coef[: design.n_nuisance])
    factors = np.array([c.column if c.level else "" for c in design.coefficients[: design.n_nuisance]], dtype=object)
    for name in filter(None, set(factors)):
        rows = np.flatnonzero(factors == name)
        effects = _sum_to_zero(nuisance[rows], in_levels[rows], n_values)
        nuisance[rows] = effects[1:] - effects[0]
    complete = np.broadcast_to(n_values == len(columns), sums.n_genes)
    return OrdinaryFit(sums.gene_means(), fit.variance, complete, _sum_to_zero(batches, in_batches, n_values), nuisance)


def _sum_to_zero(against_first: Array, in_levels: Array, n_values: Array) -> Array:
    """Give the effects of all levels, which sum to zero over those in which a gene has values. The rest are zero."""
    seen = np.vstack([n_values - in_levels.sum(axis=0), in_levels]) > 0
    effects = np.nan_to_num(np.pad(against_first, ((1, 0), (0, 0))))
    return (effects - (effects * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)) * seen
