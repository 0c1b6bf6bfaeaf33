"""The first step of the moderated model: each gene's fit at every correlation of a grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, divide, inverse_root, typical_variance
from ..tiles import join_genes, map_genes, take_genes
from .design import SubjectDesign
from .model import MixedModel
from .patterns import times
from .ratios import FewSubjects, GridFit, ManySubjects, fit_shared, plan_fits
from .sums import without_rough_fit

#: The grid is fine up to the first of these ratios γ = ρ / (1 − ρ), and coarser from there to the second.
_USUAL, _HIGHEST = 50.0, 1e5


@dataclass(frozen=True)
class Profile:
    """Fits of G genes at K correlations, with the residual variance as the unit."""

    rss: Array  # (K, G)
    log_det: Array  # (K, G)
    df: Array  # (G,): NaN for a gene that cannot be fitted
    effect: Array  # (contrasts, K, G); for a joint test, the size that gives its mean square
    variance: Array  # (contrasts, K, G); for a joint test, that of a typical row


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


@dataclass(frozen=True)
class Grid:
    """A model with one random intercept, arranged for fits at all of its ratios."""

    model: MixedModel
    ratios: Array
    design: SubjectDesign  # in the model's order of samples
    solver: FewSubjects | ManySubjects  # for genes with weights of their own
    joint: bool

    @classmethod
    def of(cls, model: MixedModel, design: Array, contrasts: Sequence[Array], *, joint: bool = False) -> Grid:
        """Give the design and the contrasts that the model was made of: it has not kept their zeros."""
        scaled, rows = design[model.order] / model.scale[:, None], np.vstack([design[:0], *contrasts])
        arranged = SubjectDesign.of(scaled, model.factors[0], len(model.starts[0]), rows)
        return cls(model, ratio_grid(model), arranged, plan_fits(arranged), joint)

    def without_contrasts(self) -> Grid:
        model = replace(self.model, rows=self.model.rows[:0], spans=())
        design = replace(self.design, contrasts=self.design.contrasts[:0])
        return replace(self, model=model, design=design, solver=plan_fits(design))

    @property
    def tile_width(self) -> int:
        """A number of genes with weights of their own whose working arrays stay small."""
        per_gene = 4 * len(self.model.order) + self.solver.values_per_gene(len(self.ratios), joint=self.joint)
        return max(2**19 // per_gene, 1)

    @property
    def block_width(self) -> int:
        """A number of genes that takes at most a second or so to fit, in several tiles."""
        per_gene = max(len(self.model.order), len(self.ratios) * len(self.model.spans) // 4)
        enough = min(128, 2**22 // per_gene)  # to repay the factorisations that genes share
        return max(min(128 * self.tile_width, 2**19 // per_gene, 2048), enough, 1)

    def fit(self, values: Array, weights: Array) -> Profile:
        """Fit an (n, G) block under (n, g) weights. Genes that share their weights share most of the work."""
        common = weights.max(axis=1, keepdims=True)
        is_shared = np.broadcast_to((weights == common).all(axis=0) & common.all(), values.shape[1])
        shared, others, parts = np.flatnonzero(is_shared), np.flatnonzero(~is_shared), []
        if len(shared):
            width = 2**21 // (len(self.ratios) * max(self.design.columns.shape[1], len(self.model.rows)))
            parts.append(map_genes(self._fit_tile, take_genes(values, is_shared), common, width=width))
        if len(others):
            parts.append(map_genes(self._fit_tile, *take_genes((values, weights), ~is_shared), width=self.tile_width))
        return parts[0] if len(parts) == 1 else take_genes(join_genes(parts), np.argsort(np.r_[shared, others]))

    def _fit_tile(self, block: Array, weights: Array) -> Profile:
        values, _, offset, rounding = without_rough_fit(self.model, block, weights)
        weights = weights[self.model.order].astype(np.float64, copy=False)
        n_observed = np.count_nonzero(weights, axis=0)
        level = divide(weights.sum(axis=0), n_observed)
        weights = divide(weights, level)
        lost, estimable = self._lost_columns(weights > 0)
        if weights.shape[1] < values.shape[1]:
            fit = fit_shared(self.design, self.ratios, values, weights, joint=self.joint)
        else:
            fit = self.solver.fit(self.ratios, values, weights, lost, joint=self.joint)
        df = n_observed - np.count_nonzero(~lost, axis=0)
        usable = (df > 0) & (fit.rss[:, 0] > rounding) & ((fit.rss > 0) & np.isfinite(fit.log_det)).all(axis=1)
        fit = replace(fit, effect=fit.effect + np.where(estimable, offset.T, np.nan)[:, None])
        return self._summarise(fit, np.where(usable, df, np.nan), np.where(usable, level, np.nan))

    def _lost_columns(self, observed: Array) -> tuple[Array, Array]:
        """Flag the (p, g) coefficients that missing values leave undetermined, and the (g, m) rows that need none."""
        design, rows = self.design, self.design.contrasts
        lost = np.zeros((rows.shape[1], observed.shape[1]), dtype=bool)
        estimable = np.ones((observed.shape[1], len(rows)), dtype=bool)
        if len(gappy := np.flatnonzero(~observed.all(axis=0))):
            equations = design.equations(observed[:, gappy].astype(np.float64))
            lost[:, gappy] = equations.inverse_pivots == 0
            if len(rows) and lost.any():
                influence = design.predict(equations.solve(rows.T))
                reached = times(design.columns.T, influence * observed[:, None, gappy])
                estimable[gappy] = np.linalg.norm(reached.T - rows, axis=2) <= 1e-5 * np.linalg.norm(rows, axis=1)
        return lost, estimable

    def _summarise(self, fit: GridFit, df: Array, level: Array) -> Profile:
        """The mean weight ``level`` goes back in, so that genes are comparable."""
        if self.joint:
            effect, variance = np.empty((2, len(self.model.spans), *fit.rss.T.shape))
            for i, span in enumerate(self.model.spans):
                covariance = fit.covariance[..., span, span]
                root = inverse_root(covariance.reshape(-1, *covariance.shape[2:])).reshape(covariance.shape)
                whitened, typical = (
                    np.einsum("...ij,...j->...i", root, fit.effect[..., span]),
                    typical_variance(covariance),
                )
                effect[i], variance[i] = np.sqrt(typical * np.mean(whitened**2, axis=2)).T, typical.T / level
        else:
            effect, variance = np.ascontiguousarray(fit.effect.T), np.ascontiguousarray(fit.covariance.T) / level
        rss = np.ascontiguousarray(fit.rss.T) * level
        return Profile(rss, np.broadcast_to(np.ascontiguousarray(fit.log_det.T), rss.shape), df, effect, variance)
