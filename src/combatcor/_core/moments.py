"""Per-batch sums: all that ComBat and the tests need to know about the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .arrays import RANK_TOLERANCE, Array, batch_matvec, divide, dot, slices
from .layout import TILE, Layout

_DESIGN_FIELDS = ("count", "weight", "x_mean", "xx")
_DATA_FIELDS = ("y_mean", "xy", "yy")


@dataclass(frozen=True)
class Moments:
    """Weighted means, and cross-products centred within each batch.

    A gene that is constant in a batch has ``yy`` of exactly zero there.
    """

    count: Array  # (B, g)
    weight: Array  # (B, g)
    x_mean: Array  # (B, p, g)
    xx: Array  # (B, p, p, g)
    y_mean: Array  # (B, G)
    xy: Array  # (B, p, G)
    yy: Array  # (B, G)
    x_scale: Array  # (p,)

    @classmethod
    def zeros(cls, layout: Layout, n_genes: int, n_designs: int) -> Moments:
        b, p = layout.n_batches, layout.columns.shape[1]
        design = [np.zeros((*shape, n_designs)) for shape in ((b,), (b,), (b, p), (b, p, p))]
        data = [np.zeros((*shape, n_genes)) for shape in ((b,), (b, p), (b,))]
        return cls(*design, *data, x_scale=layout.x_scale)  # type: ignore[misc]

    @property
    def n_genes(self) -> int:
        return self.yy.shape[1]

    @property
    def shared(self) -> bool:
        """Whether all genes have the same design."""
        return self.count.shape[1] == 1

    @property
    def finite(self) -> Array:
        """Flag the genes whose sums met no NaN and no infinity."""
        return np.isfinite(self.yy.sum(axis=0) + self.y_mean.sum(axis=0))

    @property
    def pivot_floor(self) -> Array:
        """The (p, g) sum of squares below which a design column counts as aliased."""
        return RANK_TOLERANCE * self.x_scale[:, None] * self.weight.sum(axis=0)

    def take(self, genes: Array, *, same_design: bool = False) -> Moments:
        """Select genes by mask or position; ``same_design`` promises that they share the first one's."""
        if genes.dtype == bool:
            if genes.all() and not same_design:
                return self
            genes = np.flatnonzero(genes)
        changes = {name: getattr(self, name).take(genes, axis=-1) for name in _DATA_FIELDS}
        if not self.shared:
            designs = genes[:1] if same_design else genes
            changes |= {name: getattr(self, name).take(designs, axis=-1) for name in _DESIGN_FIELDS}
        return replace(self, **changes)

    def put(self, genes: Array, other: Moments) -> Moments:
        """Replace the sums of the masked genes by ``other``."""
        changes = {}
        for name in _DESIGN_FIELDS + _DATA_FIELDS:
            own = getattr(self, name)
            changes[name] = np.broadcast_to(own, (*own.shape[:-1], self.n_genes)).copy()
            changes[name][..., genes] = getattr(other, name)
        return replace(self, **changes)

    def blank(self, genes: Array) -> Moments:
        """Make the masked genes' sums NaN throughout; unlike infinity, NaN passes through arithmetic quietly."""
        if not genes.any():
            return self
        return replace(self, **{name: np.where(genes, np.nan, getattr(self, name)) for name in _DATA_FIELDS})

    def totals(self) -> tuple[Array, Array]:
        """Pool the batches into each gene's mean and centred sum of squares."""
        mean = divide(dot(self.weight, self.y_mean), self.weight.sum(axis=0))
        return mean, self.yy.sum(axis=0) + dot(self.weight, (self.y_mean - mean) ** 2)

    def gene_means(self) -> Array:
        return np.where(self.count.any(axis=0), self.totals()[0], np.nan)

    def residual_ss(self, coef: Array) -> Array:
        """Sum the squared residuals of each batch and gene, given (p, G) coefficients."""
        explained = np.einsum("big,ig->bg", 2 * self.xy - batch_matvec(self.xx, coef), coef)
        return np.maximum(self.yy - explained, 0)

    def batch_means(self, coef: Array) -> Array:
        """Give the (B, G) batch coefficients that go with (p, G) coefficients of the design columns."""
        if self.shared:
            return self.y_mean - np.dot(self.x_mean[..., 0], coef)
        return self.y_mean - np.einsum("big,ig->bg", self.x_mean, coef)


def complete_moments(block: Array, layout: Layout) -> Moments:
    """Reduce an (n, G) block, quickly. A gene with NaN or infinity gets sums that are not finite."""
    n_genes = block.shape[1]
    out = Moments.zeros(layout, n_genes, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        for batch in layout.batches:
            b = batch.index
            # Shifting by a value of the batch keeps the digits, and makes a constant gene exactly zero.
            origin = block[batch.rows[0]].astype(np.float64)
            sums = np.zeros((len(batch.features), n_genes))
            for part in slices(len(batch.rows), TILE // n_genes):
                tile = block[batch.rows[part]].astype(np.float64, copy=False)
                tile -= origin
                sums += batch.features[:, part] @ tile
                weighted = tile if layout.weights is None else tile * batch.features[0, part, None]
                out.yy[b] += dot(weighted, tile)
            offset = sums[0] / batch.weight
            out.y_mean[b], out.xy[b] = origin + offset, sums[1:]
            out.yy[b] -= offset * sums[0]
            out.count[b], out.weight[b] = len(batch.rows), batch.weight
            out.x_mean[b, :, 0], out.xx[b, :, :, 0] = batch.x_mean, batch.xx
    return out


def genewise_moments(block: Array, layout: Layout, weights: Array | None = None) -> Moments:
    """Reduce an (n, G) block over each gene's observed samples, with optional (n, G) weights."""
    n_genes, p = block.shape[1], layout.columns.shape[1]
    out = Moments.zeros(layout, n_genes, n_genes)
    with np.errstate(invalid="ignore", over="ignore"):
        for batch in layout.batches:
            b, y = batch.index, block[batch.rows].astype(np.float64, copy=False)
            observed = ~np.isnan(y)
            origin = np.where(observed.any(axis=0), y[observed.argmax(axis=0), np.arange(n_genes)], 0)
            y = np.where(observed, y - origin, 0)
            w = np.where(observed, batch.features[0, :, None] if weights is None else weights[batch.rows], 0)
            x = layout.columns[batch.rows] - batch.x_mean
            total, x_sum, wy = w.sum(axis=0), x.T @ w, w * y
            x_offset, y_offset = divide(x_sum, total), divide(wy.sum(axis=0), total)
            out.count[b], out.weight[b] = observed.sum(axis=0), total
            out.x_mean[b], out.y_mean[b] = batch.x_mean[:, None] + x_offset, origin + y_offset
            out.xy[b], out.yy[b] = x.T @ wy - x_sum * y_offset, dot(wy, y) - total * y_offset**2
            for i in range(p):
                out.xx[b, i] = (x.T * x[:, i]) @ w - x_sum * x_offset[i]
    return out


def merge(first: Moments, second: Moments) -> Moments:
    """Pool the sums of two sets of samples, by the pairwise update of Chan, Golub and LeVeque."""
    weight = first.weight + second.weight
    share = divide(second.weight, weight)
    between = first.weight * share
    with np.errstate(invalid="ignore", over="ignore"):
        dx, dy = second.x_mean - first.x_mean, second.y_mean - first.y_mean
        weighted_dx = between[:, None] * dx
        return Moments(
            count=first.count + second.count,
            weight=weight,
            x_mean=first.x_mean + share[:, None] * dx,
            xx=first.xx + second.xx + weighted_dx[:, :, None] * dx[:, None],
            y_mean=np.where(first.weight > 0, first.y_mean + share * dy, second.y_mean),
            xy=first.xy + second.xy + weighted_dx * dy[:, None],
            yy=first.yy + second.yy + between * dy**2,
            x_scale=first.x_scale,
        )


def join(parts: Sequence[Moments], *, same_design: bool) -> Moments:
    """Put the sums of several sets of genes side by side."""
    names = _DATA_FIELDS if same_design else _DESIGN_FIELDS + _DATA_FIELDS
    joined = {name: np.concatenate([getattr(part, name) for part in parts], axis=-1) for name in names}
    return replace(parts[0], **joined)


def design_moments(layout: Layout) -> Moments:
    """Give the sums of a gene of zeros: the design alone."""
    return complete_moments(np.zeros((len(layout.codes), 1)), layout)
