"""Generalised least squares at each gene's own variance ratios, as REML needs it, from sums per subject.

The covariance is σ²V, with V = W⁻¹ + Σⱼ γⱼ ZⱼZⱼᵀ. By Woodbury's identity a subject of total weight w counts as one
observation, its weighted mean, of weight w / (1 + γw), beside the deviations from that mean.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from ..arrays import PERFECT_FIT, Array, divide, indicators
from ..linear.model import LinearModel
from ..tiles import slices
from .model import LOST, MixedModel

_FEW_COLUMNS = 12
_TILE = 2**15


@dataclass(frozen=True)
class Solution:
    """Fits of g genes at K sets of variance ratios. An axis over genes has length 1 if they all share it."""

    rss: Array  # (K, g)
    log_det: Array  # (K, g): log|V| + log|DᵀV⁻¹D|, up to a constant per gene
    effect: Array  # (m, K, g)
    root: Array  # (r, m, K, g): rootᵀ root is the effects' covariance at σ² = 1

    def variance(self) -> Array:
        return np.einsum("im...,im...->m...", self.root, self.root)

    def covariance(self, rows: slice) -> Array:
        return np.einsum("ia...,ib...->ab...", self.root[:, rows], self.root[:, rows])


@dataclass(frozen=True)
class Sums:
    """All that the model needs of g genes, gene by gene. The columns are the model's, and then the values."""

    model: MixedModel
    within: Array  # (g, P, P): products of the deviations from the subjects' means
    means: Array  # (g, P, S)
    weight: Array  # (g, S), on a scale where a gene's observed samples average 1
    largest: Array  # (g, k): the weight of each factor's heaviest level
    level: Array  # (g,): the mean weight that was divided out
    offset: Array  # (g, m): the effects of the rough fit that was taken out of the values
    estimable: Array  # (g, m)
    df: Array  # (g,)
    rounding: Array  # (g,): the sum of squares below which a residual is only that
    squares: Array  # (g, P(P + 1)/2, S): the weighted products of the means, for narrow models only

    def take(self, genes: Array) -> Self:
        return replace(self, **{field.name: getattr(self, field.name)[genes] for field in fields(self)[1:]})

    def usable(self, rss: Array) -> Array:
        """Flag the genes that leave something to estimate a variance from, by their residuals at γ = 0."""
        return (self.df > 0) & (rss > self.rounding)

    def solve(self, ratios: Array) -> Solution:
        """Fit at the (k, K, g) variance ratios γ."""
        first, *outer = (np.ascontiguousarray(ratios[factor].T)[..., None] for factor in self.model.chain)
        narrow = self.squares.shape[1] > 0
        products, log_det = self._narrow_products(first) if narrow else self._products(first, outer)
        last = len(products) - 1
        fit = _eliminate(self.model, products[:last, :last], products[last, :last], products[last, last], ratios)
        return replace(fit, log_det=fit.log_det + log_det.T, effect=fit.effect + self.offset.T[:, None])

    def _products(self, first: Array, outer: list[Array]) -> tuple[Array, Array]:
        """Give the (P, P, K, g) products under V⁻¹ and the (g, K) log|V|, at the chain's (g, K, 1) ratios."""
        n_genes, width, n_subjects = self.means.shape
        inflation = 1 + first * self.weight[:, None]
        weight, log_det = self.weight[:, None] / inflation, np.einsum("gks->gk", np.log(inflation))
        totals = self.means[:, None] * weight[:, :, None]
        full = (totals.reshape(n_genes, -1, n_subjects) @ self.means.mT).reshape(n_genes, -1, width, width)
        for ratio, starts in zip(outer, self.model.starts[1:], strict=True):
            weight, totals = np.add.reduceat(weight, starts, -1), np.add.reduceat(totals, starts, -1)
            inflation = 1 + ratio * weight
            shrunk = totals / inflation[:, :, None]
            full -= (shrunk * ratio[..., None]) @ totals.mT
            weight, totals, log_det = weight / inflation, shrunk, log_det + np.log(inflation).sum(axis=-1)
        return np.ascontiguousarray((full + self.within[:, None]).T), log_det

    def _narrow_products(self, ratios: Array) -> tuple[Array, Array]:
        """Give the same for one factor, in tiles that stay in the cache. It is the faster where the columns are few."""
        (n_genes, width, n_subjects), n_ratios = self.means.shape, ratios.shape[1]
        ratios = np.broadcast_to(ratios, (n_genes, n_ratios, 1))
        packed, log_det = np.empty((n_genes, n_ratios, self.squares.shape[1])), np.empty((n_genes, n_ratios))
        for genes in slices(n_genes, _TILE // (n_ratios * n_subjects)):
            inflation = 1 + ratios[genes] * self.weight[genes, None]
            log_det[genes] = np.einsum("gks->gk", np.log(inflation))
            packed[genes] = np.reciprocal(inflation, out=inflation) @ self.squares[genes].mT
        return np.ascontiguousarray(packed.T)[_packing(width)] + self.within.T[:, :, None], log_det


def _packing(width: int) -> Array:
    """Give the position of each entry of a symmetric matrix in its packed lower triangle."""
    low, high = np.sort(np.indices((width, width)), axis=0)
    return high * (high + 1) // 2 + low


def without_rough_fit(model: MixedModel, block: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """Take a rough fit out of an (n, g) block, so that large means and effects cost no precision.

    Gives what is left, with 0 for a missing value; the mask of observed values; the (m, g) effects that were taken
    out; and the sum of squares below which a residual is only rounding.
    """
    values = block[model.order].astype(np.float64, copy=False)
    observed = np.broadcast_to(weights[model.order] > 0, values.shape)
    if not observed.all():
        values = np.where(observed, values, divide(values.sum(axis=0), observed.sum(axis=0)))
    rounding = 1e-26 * np.einsum("ig,ig->g", values, values) + PERFECT_FIT * len(values) * values.var(axis=0)
    values /= model.scale[:, None]
    coef = model.fixed.T @ values
    values -= model.fixed @ coef
    return values * observed, observed, model.rows @ coef[len(coef) - model.rows.shape[1] :], rounding


class SubjectSummer:
    """Reduces blocks of genes to their :class:`Sums`."""

    def __init__(self, model: MixedModel) -> None:
        self.model, sizes = model, np.diff(model.starts[0], append=len(model.order))
        self.subject = np.repeat(np.arange(len(sizes)), sizes)
        self.total = indicators(self.subject)
        self.levels = [indicators(codes) for codes in model.factors]
        columns = model.columns()
        self.centres = self.total @ columns / sizes[:, None]
        self.centred = columns - self.centres[self.subject]
        self.linear = LinearModel.of(self.subject, len(sizes), self.centred)

    def __call__(self, block: Array, weights: Array) -> Sums:
        """Sum an (n, G) block under (n, g) weights."""
        model = self.model
        values, observed, offset, rounding = without_rough_fit(model, block, weights)
        (n, g), p = values.shape, model.n_columns
        w = np.ascontiguousarray(np.broadcast_to(weights[model.order], values.shape), np.float64)
        level = divide(w.sum(axis=0), observed.sum(axis=0))
        w = divide(w, level)
        sums = self.linear.weight_sums(w)
        weight, x_sum, products = sums.by_level[:, 0], np.ascontiguousarray(sums.by_level[:, 1:].T), sums.products.T
        means, within = np.empty((g, p + 1, len(weight))), np.empty((g, p + 1, p + 1))

        value_means = divide(self.total @ (w * values), weight)
        deviations = values - value_means[self.subject]
        shifts = divide(x_sum, weight.T[:, None])
        means[:, :p], means[:, p] = shifts + self.centres.T, value_means.T
        within[:, :p, :p] = products - x_sum @ shifts.mT
        within[:, p, :p] = within[:, :p, p] = (w * deviations).T @ self.centred
        within[:, p, p] = np.einsum("ig,ig,ig->g", w, deviations, deviations)

        df, estimable = np.full(g, n - model.fixed.shape[1], dtype=np.float64), np.ones((g, len(model.rows)), bool)
        if len(gappy := np.flatnonzero(~observed.all(axis=0))):
            lost, estimable[gappy], df[gappy] = self._lost_directions(observed[:, gappy])
            within[gappy, len(model.owners) : p, len(model.owners) : p] += lost
        largest = np.column_stack([(levels @ w).max(axis=0) for levels in self.levels])
        weight = np.ascontiguousarray(weight.T)
        narrow = p <= _FEW_COLUMNS and len(model.chain) == 1
        left, right = np.tril_indices(p + 1 if narrow else 0)
        squares = np.take(means * weight[:, None], left, 1) * np.take(means, right, 1)
        return Sums(model, within, means, weight, largest, level, offset.T, estimable, df, rounding, squares)

    def _lost_directions(self, observed: Array) -> tuple[Array, Array, Array]:
        """Find the coefficients that missing values leave undetermined.

        Adding their projector to the normal equations pins them at zero, and changes nothing that is estimable.
        """
        fixed, rows = self.model.fixed, self.model.rows
        values, vectors = np.linalg.eigh((observed.T[:, None] * fixed.T) @ fixed)
        lost = vectors * (values < LOST)[:, None]
        reach = np.sum((rows @ lost[:, fixed.shape[1] - rows.shape[1] :]) ** 2, axis=-1)
        estimable = reach <= LOST * np.sum(rows**2, axis=1)
        return lost @ lost.mT, estimable, observed.sum(axis=0) - np.sum(values >= LOST, axis=1)


def _eliminate(model: MixedModel, xx: Array, xy: Array, yy: Array, ratios: Array) -> Solution:
    """Solve normal equations by an LDLᵀ factorisation, overwriting them. Crossed columns have the penalty 1/γ."""
    p, n_tested = len(xx), model.rows.shape[1]
    gain, log_det = np.empty(xx.shape[1:]), np.zeros(xx.shape[2:])
    root = np.empty((n_tested, len(model.rows), *xx.shape[2:]))
    for j in range(p):
        row = xx[j, :j] * gain[:j]
        xx[j:, j] -= np.einsum("ik...,k...->i...", xx[j:, :j], row)
        xy[j] -= np.einsum("k...,k...->...", xy[:j], row)
        ratio: Any = ratios[model.owners[j]] if j < len(model.owners) else None
        pivot = xx[j, j] if ratio is None else 1 + ratio * xx[j, j]
        pivot = np.where(pivot > 0, pivot, np.nan)
        gain[j] = (1 if ratio is None else ratio) / pivot
        log_det += np.log(pivot)
        if (i := j - (p - n_tested)) >= 0:
            root[i] = model.rows[:, i, None, None] - np.einsum("km...,k...->m...", root[:i], row[j - i :])
    coef = xy * gain
    effect = np.einsum("im...,i...->m...", root, coef[p - n_tested :])
    rss = yy - np.einsum("k...,k...->...", xy, coef)
    return Solution(np.where(rss > 0, rss, np.nan), log_det, effect, root * np.sqrt(gain[p - n_tested :, None]))
