"""Variance factors that all genes share, by REML (Ritchie et al. 2006): a noisy group or batch gets less weight.

Real genes are correlated, so their number says little about how well a factor is known. Its replicates are the
samples: each counts with its residual df in the average gene, against a few prior df that pull the factor to 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Array, divide
from ..linear.model import LinearModel, at_mean_weight
from ..mixed.design import SubjectDesign
from ..mixed.strata import SubjectFit, subject_tile_width
from ..progress import counted
from ..tiles import map_genes
from .moderation import PSEUDO_GENES

_ROUNDS = 8


@dataclass(frozen=True)
class Grouping:
    """A grouping of the samples, or of the subjects, whose levels each have a variance factor."""

    codes: Array
    n_levels: int
    prior_df: float


@dataclass(frozen=True)
class VarianceFactors:
    """For each grouping, its levels' factors, with a geometric mean of 1 by their residual df."""

    of_samples: list[Array]
    of_subjects: list[Array]


def fit_variance_factors(
    linear: LinearModel, values: Array, weights: Array, samples: Sequence[Grouping], subjects: Sequence[Grouping] = ()
) -> VarianceFactors:
    """Fit an (n, G) block. With groupings of ``subjects``, those are the model's levels, and are random intercepts."""
    weights, ratio = at_mean_weight(weights), 1.0  # of the subjects' variance to the residual one, in all genes
    of_samples, of_subjects = ([np.ones(grouping.n_levels) for grouping in side] for side in (samples, subjects))
    design = SubjectDesign.of(linear.columns, linear.codes, linear.n_levels) if subjects else None
    for _ in counted(range(_ROUNDS), "Variance factors"):
        scaled = weights / _product(samples, of_samples)[:, None]
        if design is None:
            residuals = linear.residuals(linear.fit(values, scaled), values, scaled)
            (within,) = _average_gene([(residuals.squares, residuals.df)])
        else:
            strata = partial(_subject_strata, design, ratio * _product(subjects, of_subjects)[:, None])
            width = values.shape[1] if scaled.shape[1] == 1 else subject_tile_width(design)
            within, between = _average_gene(map_genes(strata, values, scaled, width=width))
            of_subjects = _updated(
                subjects, of_subjects, replace(between, squares=between.squares / between.mean_square)
            )
            ratio = ratio * between.mean_square / within.mean_square
        of_samples = _updated(samples, of_samples, within)
    return VarianceFactors(of_samples, of_subjects)


def _subject_strata(design: SubjectDesign, ratios: Array, values: Array, weights: Array) -> list[tuple[Array, Array]]:
    """Give the squares and the df of the samples' conditional residuals, and of the subjects' predicted effects."""
    fit = SubjectFit.of(design, values, np.ascontiguousarray(weights), ratios)
    within, between = fit.within(fit.shrinkage), fit.between()
    return [(within.squares, within.df), (fit.shrinkage * between.squares, fit.shrinkage * between.df)]


@dataclass(frozen=True)
class _AverageGene:
    """Each unit's squared residual, over its gene's variance, and its df: both as means over the genes."""

    squares: Array
    df: Array
    n_genes: int

    @property
    def mean_square(self) -> float:
        return float((self.squares.sum() + 1e-3) / (self.df.sum() + 1e-3))


def _average_gene(strata: Sequence[tuple[Array, Array]]) -> list[_AverageGene]:
    all_squares, all_df = (np.vstack(parts).sum(axis=0) for parts in zip(*strata, strict=True))
    precision = divide(all_df * (all_df > 0.5), all_squares)
    n_genes = max(int(np.count_nonzero(precision)), 1)
    return [
        _AverageGene(squares @ precision / n_genes, np.sum(df * (precision > 0), axis=1) / n_genes, n_genes)
        for squares, df in strata
    ]


def _product(groupings: Sequence[Grouping], factors: Sequence[Array]) -> Array:
    """Give each sample's, or each subject's, whole factor."""
    return np.prod([levels[grouping.codes] for grouping, levels in zip(groupings, factors, strict=True)], axis=0)


def _updated(groupings: Sequence[Grouping], factors: Sequence[Array], units: _AverageGene) -> list[Array]:
    """Multiply each level's factor by its mean square, which includes the prior's."""
    squares, updated = units.squares, []
    for grouping, old in zip(groupings, factors, strict=True):
        level_squares, level_df = (np.bincount(grouping.codes, part, grouping.n_levels) for part in (squares, units.df))
        prior_df = grouping.prior_df + level_df * PSEUDO_GENES / units.n_genes
        new = (level_squares * old + prior_df) / (level_df + prior_df)
        squares = squares * (old / new)[grouping.codes]
        updated.append(new / np.exp(divide(np.log(new) @ level_df, level_df.sum())))
    return updated
