"""The sums of the cluster-robust sandwich, with subjects as the clusters. ``variance.sandwich`` has the rule.

Each gene is whitened by its own fitted covariance, and is then a plain regression. A subject has one direction in which
it moves the estimate, for each row of the contrast, and the sandwich is the variance of the residuals along those.
Only vectors are whitened, and never the design: what is needed of it are its sums within subjects. Arrays over samples
are (n, m, q, g), for m comparisons of q rows each. See "Subjects" in ``docs/methods.md``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, divide, indicators, inverse_root
from ..counts.likelihood import EffectiveCounts, effective_counts
from ..counts.lognormal import CountNoise
from ..linear.model import at_mean_weight
from ..tiles import slices
from ..variance.sandwich import Sandwich, leverage_adjusted, sandwich_variance
from .design import SubjectDesign
from .equations import NormalEquations
from .levels import Levels
from .model import LOST, row_spans
from .patterns import times

#: Values in an array over samples. A dozen of those are in use at once.
_TILE = 2**16


@dataclass(frozen=True)
class _Step:
    """The step of the whitening that takes out one grouping's random intercept. It is its own transpose."""

    levels: Levels
    means: Array  # (n, 1, 1, g): for each level, the direction of the mean, of length 1
    kept: Array  # (S, 1, 1, g): what whitening leaves of that direction

    def sums(self, terms: Array) -> Array:
        return times(self.levels.members, terms)

    def along_means(self, vectors: Array) -> Array:
        return self.sums(self.means * vectors)

    def whiten(self, vectors: Array) -> Array:
        whitened = ((self.kept - 1) * self.along_means(vectors)).take(self.levels.codes, axis=0)
        whitened *= self.means
        whitened += vectors
        return whitened


def _through(steps: Sequence[_Step], vectors: Array) -> Array:
    for step in steps:
        vectors = step.whiten(vectors)
    return vectors


@dataclass(frozen=True)
class Clusters:
    design: SubjectDesign  # of the samples over their scale
    spans: Sequence[slice]  # each comparison's rows of the design's contrasts
    #: Nested groupings, innermost first. The last is the subject, which is the cluster.
    chain: Sequence[Levels]
    #: The SD of each sample's whole error, as in the mixed model.
    scale: Array
    joint: bool
    #: Whether the subjects are fixed effects, which are taken out by centring.
    fixed: bool

    @classmethod
    def of(
        cls,
        design: Array,
        contrasts: Sequence[Array],
        chain: Sequence[Array],
        scale: Array,
        *,
        joint: bool,
        fixed: bool = False,
    ) -> Clusters:
        """Arrange an (n, p) design, (q, p) contrasts and the groupings' codes. ``fixed`` subjects are in the design."""
        codes, rows = chain[-1], np.vstack(contrasts)
        if fixed:
            centred = design - divide(indicators(codes) @ design, np.bincount(codes)[:, None])[codes]
            varies = np.linalg.norm(centred, axis=0) > LOST * np.linalg.norm(design, axis=0)
            design, rows = design[:, varies], rows[:, varies]
        arranged = SubjectDesign.of(design / scale[:, None], codes, codes.max() + 1, rows)
        levels = [*map(arranged.levels, chain[:-1]), arranged.subjects]
        return cls(arranged, row_spans(contrasts), levels, scale, joint, fixed)

    @property
    def tile_width(self) -> int:
        """A number of genes whose working arrays stay small."""
        n, q = len(self.scale), max(span.stop - span.start for span in self.spans)
        per_gene = q * max(n, self.design.values_per_gene, self.chain[0].members.shape[0] * q)
        return max(min(max(_TILE // n, 64), 2**21 // per_gene), 1)

    def compare(
        self, values: Array, weights: Array, ratios: Array, noise: CountNoise | None
    ) -> list[tuple[Sandwich, EffectiveCounts | None]]:
        """Fit a tile. ``ratios`` has each grouping's variance over the residual one, at the gene's mean weight."""
        weights = at_mean_weight(weights.astype(np.float64, copy=False))
        weights = np.ascontiguousarray(np.broadcast_to(weights, values.shape))
        fit = _WhitenedFit.of(self, values / self.scale[:, None], weights, ratios)
        rows = self.design.contrasts
        if self.joint:
            parts = [rows[None, span] for span in self.spans]
        else:
            at_once = min(4 * _TILE // values.size, 2**23 // (self.design.values_per_gene * values.shape[1]))
            parts = [rows[part, None] for part in slices(len(rows), at_once)]
        return [result for part in parts for result in fit.compare(part, noise)]


@dataclass(frozen=True)
class _WhitenedFit:
    clusters: Clusters
    steps: Sequence[_Step]
    roots: Array  # (n, 1, 1, g): of the weights
    equations: NormalEquations
    fitted: Array  # (n, 1, 1, g), whitened
    residuals: Array  # the same
    squares: Array  # (2, g): within subjects, and between them
    df: Array  # (2, g)

    @classmethod
    def of(cls, clusters: Clusters, values: Array, weights: Array, ratios: Array) -> _WhitenedFit:
        ones = roots = np.sqrt(weights)[:, None, None]  # a column of ones, as the steps so far have whitened it
        steps, taken = list[_Step](), []
        for levels, ratio in zip(clusters.chain, ratios, strict=True):
            totals = times(levels.members, ones**2)
            kept = np.zeros_like(totals) if clusters.fixed else 1 / np.sqrt(1 + ratio * totals)
            means = ones * divide(np.ones(1), np.sqrt(totals))[levels.codes]
            design_means = levels.sums((roots * _through(steps[::-1], means))[:, 0, 0])
            taken.append(levels.products(design_means, 1 - kept[:, 0, 0] ** 2))
            steps.append(_Step(levels, means, kept))
            ones = ones * kept[levels.codes]
        equations, subjects = clusters.design.equations(weights, taken), steps[-1]

        whitened = _through(steps, roots * values[:, None, None])
        coef = clusters.design.coefficients(equations, (roots * _through(steps[::-1], whitened))[:, 0, 0])
        fitted = _through(steps, roots * (clusters.design.columns @ coef)[:, None, None])
        residuals = whitened - fitted

        between = _squares(subjects.along_means(residuals))[0]
        of_means = levels.variances(equations, design_means) * kept[:, 0, 0] ** 2
        between_df = np.count_nonzero(totals[:, 0, 0], axis=0) - of_means.sum(axis=0)
        all_df = np.count_nonzero(weights, axis=0) - np.count_nonzero(equations.inverse_pivots, axis=0)
        squares = np.maximum([_squares(residuals)[0] - between, between], 0)
        df = np.array([all_df - between_df, between_df * (not clusters.fixed)])
        return cls(clusters, steps, roots, equations, fitted, residuals, squares, df * (df > 1e-6))

    def compare(self, rows: Array, noise: CountNoise | None) -> list[tuple[Sandwich, EffectiveCounts | None]]:
        """Give the sandwich and the effective counts of each of (m, q, p) contrasts. If q is over 1, m is 1."""
        flat, n_genes = rows.reshape(-1, rows.shape[2]), self.roots.shape[-1]
        coef = self.equations.solve(np.ascontiguousarray(flat.T))
        if self.clusters.joint:
            coef = coef @ inverse_root(flat @ coef).mT
        else:
            sd = np.sqrt(np.maximum(np.einsum("mp,gpm->gm", flat, coef), 0))
            coef = divide(coef, sd[:, None])
        directions = self.clusters.design.predict(coef).reshape(-1, *rows.shape[:2], n_genes)
        directions = _through(self.steps, self.roots * directions)  # orthonormal within each comparison
        influence = _through(self.steps[::-1], directions)
        if noise is None:
            return [(sandwich, None) for sandwich in self._sandwiches(directions, influence)]

        if noise.in_zero_group.any():
            shown = directions * ~noise.in_zero_group[:, None, None]
            shown = self.steps[-1].whiten(shown) if self.clusters.fixed else shown
            sandwiches = self._sandwiches(shown, _through(self.steps[::-1], shown))
        else:
            sandwiches = self._sandwiches(directions, influence)

        effects = np.einsum("nmqg,ng->mqg", directions, self.fitted[:, 0, 0])
        if self.clusters.joint:  # the combination of its rows that departs most from zero
            sd = np.sqrt(np.sum(effects**2, axis=1)).T
            influence = np.einsum("nmqg,mqg->nmg", influence, divide(effects, sd.T))[:, :, None]
            effects = sd.T[:, None]
        on_values = self.roots[:, 0, 0] / self.clusters.scale[:, None]
        counts = [
            effective_counts(effect * length, unit * length * on_values, unit**2, noise)
            for effect, unit, length in zip(effects[:, 0], influence[:, :, 0].swapaxes(0, 1), sd.T, strict=True)
        ]
        return list(zip(sandwiches, counts, strict=True))

    def _sandwiches(self, directions: Array, influence: Array) -> list[Sandwich]:
        """Measure the residuals along the directions, subject by subject. ``influence`` is those, whitened back."""
        subjects, q = self.steps[-1], directions.shape[2]
        levels = subjects.levels
        in_design, design_trace = levels.covariances(self.equations, levels.sums(self.roots * influence))
        gram = np.stack([subjects.sums(directions * directions[:, :, i, None]) for i in range(q)], axis=2)
        shares = np.einsum("smiig->smg", gram)
        residual_shares = shares - np.einsum("smiig->smg", in_design)
        adjusted = leverage_adjusted(np.ones(1), divide(residual_shares, shares))

        of_subjects = np.einsum("smijg,smijg->smg", gram, gram - 2 * in_design)
        trace = np.sum(adjusted**2 * of_subjects, axis=0) + design_trace(adjusted)
        scores = subjects.sums(directions * self.residuals)
        squares = np.einsum("smg,smqg,smqg->mg", adjusted, scores, scores)
        variance, variance_df = sandwich_variance(squares, np.sum(adjusted * residual_shares, axis=0), trace)

        between = divide(_squares(subjects.along_means(directions)), shares.sum(axis=0))
        strata = np.maximum([1 - between, between], 0) * (self.df > 0)[:, None]
        strata = divide(strata, strata.sum(axis=0)).swapaxes(0, 1)
        return [Sandwich(self.squares, self.df, *parts) for parts in zip(strata, variance, variance_df, strict=True)]


def _squares(vectors: Array) -> Array:
    return np.einsum("nmqg,nmqg->mg", vectors, vectors)
