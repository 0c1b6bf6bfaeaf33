"""Sums per level of a linear model, read in one pass: all that ComBat and the published tests need of the data.

The levels are as a rule the batches, and are called so here.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import RANK_TOLERANCE, Array, batch_matvec, divide, dot
from ..tiles import NOT_BY_GENE, TILE, slices
from .model import LinearModel

_DESIGN_FIELDS = ("count", "weight", "x_mean", "xx")
_DATA_FIELDS = ("y_mean", "xy", "yy")
#: Values in a tile of which several copies are at work, and the fewest genes in one.
_TILE, _MIN_WIDTH = TILE // 4, 256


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
    x_scale: Array = field(metadata=NOT_BY_GENE)  # (p,)

    @classmethod
    def zeros(cls, linear: LinearModel, n_genes: int, n_designs: int) -> Moments:
        b, p = linear.n_levels, linear.columns.shape[1]
        design = [np.zeros((*shape, n_designs)) for shape in ((b,), (b,), (b, p), (b, p, p))]
        data = [np.zeros((*shape, n_genes)) for shape in ((b,), (b, p), (b,))]
        return cls(*design, *data, x_scale=linear.x_scale)  # type: ignore[misc]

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

    def put(self, genes: Array, other: Moments) -> Moments:
        """Replace the sums of the masked genes by ``other``."""
        changes = {}
        for name in _DESIGN_FIELDS + _DATA_FIELDS:
            sums = getattr(self, name)
            changes[name] = np.broadcast_to(sums, (*sums.shape[:-1], self.n_genes)).copy()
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


@dataclass(frozen=True)
class _Stack:
    """k batches of m samples each. Small batches are reduced together, so that each does not cost a round of calls."""

    index: Array  # (k,)
    rows: Array  # (k, m)
    weight: Array  # (k, 1)
    x_mean: Array  # (k, p)
    terms: Array  # (k, 1 + p, m): [1, centred columns]
    features: Array  # the same, times the samples' weights


def _stacks(linear: LinearModel, weights: Array | None, n_genes: int) -> Iterator[_Stack]:
    sizes = linear.sizes
    for size in np.unique(sizes[sizes > 0]).tolist():
        batches = np.flatnonzero(sizes == size)
        for part in slices(len(batches), _TILE // (size * max(n_genes, 1))):
            rows = np.array([linear.level_rows[batch] for batch in batches[part]])
            w = np.ones((len(rows), 1, size)) if weights is None else weights[rows][:, None]
            columns, total = linear.columns.take(rows, axis=0), w.sum(axis=2)
            x_mean = (w @ columns)[:, 0] / total
            terms = np.ones((len(rows), 1 + columns.shape[2], size))
            np.subtract(columns.mT, x_mean[..., None], out=terms[:, 1:])
            yield _Stack(batches[part], rows, total, x_mean, terms, terms if weights is None else terms * w)


def _gather(block: Array, rows: Array, genes: slice) -> Array:
    """Copy (k, m) rows into a (k, m, g) tile."""
    return block[rows, genes].astype(np.float64, copy=False)


def complete_moments(block: Array, linear: LinearModel, weights: Array | None = None) -> Moments:
    """Reduce an (n, G) block quickly, under (n,) weights. A gene with NaN or infinity gets sums that are not finite."""
    n_genes = block.shape[1]
    out = Moments.zeros(linear, n_genes, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        for stack in _stacks(linear, weights, n_genes):
            b, size = stack.index, stack.rows.shape[1]
            out.xx[b, :, :, 0] = stack.features[:, 1:] @ stack.terms[:, 1:].mT
            out.count[b], out.weight[b], out.x_mean[b, :, 0] = size, stack.weight, stack.x_mean
            # Long rows are the quickest to read, but the sums of a tile must stay smaller than the tile.
            for genes in slices(n_genes, max(_TILE // min(size, 4 * stack.features.shape[1]), _MIN_WIDTH)):
                _put_complete(out, stack, genes, block, weighted=weights is not None)
    return out


def _put_complete(out: Moments, stack: _Stack, genes: slice, block: Array, *, weighted: bool) -> None:
    # Shifting by a value of the batch keeps the digits, and makes a constant gene exactly zero.
    origin = _gather(block, stack.rows[:, :1], genes)

    def add_up(part: slice) -> tuple[Array, Array]:
        y, features = _gather(block, stack.rows[:, part], genes), stack.features[..., part]
        y -= origin
        return features @ y, dot(y * features[:, 0, :, None] if weighted else y, y)

    parts = map(add_up, slices(stack.rows.shape[1], TILE // origin.size))
    sums, squares = next(parts)
    for more_sums, more_squares in parts:
        sums += more_sums
        squares += more_squares
    b, offset = stack.index, sums[:, 0] / stack.weight
    out.y_mean[b, genes], out.xy[b, :, genes] = origin[:, 0] + offset, sums[:, 1:]
    out.yy[b, genes] = squares - offset * sums[:, 0]


def genewise_moments(block: Array, linear: LinearModel, weights: Array | None = None) -> Moments:
    """Reduce an (n, G) block over each gene's observed samples, under (n,) or (n, G) weights."""
    n_genes = block.shape[1]
    out, per_sample = Moments.zeros(linear, n_genes, n_genes), weights is not None and weights.ndim == 1
    with np.errstate(invalid="ignore", over="ignore"):
        for stack in _stacks(linear, weights if per_sample else None, n_genes):
            for genes in slices(n_genes, max(_TILE // stack.rows.size, _MIN_WIDTH)):
                y = _gather(block, stack.rows, genes)
                if weights is None or per_sample:
                    w = stack.features[:, 0, :, None].repeat(y.shape[2], axis=2)
                else:
                    w = _gather(weights, stack.rows, genes)
                _put_genewise(out, stack, genes, y, w)
    return out


def _put_genewise(out: Moments, stack: _Stack, genes: slice, y: Array, w: Array) -> None:
    """Reduce (k, m, g) values and weights, overwriting both."""
    b, terms, x = stack.index, stack.terms, stack.terms[:, 1:]
    origin, out.count[b, genes] = _shift_observed(y, w)
    wy = w * y
    w_sums, y_sums = terms @ w, terms @ wy
    total, x_sum = w_sums[:, 0], w_sums[:, 1:]
    divisor = total if total.min() > 0 else np.where(total > 0, total, np.inf)
    x_offset, y_offset = x_sum / divisor[:, None], y_sums[:, 0] / divisor
    out.weight[b, genes] = total
    out.x_mean[b, :, genes], out.y_mean[b, genes] = stack.x_mean[..., None] + x_offset, origin + y_offset
    out.xy[b, :, genes] = y_sums[:, 1:] - x_sum * y_offset[:, None]
    out.yy[b, genes] = dot(wy, y) - y_sums[:, 0] * y_offset
    for i in range(x.shape[1]):
        products = (x[:, i:] * x[:, i, None]) @ w
        products -= x_sum[:, i:] * x_offset[:, i, None]
        out.xx[b, i, i:, genes], out.xx[b, i + 1 :, i, genes] = products, products[:, 1:]


def _shift_observed(y: Array, w: Array) -> tuple[Array, Array | int]:
    """Shift each batch by one of its values, and zero both arrays where y is NaN. Give the shifts and the counts."""
    origin, missing = y[:, 0].copy(), np.isnan(y)
    if not missing.any():
        y -= origin[:, None]
        return origin, y.shape[1]
    origin = np.where(missing[:, 0], np.fmax.reduce(y, axis=1), origin)
    origin[np.isnan(origin)] = 0
    y -= origin[:, None]
    keep = (missing.view(np.int8) - 1).astype(np.int64)  # all bits or none: unlike `where`, this does not branch
    for bits in (y.view(np.int64), w.view(np.int64)):
        bits &= keep
    return origin, -keep.sum(axis=1)


def merge_moments(first: Moments, second: Moments) -> Moments:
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


def design_moments(linear: LinearModel) -> Moments:
    """Give the sums of a gene of zeros: the design alone."""
    return complete_moments(np.zeros((len(linear.codes), 1)), linear)
