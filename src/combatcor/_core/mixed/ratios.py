"""Generalised least squares at every ratio γ of a grid, for one random intercept.

With t a subject's weighted sum of the rows of the design and the values, and w its weight, the products under V⁻¹ are
those at γ = 0 less Σ t·tᵀ γ / (1 + γw). Which way of solving them is the fastest depends on the number of subjects, and
on whether the genes share their weights.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array, indicators
from ..tiles import slices
from .design import DENSE_SHARE, SubjectDesign, fastest, row_pairs, row_products
from .elimination import Elimination
from .equations import NormalEquations
from .roots import inverse_root, log_pivots

#: Values of an array over subjects and ratios that stay in the cache.
_TILE = 2**16


@dataclass(frozen=True)
class GridFit:
    """Fits of g genes at K ratios, at σ² = 1. The first axis has length 1 where all genes share an array."""

    rss: Array  # (g, K)
    log_det: Array  # (g, K): log|V| + log|DᵀV⁻¹D|, up to a constant per gene
    effect: Array  # (g, K, m)
    covariance: Array  # (g, K, m, m) for joint tests; otherwise its (g, K, m) diagonal


def fit_shared(design: SubjectDesign, ratios: Array, values: Array, weights: Array, *, joint: bool) -> GridFit:
    """Fit complete genes that share their (n, 1) weights, so that each ratio is factorised once for them all."""
    subjects, n_absorbed = design.subjects, design.n_absorbed
    inflation = 1 + (subjects.members @ weights) * ratios
    taken = ratios / inflation  # (S, K)
    rows = subjects.row_sums(weights) * np.sqrt(taken).T[:, None]
    equations = NormalEquations.of(design, weights, [(rows, subjects.owners)], np.zeros(1))

    weighted = weights * values
    totals, x_totals = subjects.members @ weighted, indicators(subjects.codes) @ (weights * design.columns)
    sides = (fastest(row_products(-taken, x_totals).T) @ totals).reshape(len(ratios), -1, values.shape[1])
    sides += design.columns.T @ weighted
    absorbed = sides[:, :n_absorbed]
    scores = equations.root @ (sides[:, n_absorbed:] - equations.centres @ absorbed)
    absorbed *= equations.absorbed_root[..., None]
    explained = np.einsum("kcg,kcg->kg", scores, scores) + np.einsum("kbg,kbg->kg", absorbed, absorbed)
    rss = np.einsum("ng,ng->g", weighted, values) - taken.T @ totals**2 - explained

    contrasts = design.contrasts[:, n_absorbed:] @ equations.root.mT
    log_det = np.log(inflation).sum(axis=0) + _log_det(equations, design.is_empty)
    return GridFit(rss.T, log_det[None], (contrasts @ scores).transpose(2, 0, 1), _covariance(contrasts, joint)[None])


def fit_by_subjects(
    design: SubjectDesign, ratios: Array, values: Array, weights: Array, lost: Array, *, joint: bool
) -> GridFit:
    """Fit where the subjects are few, without each gene's (g, p) ``lost`` columns.

    With R the residual projector at γ = 0, the eigenvectors of ZᵀRZ serve every ratio.
    """
    subjects, weighted = design.subjects, weights * values
    equations = NormalEquations.of(design, weights, floor=np.where(lost, np.inf, 0))
    coef = equations.solve(np.ascontiguousarray((design.columns.T @ weighted).T)[..., None])
    residuals = values - equations.predict(coef)[:, 0]
    weighted = weights * residuals

    own, others = equations.whiten(subjects.row_sums(weights), subjects.owners)
    information = -others.mT @ others - own[:, None] * own[..., None] * (subjects.owners == subjects.owners[:, None])
    np.einsum("gss->gs", information)[:] += (subjects.members @ weights).T
    spectrum, vectors = np.linalg.eigh(information)
    inflation = 1 + ratios[:, None] * np.maximum(spectrum, 0)[:, None]
    taken = ratios[:, None] / inflation  # (g, K, S)

    contrasts = design.contrasts[:, design.n_absorbed :] @ equations.root.mT
    scores, reach = (
        np.ascontiguousarray((subjects.members @ weighted).T)[:, None] @ vectors,
        contrasts @ others @ vectors,
    )
    rss = np.einsum("ng,ng->g", weighted, residuals)[:, None] - np.einsum("gks,gs->gk", taken, scores[:, 0] ** 2)
    effect = (coef[..., 0] @ design.contrasts.T)[:, None] - taken @ (reach * scores).mT
    added = (reach[:, None] * taken[:, :, None]) @ reach[:, None].mT if joint else taken @ (reach**2).mT
    log_det = np.einsum("gks->gk", np.log(inflation)) + _log_det(equations, lost)[:, None]
    return GridFit(rss, log_det, effect, _covariance(contrasts, joint)[:, None] + added)


@dataclass(frozen=True)
class SparseProducts:
    """Fits many subjects, each of which touches few columns or all of a few. The values are one more column."""

    design: SubjectDesign
    plan: Elimination
    pairs: tuple[Array, Array]  # of a subject's sums, among all (2 + c)·S, whose product is not zero
    where: Any  # (entries, S): the place of each pair's product, in their order

    @classmethod
    def if_faster(cls, design: SubjectDesign) -> SparseProducts | None:
        """Plan the work, unless the subjects are too few for it to beat :func:`fit_by_subjects`."""
        subjects, n_columns = design.subjects, design.columns.shape[1] + 1
        n_subjects = len(subjects.owners)
        touched = np.column_stack([subjects.members @ np.abs(design.rows) > 0, np.ones(n_subjects, dtype=bool)])
        sums = sparse.csr_array(touched)
        of_sums, slots = sums.nonzero()
        columns = np.where(slots, slots + design.n_absorbed - 1, subjects.owners[of_sums])
        meets = sparse.csr_array((sums.data, (of_sums, columns)), (n_subjects, n_columns))
        plan = Elimination.of((meets.T @ meets).toarray(), np.r_[design.contrasts.any(axis=0), True])
        if n_subjects <= 2 * len(plan.rest):
            return None
        subject, first, second = row_pairs(sums, sums)
        subject, first, second = (part[first >= second] for part in (subject, first, second))
        entries, places = plan.entries[columns[first], columns[second]], slots * n_subjects + of_sums
        order = np.lexsort((subject, entries))
        where = sparse.csr_array((np.ones(len(order), dtype=bool), (entries, subject)), (plan.n_entries, n_subjects))
        return cls(design, plan, (places[first[order]], places[second[order]]), where)

    def fit(self, ratios: Array, values: Array, weights: Array, lost: Array, *, joint: bool) -> GridFit:
        """Fit without each gene's (g, p) ``lost`` columns."""
        subjects, weighted, n_genes = self.design.subjects, weights * values, values.shape[1]
        sums = np.concatenate([subjects.row_sums(weights), (subjects.members @ weighted).T[:, None]], axis=1)
        sums, totals = sums.reshape(n_genes, -1), subjects.members @ weights
        products, log_det = np.empty((self.plan.n_entries, n_genes, len(ratios))), np.empty((n_genes, len(ratios)))
        for genes in slices(n_genes, _TILE // (len(totals) * len(ratios))):
            squares = sums[genes].take(self.pairs[0], axis=1) * sums[genes].take(self.pairs[1], axis=1)
            log_det[genes] = self._sum_subjects(ratios, totals[:, genes], squares, products[:, genes])
        products *= -ratios
        products += self._at_zero(values, weights, lost)[..., None]

        left, of_untested = self.plan.reduce(products.reshape(len(products), -1))
        root = inverse_root(left[:, :-1, :-1])
        scores = np.einsum("gij,gj->gi", root, left[:, -1, :-1])
        tested = self.design.contrasts[:, self.design.contrasts.any(axis=0)]
        contrasts = np.tensordot(root, tested, (2, 1)).mT
        parts = (
            left[:, -1, -1] - np.einsum("gi,gi->g", scores, scores),
            log_det.ravel() + of_untested - 2 * np.einsum("gi->g", log_pivots(np.einsum("gii->gi", root))),
            np.einsum("gmi,gi->gm", contrasts, scores),
            _covariance(contrasts, joint),
        )
        return GridFit(*(part.reshape(n_genes, len(ratios), *part.shape[1:]) for part in parts))

    def _sum_subjects(self, ratios: Array, totals: Array, squares: Array, out: Array) -> Array:
        """Write the (entries, g, K) sums of the pairs' ``squares`` over 1 + γw. Give the (g, K) log|V|."""
        (n_entries, n_subjects), n_genes = self.where.shape, len(squares)
        line = np.column_stack([np.ones(totals.size), totals.ravel()])
        inflation = (line @ np.vstack([np.ones(len(ratios)), ratios])).reshape(n_subjects, n_genes, -1)
        at_once = int(700 / np.log(2 + totals.max() * ratios[-1]))  # a log costs ten products, which must not overflow
        log_det = sum(np.log(inflation[part].prod(axis=0)) for part in slices(n_subjects, at_once))
        shares = np.reciprocal(inflation, out=inflation).swapaxes(0, 1)
        if self.where.nnz > DENSE_SHARE * n_entries * n_subjects:
            dense = np.zeros((n_genes, n_entries * n_subjects))
            dense[:, self.where.toarray().ravel()] = squares
            np.matmul(dense.reshape(n_genes, n_entries, n_subjects), shares, out=out.swapaxes(0, 1))
        else:
            matrix = sparse.csr_array((squares[0], self.where.indices, self.where.indptr), self.where.shape)
            for gene, matrix.data in enumerate(squares):
                out[:, gene] = matrix @ shares[gene]
        return np.asarray(log_det)

    def _at_zero(self, values: Array, weights: Array, lost: Array) -> Array:
        """Give the (entries, g) products at γ = 0. Information on a lost column pins its coefficient at zero."""
        entries, b, weighted = self.plan.entries, self.design.n_absorbed, weights * values
        absorbed, others = self.design.gram(weights)
        products, diagonal = np.zeros((self.plan.n_entries, len(lost))), np.diag(entries)[:-1]
        for numbers, block in (entries[b:-1, :b], absorbed[:, 1:]), (entries[b:-1, b:-1], others):
            filled = numbers < len(products) - 1
            products[numbers[filled]] = block[:, filled].T
        products[entries[-1]] = np.vstack([self.design.columns.T @ weighted, np.einsum("ng,ng->g", weighted, values)])
        products[diagonal[:b]] = absorbed[:, 0].T
        products[diagonal] += lost.T * len(values)
        return products


def _covariance(contrasts: Array, joint: bool) -> Array:
    """Give the covariance of (..., m, c) whitened contrasts, or only their variances."""
    return contrasts @ contrasts.mT if joint else np.einsum("...mc,...mc->...m", contrasts, contrasts)


def _log_det(equations: NormalEquations, lost: Array) -> Array:
    return -log_pivots(np.where(lost, 1, equations.inverse_pivots)).sum(axis=1)
