"""The sums of the cluster-robust sandwich, with subjects as the clusters. ``variance.sandwich`` has the rule.

Each gene is whitened by its own fitted covariance, and is then a plain regression. A subject has one direction in which
it moves the estimate, for each row of the contrast, and the sandwich is the variance of the residuals along those.
Arrays are (n, g, ...) or (subjects, g, ...), for g genes. See "Subjects" in ``docs/methods.md``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import RANK_TOLERANCE, Array, divide, indicators
from ..counts.likelihood import EffectiveCounts, effective_counts
from ..counts.lognormal import CountNoise
from ..linear.model import at_mean_weight
from ..variance.sandwich import Sandwich, leverage_adjusted, sandwich_variance
from .model import LOST
from .roots import inverse_root


@dataclass(frozen=True)
class _Grouping:
    """One grouping of the samples, and the step of the whitening that takes out its random intercept."""

    codes: Array
    members: Any  # (S, n)
    means: Array  # (n, g): for each of its levels, the direction of the mean, of length 1
    kept: Array  # (S, g): what whitening leaves of that direction

    def sums(self, terms: Array) -> Array:
        return (self.members @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])

    def along_means(self, columns: Array) -> Array:
        return self.sums(self.means[..., None] * columns)

    def whiten(self, columns: Array) -> Array:
        taken = (1 - self.kept)[..., None] * self.along_means(columns)
        return columns - self.means[..., None] * taken[self.codes]


@dataclass(frozen=True)
class Clusters:
    design: Array  # (n, p)
    contrasts: Sequence[Array]  # each (q, p)
    #: The codes of nested groupings, innermost first. The last is the subject, which is the cluster.
    chain: Sequence[Array]
    #: The SD of each sample's whole error, as in the mixed model.
    scale: Array
    joint: bool
    #: Whether the subjects are fixed effects, which are taken out by centring.
    absorbed: bool = False

    def absorbing(self) -> Clusters:
        """Give the same model without the columns of the subjects, which the design must hold."""
        codes = self.chain[-1]
        centred = self.design - divide(indicators(codes) @ self.design, np.bincount(codes)[:, None])[codes]
        values, vectors = np.linalg.eigh(centred.T @ centred)
        basis = vectors[:, values > LOST * values[-1]]
        return replace(self, design=centred @ basis, contrasts=[rows @ basis for rows in self.contrasts], absorbed=True)

    @property
    def tile_width(self) -> int:
        """A number of genes whose working arrays stay small."""
        return max(2**18 // (self.design.size * max(map(len, self.contrasts))), 4)

    def compare(
        self, values: Array, weights: Array, ratios: Array, noise: CountNoise | None
    ) -> list[tuple[Sandwich, EffectiveCounts | None]]:
        """Fit a tile. ``ratios`` has each grouping's variance over the residual one, at the gene's mean weight."""
        roots = np.broadcast_to(np.sqrt(at_mean_weight(weights)), values.shape)
        levels = self._levels(roots, ratios)
        columns = np.empty((*values.shape, self.design.shape[1] + 1))
        columns[..., :-1], columns[..., -1] = self.design[:, None], values
        columns *= (roots / self.scale[:, None])[..., None]
        for level in levels:
            columns = level.whiten(columns)

        x, y = columns[..., :-1].swapaxes(0, 1), columns[..., -1:].swapaxes(0, 1)
        gram = x.mT @ x
        root = inverse_root(gram, RANK_TOLERANCE * np.einsum("gii->gi", gram).max(axis=1))
        basis = x @ root.mT  # (g, n, p), orthonormal
        coefficients = basis.mT @ y
        fit = _WhitenedFit.of(
            levels[-1], basis.swapaxes(0, 1), (y - basis @ coefficients).swapaxes(0, 1), roots > 0, self.absorbed
        )

        results: list[tuple[Sandwich, EffectiveCounts | None]] = []
        for contrast in self.contrasts:
            rows = contrast @ root.mT
            orthonormal = inverse_root(rows @ rows.mT) @ rows
            sandwich = fit.sandwich(
                (basis @ orthonormal.mT).swapaxes(0, 1), None if noise is None else noise.in_zero_group
            )
            if noise is None:
                results.append((sandwich, None))
                continue
            row = (orthonormal @ coefficients).mT @ orthonormal if self.joint else rows
            influence = (basis @ row.mT).swapaxes(0, 1)
            for level in levels[::-1]:
                influence = level.whiten(influence)
            shares = divide(influence[..., 0] ** 2, np.sum(row**2, axis=(1, 2)))
            influence = influence[..., 0] * roots / self.scale[:, None]
            results.append((sandwich, effective_counts((row @ coefficients)[:, 0, 0], influence, shares, noise)))
        return results

    def _levels(self, ones: Array, ratios: Array) -> list[_Grouping]:
        """``ones`` is a column of ones, as the weights and the levels so far have whitened it."""
        levels = []
        for codes, ratio in zip(self.chain, ratios, strict=True):
            members = indicators(codes)
            totals = members @ ones**2
            kept = np.zeros_like(totals) if self.absorbed else 1 / np.sqrt(1 + ratio * totals)
            levels.append(_Grouping(codes, members, divide(ones, np.sqrt(totals)[codes]), kept))
            ones = ones * kept[codes]
        return levels


@dataclass(frozen=True)
class _WhitenedFit:
    subjects: _Grouping
    basis: Array  # (n, g, p)
    residuals: Array  # (n, g, 1)
    squares: Array  # (2, g): within subjects, and between them
    df: Array  # (2, g)
    absorbed: bool

    @classmethod
    def of(cls, subjects: _Grouping, basis: Array, residuals: Array, seen: Array, absorbed: bool) -> _WhitenedFit:
        n_subjects = np.count_nonzero(subjects.sums(seen), axis=0)
        between = _squares(subjects.along_means(residuals)).sum(axis=0)
        between_df = n_subjects - _squares(subjects.along_means(basis)).sum(axis=0)
        within_df = seen.sum(axis=0) - _squares(basis).sum(axis=0) - between_df
        squares = np.array([_squares(residuals).sum(axis=0) - between, between])
        df = np.array([within_df, between_df * (not absorbed)])
        return cls(subjects, basis, residuals, np.maximum(squares, 0), df * (df > 1e-6), absorbed)

    def sandwich(self, directions: Array, in_zero_group: Array | None) -> Sandwich:
        """Measure the residuals along the (n, g, q) orthonormal directions of a comparison, subject by subject."""
        subjects = self.subjects
        if in_zero_group is not None:
            directions = directions * ~in_zero_group[..., None]
            directions = subjects.whiten(directions) if self.absorbed else directions
        gram = subjects.sums(directions[..., None] * directions[:, :, None])  # (S, g, q, q)
        in_design = subjects.sums(directions[..., None] * self.basis[:, :, None])  # (S, g, q, p)
        shares = np.einsum("sgii->sg", gram)
        between = divide(_squares(subjects.along_means(directions)).sum(axis=0), shares.sum(axis=0))
        residual_shares = shares - _squares(in_design).sum(axis=2)
        adjusted = leverage_adjusted(np.ones(1), divide(residual_shares, shares))

        of_subjects = _squares(gram).sum(axis=2) - 2 * np.einsum("sgij,sgip,sgjp->sg", gram, in_design, in_design)
        weighted = (in_design * np.sqrt(adjusted)[..., None, None]).swapaxes(0, 1)
        weighted = weighted.reshape(len(between), -1, in_design.shape[3])
        trace = np.sum(adjusted**2 * of_subjects, axis=0) + _squares(weighted.mT @ weighted).sum(axis=1)
        squares = np.sum(adjusted * _squares(subjects.sums(directions * self.residuals)), axis=0)
        strata = np.maximum([1 - between, between], 0) * (self.df > 0)
        strata = divide(strata, strata.sum(axis=0))
        variance, variance_df = sandwich_variance(squares, np.sum(adjusted * residual_shares, axis=0), trace)
        return Sandwich(self.squares, self.df, strata, variance, variance_df)


def _squares(vectors: Array) -> Array:
    return np.einsum("...i,...i->...", vectors, vectors)
