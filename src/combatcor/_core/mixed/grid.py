"""The first step of the moderated model: each gene's fit at every correlation of a grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, mean_square
from ..tiles import join_genes, map_genes, take_genes
from .model import MixedModel
from .sums import Solution, SubjectSummer

#: The grid is fine up to the first of these ratios γ = ρ / (1 − ρ), and coarser from there to the second.
_USUAL, _HIGHEST = 50.0, 1e5


@dataclass(frozen=True)
class Profile:
    """Fits of G genes at K correlations, with the residual variance as the unit."""

    rss: Array  # (K, G)
    log_det: Array  # (K, G)
    df: Array  # (G,): NaN for a gene that cannot be fitted
    effect: Array  # (contrasts, K, G); for a joint test, the root of the mean square
    variance: Array  # (contrasts, K, G); for a joint test, 1


def ratio_grid(model: MixedModel) -> Array:
    """Space the ratios γ by about the precision with which one gene tells them apart.

    With m samples a subject, log(1 + mγ) is the log of a ratio of two mean squares, and so has the same
    standard error everywhere.
    """
    sizes = np.bincount(model.factors[0])
    size = sizes @ sizes / sizes.sum()
    step = np.clip(1.5 * np.sqrt(sum(2 / max(df, 1) for df in model.strata())), 0.15, 0.35)
    usual, highest = np.log1p(size * _USUAL), np.log1p(size * _HIGHEST)
    fine = np.linspace(0, usual, int(np.ceil(usual / step)) + 1)
    coarse = np.linspace(usual, highest, int(np.ceil((highest - usual) / (2.5 * step))) + 1)
    return np.expm1(np.r_[fine, coarse[1:]]) / size


def fit_profile(model: MixedModel, ratios: Array, values: Array, weights: Array, *, joint: bool = False) -> Profile:
    """Fit an (n, G) block under (n, g) weights. Genes that share their weights share most of the work."""
    summer, common = SubjectSummer(model), weights.max(axis=1)
    n_subjects, n_columns = len(model.starts[0]), model.n_columns + 1
    by_subjects = n_subjects <= 6 * model.n_columns  # which is about where that becomes the faster

    def fit_shared(genes: Array) -> Profile:
        fit, df = summer.solve_shared(values[:, genes], common, ratios)
        return _summarise(model, fit, df, common.mean(), np.ones((len(model.rows), 1), dtype=bool), joint)

    def fit_each(genes: Array) -> Profile:
        sums = summer(*take_genes((values, weights), genes), by_subjects=by_subjects)
        fit = sums.solve_by_subjects(ratios) if by_subjects else sums.solve(ratios[None, :, None])
        df = np.where(sums.usable(fit.rss[0]), sums.df, np.nan)
        return _summarise(model, fit, df, sums.level, sums.estimable.T, joint)

    is_shared = np.broadcast_to((weights == common[:, None]).all(axis=0) & common.all(), values.shape[1])
    shared, others, parts = np.flatnonzero(is_shared), np.flatnonzero(~is_shared), []
    if len(shared):
        parts.append(map_genes(fit_shared, shared, width=2**20 // max(len(values), len(ratios) * model.n_columns)))
    if len(others):
        per_gene = max(
            len(values), (n_subjects + n_columns) * max(n_subjects, n_columns, len(ratios) * len(model.rows))
        )
        parts.append(
            map_genes(fit_each, others, width=2**20 // per_gene if by_subjects else model.tile_width(len(ratios)))
        )
    return parts[0] if len(parts) == 1 else take_genes(join_genes(parts), np.argsort(np.r_[shared, others]))


def _summarise(model: MixedModel, fit: Solution, df: Array, level: Array, estimable: Array, joint: bool) -> Profile:
    df = np.where(np.isfinite(fit.rss + fit.log_det).all(axis=0), df, np.nan)
    level = np.where(np.isnan(df), np.nan, level)  # the mean weight goes back in, so that genes are comparable
    effect = np.where(estimable[:, None], fit.effect, np.nan)
    if joint:
        effect = np.stack([np.sqrt(level * mean_square(effect[span], fit.covariance(span))) for span in model.spans])
        variance = np.ones_like(effect)
    else:
        variance = fit.variance() / level
    return Profile(fit.rss * level, np.broadcast_to(fit.log_det, fit.rss.shape), df, effect, variance)
