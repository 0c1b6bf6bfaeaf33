"""A mixed model's design, arranged once so that every gene can be fitted from sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, indicators, is_nested

#: A direction of an orthonormal design is lost when less than this much of it is left.
LOST = 1e-10


@dataclass(frozen=True)
class MixedModel:
    """Fixed effects, random intercepts and contrasts.

    The longest chain of nested factors is absorbed by sums, innermost first. Each other factor crosses that
    chain, and gets a penalised column per level. The fixed effects are an orthonormal basis of the design,
    turned so that the contrasts involve only its last columns.
    """

    order: Array  # (n,): the samples, sorted so that every level of the chain is one run
    factors: tuple[Array, ...]  # each grouping factor's (n,) codes, in that order of samples
    chain: tuple[int, ...]  # the absorbed factors
    starts: tuple[Array, ...]  # for each of them, where its levels start among those of the one before
    owners: Array  # (c,): the factor of each crossed column
    fixed: Array  # (n, p)
    rows: Array  # (m, r): every contrast's rows, on the last r fixed columns
    spans: tuple[slice, ...]  # the rows of each contrast
    scale: Array  # (n,): the SD of each sample's whole error, subject included

    @classmethod
    def of(
        cls, design: Array, factors: Sequence[Array], contrasts: Sequence[Array], scale: Array | None = None
    ) -> MixedModel:
        """Arrange an (n, p) design, its intercept included, with codes for each factor and (q, p) contrasts."""
        codes = [np.unique(factor, return_inverse=True)[1] for factor in factors]
        chain = _longest_chain(codes)
        order = np.lexsort([codes[j] for j in chain])
        codes = [factor[order] for factor in codes]
        starts, firsts = [], np.arange(len(order))
        for j in chain:
            starts.append(np.flatnonzero(np.diff(codes[j][firsts], prepend=-1)))
            firsts = firsts[starts[-1]]
        owners = np.repeat(np.arange(len(codes)), [0 if j in chain else c.max() + 1 for j, c in enumerate(codes)])
        scale = np.ones(len(order)) if scale is None else scale[order]
        stacked = np.vstack([np.empty((0, design.shape[1])), *contrasts])
        fixed, rows = _basis(design[order] / scale[:, None], stacked)
        return cls(order, tuple(codes), chain, tuple(starts), owners, fixed, rows, row_spans(contrasts), scale)

    @property
    def n_columns(self) -> int:
        return len(self.owners) + self.fixed.shape[1]

    def columns(self) -> Array:
        """Give the crossed factors' indicators, then the fixed effects."""
        crossed = [indicators(codes).T.toarray() for j, codes in enumerate(self.factors) if j not in self.chain]
        return np.column_stack([*crossed, self.fixed])

    def strata(self, factor: int = 0) -> tuple[int, int]:
        """Count the residual degrees of freedom between a factor's levels, and within them."""
        n, p = self.fixed.shape
        varying = self._within(factor).shape[1]
        n_levels = int(self.factors[factor].max()) + 1
        return n_levels - (p - varying), n - n_levels - varying

    def is_within(self, factor: int = 0) -> list[bool]:
        """Say of each contrast whether comparisons within the factor's levels can estimate it."""
        basis = self._within(factor)
        rows = np.pad(self.rows, ((0, 0), (len(basis) - self.rows.shape[1], 0)))
        inside = np.sum((rows - rows @ basis @ basis.T) ** 2, axis=1) <= LOST * np.sum(rows**2, axis=1)
        return [bool(inside[span].all()) for span in self.spans]

    def _within(self, factor: int) -> Array:
        """Give a basis of the coefficients whose columns vary within the factor's levels."""
        codes = self.factors[factor]
        centred = self.fixed - (indicators(codes) @ self.fixed / np.bincount(codes)[:, None])[codes]
        values, vectors = np.linalg.eigh(centred.T @ centred)
        return vectors[:, values > LOST]

    def tile_width(self, n_points: int) -> int:
        """Give a number of genes whose working arrays, at this many sets of variances, stay small."""
        width = self.n_columns + 1
        return max(2**20 // (width * max(len(self.order), n_points * max(len(self.starts[0]), width))), 1)

    @property
    def block_width(self) -> int:
        """A number of genes that takes a fraction of a second to fit, in a few tiles."""
        return min(4 * self.tile_width(8 * len(self.factors) ** 2), 2048)


def row_spans(contrasts: Sequence[Array]) -> tuple[slice, ...]:
    """Give the rows of each contrast, once they are stacked."""
    ends = np.cumsum([len(contrast) for contrast in contrasts], dtype=int)
    return tuple(slice(end - len(contrast), end) for end, contrast in zip(ends, contrasts, strict=True))


def count_crossed(factors: Sequence[Array]) -> int:
    """Count the levels that cannot be absorbed. The work per gene grows with the cube of this."""
    codes = [np.unique(factor, return_inverse=True)[1] for factor in factors]
    chain = _longest_chain(codes)
    return sum(int(factor.max()) + 1 for j, factor in enumerate(codes) if j not in chain)


def _longest_chain(codes: Sequence[Array]) -> tuple[int, ...]:
    """Find the nested factors that have the most levels between them."""

    def size(chain: tuple[int, ...]) -> int:
        return sum(codes[j].max() + 1 for j in chain)

    chains: list[tuple[int, ...]] = []
    for j in sorted(range(len(codes)), key=lambda j: codes[j].max()):
        around = [chain for chain in chains if is_nested(codes[j], codes[chain[0]])]
        chains.append((j, *max(around, key=size, default=())))
    return max(chains, key=size)


def _basis(design: Array, rows: Array) -> tuple[Array, Array]:
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths == 0] = 1
    left, values, right = np.linalg.svd(design / lengths, full_matrices=False)
    kept = values > 1e-9 * values[0]
    rows, right = rows / lengths, right[kept]
    if (np.linalg.norm(rows - rows @ right.T @ right, axis=1) > 1e-6 * np.linalg.norm(rows, axis=1)).any():
        raise ValueError("A contrast cannot be estimated from this design.")
    rows = rows @ right.T / values[kept]
    if not len(rows):
        return left[:, kept], np.empty((0, 0))
    _, singular, rotation = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    n_tested = np.count_nonzero(singular > 1e-12)
    return left[:, kept] @ rotation[::-1].T, rows @ rotation[:n_tested][::-1].T
