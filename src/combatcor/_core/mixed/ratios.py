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

from ..arrays import Array, inverse_root
from ..tiles import slices
from .design import SubjectDesign
from .elimination import Elimination
from .levels import DenseLevels, sparse_terms, touched_columns
from .patterns import DENSE_SHARE, fastest, row_pairs, row_products, summing
from .roots import log_pivots, schur_complement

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
    subjects, weighted = design.subjects, weights * values
    inflation = 1 + (subjects.members @ weights) * ratios
    taken = ratios / inflation  # (S, K)
    equations = design.equations(weights, [subjects.products(subjects.sums(weights), taken)], np.zeros(1))

    totals, x_totals = subjects.members @ weighted, summing(subjects.codes, len(taken)) @ (weights * design.columns)
    sides = (fastest(row_products(-taken, x_totals).T) @ totals).reshape(len(ratios), -1, values.shape[1])
    sides += design.columns.T @ weighted
    scores, contrasts = equations.whiten(sides), equations.whiten(design.contrasts.T).mT
    rss = np.einsum("ng,ng->g", weighted, values) - taken.T @ totals**2 - np.einsum("kpg,kpg->kg", scores, scores)
    log_det = np.log(inflation).sum(axis=0) - log_pivots(equations.inverse_pivots).sum(axis=0)
    return GridFit(rss.T, log_det[None], (contrasts @ scores).transpose(2, 0, 1), _covariance(contrasts, joint)[None])


def plan_fits(design: SubjectDesign) -> FewSubjects | ManySubjects:
    """Choose the faster way to fit genes with weights of their own."""
    codes, n_subjects = design.subjects.codes, design.subjects.members.shape[0]
    touched = np.column_stack([touched_columns(design.matrix, codes, n_subjects), np.ones(n_subjects, dtype=bool)])
    plan = Elimination.of(touched, np.r_[design.contrasts.any(axis=0), True])
    if n_subjects <= 2 * len(plan.rest):
        return FewSubjects(design, DenseLevels.of(design.matrix, codes, n_subjects, design.plan))
    return ManySubjects.of(design, touched, plan)


@dataclass(frozen=True)
class FewSubjects:
    """With R the residual projector at γ = 0, the eigenvectors of ZᵀRZ serve every ratio."""

    design: SubjectDesign
    subjects: DenseLevels

    def values_per_gene(self, n_ratios: int, *, joint: bool) -> int:
        (m, p), n_subjects = self.design.contrasts.shape, self.subjects.members.shape[0]
        return max(p, n_subjects) ** 2 // 8 + n_ratios * (n_subjects + m + joint * m * (n_subjects + m))

    def fit(self, ratios: Array, values: Array, weights: Array, lost: Array, *, joint: bool) -> GridFit:
        """Fit without each gene's (p, g) ``lost`` columns."""
        design, subjects = self.design, self.subjects
        equations = design.equations(weights, floor=np.where(lost, np.inf, 0))
        coef = design.coefficients(equations, weights * values)
        residuals = values - design.columns @ coef
        weighted = weights * residuals

        sums, contrasts = equations.whiten(subjects.sums(weights)), equations.whiten(design.contrasts.T).mT
        information = -sums.mT @ sums
        np.einsum("gss->gs", information)[:] += (subjects.members @ weights).T
        spectrum, vectors = np.linalg.eigh(information)
        inflation = 1 + ratios[:, None] * np.maximum(spectrum, 0)[:, None]
        taken = ratios[:, None] / inflation  # (g, K, S)

        scores, reach = np.einsum("sg,gst->gt", subjects.members @ weighted, vectors), contrasts @ sums @ vectors
        rss = np.einsum("ng,ng->g", weighted, residuals)[:, None] - np.einsum("gks,gs->gk", taken, scores**2)
        effect = (design.contrasts @ coef).T[:, None] - taken @ (reach * scores[:, None]).mT
        added = (reach[:, None] * taken[:, :, None]) @ reach[:, None].mT if joint else taken @ (reach**2).mT
        at_zero = -log_pivots(np.where(lost, 1, equations.inverse_pivots)).sum(axis=0)
        log_det = np.einsum("gks->gk", np.log(inflation)) + at_zero[:, None]
        return GridFit(rss, log_det, effect, _covariance(contrasts, joint)[:, None] + added)


@dataclass(frozen=True)
class ManySubjects:
    """Each ratio has an elimination of its own, which ends with the tested columns. The values are one more column."""

    design: SubjectDesign
    plan: Elimination
    terms: Any  # (sums, n): sums the design's rows within the subjects
    pairs: tuple[Array, Array]  # of one subject's sums, among those and then the S of the values
    where: Any  # (entries, S): the place of each pair's product, in their order

    @classmethod
    def of(cls, design: SubjectDesign, touched: Array, plan: Elimination) -> ManySubjects:
        rows = sparse.csr_array(touched)
        subject, first, second = row_pairs(rows, rows)
        subject, first, second = (part[first >= second] for part in (subject, first, second))
        entries = plan.entries[rows.indices[first], rows.indices[second]]
        order = np.lexsort((subject, entries))
        places = np.argsort(np.argsort(rows.indices == touched.shape[1] - 1, kind="stable"))
        where = sparse.csr_array((np.ones(len(order), dtype=bool), (entries, subject)), (plan.n_entries, len(touched)))
        terms = sparse_terms(design.matrix, design.subjects.codes, touched[:, :-1])
        return cls(design, plan, terms, (places[first[order]], places[second[order]]), where)

    def values_per_gene(self, n_ratios: int, *, joint: bool) -> int:
        m, n_tested = len(self.design.contrasts), np.count_nonzero(self.design.contrasts.any(axis=0))
        return 2 * self.where.nnz + n_ratios * (self.plan.n_entries + m * (n_tested + 1 + joint * m))

    def fit(self, ratios: Array, values: Array, weights: Array, lost: Array, *, joint: bool) -> GridFit:
        """Fit without each gene's (p, g) ``lost`` columns."""
        members, n_genes = self.design.subjects.members, values.shape[1]
        sums = np.ascontiguousarray(np.vstack([self.terms @ weights, members @ (weights * values)]).T)
        products, log_det = self._sum_subjects(ratios, members @ weights, sums)
        products *= -ratios
        products += self._at_zero(values, weights, lost)[..., None]

        products, log_det = products.reshape(len(products), -1), log_det.ravel()
        for step in self.plan.rounds:
            log_det -= log_pivots(step.eliminate(products)[0]).sum(axis=0)
        tested = self.design.contrasts[:, self.design.contrasts.any(axis=0)]
        left, of_untested = schur_complement(self.plan.dense_rest(products), tested.shape[1] + 1)
        root = inverse_root(left[:, :-1, :-1])
        scores, contrasts = np.einsum("gij,gj->gi", root, left[:, -1, :-1]), np.tensordot(root, tested, (2, 1)).mT
        parts = (
            left[:, -1, -1] - np.einsum("gi,gi->g", scores, scores),
            log_det + of_untested - 2 * np.einsum("gi->g", log_pivots(np.einsum("gii->gi", root))),
            np.einsum("gmi,gi->gm", contrasts, scores),
            _covariance(contrasts, joint),
        )
        return GridFit(*(part.reshape(n_genes, len(ratios), *part.shape[1:]) for part in parts))

    def _sum_subjects(self, ratios: Array, totals: Array, sums: Array) -> tuple[Array, Array]:
        """Give the (entries, g, K) sums of t·tᵀ / (1 + γw), and the (g, K) log|V|."""
        (n_entries, n_subjects), n_genes = self.where.shape, len(sums)
        products, log_det = np.empty((n_entries, n_genes, len(ratios))), np.zeros((n_genes, len(ratios)))
        squares = sums.take(self.pairs[0], axis=1) * sums.take(self.pairs[1], axis=1)
        if dense := self.where.nnz > DENSE_SHARE * n_entries * n_subjects:
            filled = self.where.toarray()
            places = filled * np.cumsum(filled).reshape(filled.shape)  # the rest take a zero that is put in front
            squares = np.pad(squares, ((0, 0), (1, 0))).take(places, axis=1)
        matrix, line = self.where.astype(np.float64), np.vstack([np.ones(len(ratios)), ratios])
        on_line = np.stack([np.ones_like(totals.T), totals.T], axis=2)
        at_once = int(700 / np.log(2 + totals.max() * ratios[-1]))  # a log costs ten products, which must not overflow
        for genes in slices(n_genes, _TILE // (n_subjects * len(ratios))):
            inflation = on_line[genes] @ line  # (g, S, K)
            for part in slices(n_subjects, at_once):
                log_det[genes] += np.log(inflation[:, part].prod(axis=1))
            shares = np.reciprocal(inflation, out=inflation)
            if dense:
                products[:, genes] = (squares[genes] @ shares).swapaxes(0, 1)
            else:
                for gene, of_gene in enumerate(shares, genes.start):
                    matrix.data = squares[gene]
                    products[:, gene] = matrix @ of_gene
        return products, log_det

    def _at_zero(self, values: Array, weights: Array, lost: Array) -> Array:
        """Give the (entries, g) products at γ = 0. Information on a lost column pins its coefficient at zero."""
        design, entries, weighted = self.design, self.plan.entries, weights * values
        products = np.zeros((self.plan.n_entries, values.shape[1]))
        products[entries[design.plan.lower]] = design.gram(weights)[:-1]
        products[entries[-1]] = np.vstack([design.columns.T @ weighted, np.einsum("ng,ng->g", weighted, values)])
        products[np.diag(entries)[:-1]] += lost * len(values)
        return products


def _covariance(contrasts: Array, joint: bool) -> Array:
    """Give the covariance of (..., m, c) whitened contrasts, or only their variances."""
    return contrasts @ contrasts.mT if joint else np.einsum("...mc,...mc->...m", contrasts, contrasts)
