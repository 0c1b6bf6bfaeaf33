"""A batch correction as an affine map per gene and batch, for data and for their sums."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, dot, finite_row_sums
from ..linear.model import LinearModel
from ..linear.moments import Moments
from ..tiles import TILE, scatter, slices


@dataclass(frozen=True)
class Adjustment:
    """adjusted = scale × (y − Xβ) + shift + Xβ − Nη, where N is the first ``n_nuisance`` columns.

    ``coef`` stacks η on β. A gene that is passed through has scale 1 and zeros elsewhere.
    """

    scale: Array  # (B, G)
    shift: Array  # (B, G)
    coef: Array  # (p, G)
    n_nuisance: int = 0

    def expand(self, fitted: Array) -> Adjustment:
        """Extend a map of the masked genes to all genes, passing the others through."""
        scale, shift = scatter(self.scale, fitted, 1), scatter(self.shift, fitted, 0)
        return replace(self, scale=scale, shift=shift, coef=scatter(self.coef, fitted, 0))

    def _slopes(self, batch: int, n_columns: int) -> Array:
        """Give the (p, G) multiples of the columns that the map adds; later columns get none."""
        slopes = np.zeros((n_columns, self.coef.shape[1]))
        slopes[: len(self.coef)] = self.coef * (1 - self.scale[batch])
        slopes[: self.n_nuisance] = -self.coef[: self.n_nuisance]
        return slopes

    def apply(self, block: Array, linear: LinearModel, out: Array) -> Array:
        """Write the adjusted (n, G) block into ``out``. Give its rows' sums, which are cheap while it is in cache."""
        sums, step = np.empty(len(block)), max(TILE // block.shape[1], 1)
        scratch = np.empty((min(step, len(block)), block.shape[1]))
        for b, members, features, terms in self._by_batch(linear):
            for part in slices(len(members), step):
                rows = members[part]
                tile = block[rows].astype(np.float64, copy=False)
                tile *= self.scale[b]
                tile += np.dot(features[part], terms, out=scratch[: len(rows)])
                out[rows], sums[rows] = tile, finite_row_sums(tile)
        return sums

    def restore(self, block: Array, linear: LinearModel) -> Array:
        """Give the unadjusted values of an adjusted (n, G) block."""
        restored = np.empty(block.shape)
        for b, members, features, terms in self._by_batch(linear):
            restored[members] = (block[members] - np.dot(features, terms)) / self.scale[b]
        return restored

    def _by_batch(self, linear: LinearModel) -> Iterator[tuple[int, Array, Array, Array]]:
        """Yield each batch with its samples, and the two matrices whose product the map adds to their scaled values."""
        for b, members in enumerate(linear.level_rows):
            if len(members):
                features = np.column_stack([np.ones(len(members)), linear.columns[members]])
                yield b, members, features, np.vstack([self.shift[b], self._slopes(b, len(self.coef))])

    def adjust_sums(self, moments: Moments) -> Moments:
        """Give the sums that the adjusted data would have, without touching the data."""
        return self._map_sums(moments, self.scale, self.shift, np.ones(len(self.scale)))

    def restore_sums(self, moments: Moments, precision: float) -> Moments:
        """Give the sums of the unadjusted data, from adjusted data stored at a relative ``precision``."""
        restored = self._map_sums(moments, 1 / self.scale, -self.shift / self.scale, -1 / self.scale)
        # What was constant in a batch comes back as rounding noise, which must not pass for variance.
        noise = 1e-13 * moments.yy + (2 * precision) ** 2 * (moments.weight * moments.y_mean**2 + moments.yy)
        varies = restored.yy * self.scale**2 > noise
        return replace(restored, xy=restored.xy * varies[:, None], yy=restored.yy * varies)

    def _map_sums(self, moments: Moments, scale: Array, shift: Array, slope_factor: Array) -> Moments:
        y_mean, xy, yy = (np.empty_like(field) for field in (moments.y_mean, moments.xy, moments.yy))
        for b in range(len(scale)):
            slopes = self._slopes(b, moments.xy.shape[1]) * slope_factor[b]
            scaled_xy = scale[b] * moments.xy[b]
            y_mean[b] = scale[b] * moments.y_mean[b] + shift[b] + dot(moments.x_mean[b], slopes)
            xy[b] = scaled_xy + np.einsum("ijg,jg->ig", moments.xx[b], slopes)
            yy[b] = scale[b] ** 2 * moments.yy[b] + dot(slopes, scaled_xy + xy[b])
        return replace(moments, y_mean=y_mean, xy=xy, yy=np.maximum(yy, 0))
