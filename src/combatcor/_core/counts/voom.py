"""Precision weights from the mean-variance trend of log counts (Law et al. 2014)."""

import numpy as np

from ..arrays import Array, dot
from ..linear.equations import within_batches
from ..linear.model import LinearModel
from ..linear.moments import Moments, complete_moments
from ..tiles import map_rows
from .cpm import shifted_logs
from .lowess import lowess

_SPAN = 0.5
#: Mean log counts that are closer than this differ by rounding alone.
_TIE = 1e-12
#: The least root SD that counts as a variance.
_FLAT = 1e-3
#: The share of the genes that may lie where the trend has lost its support.
_OUTLYING = 0.05
#: Equal cells into which the trend is cut, so that a value's line is found without a search.
_CELLS = 2**14


class FlatTrendError(ValueError):
    """The trend falls to a variance of zero."""


def voom_weights(counts: Array, sizes: Array, linear: LinearModel) -> tuple[Array, Array, Moments]:
    """Give log2 CPM and its weights, both (n, G), and the unweighted sums of the log2 CPM."""
    offsets = np.log2((sizes.astype(np.float64) + 1) / 1e6)
    values = shifted_logs(counts, np.full(len(counts), 0.5), offsets)
    moments = complete_moments(values, linear)
    fit, seen = within_batches(moments), counts.max(axis=0) > 0
    if not (fit.df[0] > 0 and seen.any()):
        raise FlatTrendError("voom's trend needs genes with counts, and more samples than the model has coefficients.")
    variance = np.maximum(fit.products.yy - dot(fit.coef, fit.products.xy), 0) / fit.df
    abundance = (values.mean(axis=0) + offsets.mean())[seen]
    trend = _Trend(abundance, np.sqrt(np.sqrt(variance[seen])))
    batch_means = moments.batch_means(fit.coef)

    def weights_above(floor: float) -> Array:
        weights = np.dot(linear.columns, fit.coef)

        def fill(rows: slice) -> None:
            fitted = weights[rows]
            fitted += batch_means[linear.codes[rows]]
            fitted += offsets[rows, None]
            root_sd = trend.at(fitted)
            if floor:
                np.maximum(root_sd, floor, out=root_sd)
            if not root_sd.min() > _FLAT:
                raise FlatTrendError(
                    "voom's trend falls to a variance of zero, because many genes do not vary. "
                    "Run `pp.filter_by_expr` first, and check for duplicated samples."
                )
            np.square(np.square(root_sd, out=root_sd), out=root_sd)
            np.divide(1, root_sd, out=fitted)

        map_rows(fill, weights)
        return weights

    try:
        return values, weights_above(0), moments
    except FlatTrendError:
        # Among a few outlying genes the smoother runs on in a straight line, and so through zero. Level it off at the
        # height that it has where genes are still many. If that is zero too, the genes really do not vary.
        return values, weights_above(float(np.quantile(trend.at(abundance), _OUTLYING))), moments


def too_sparse(counts: Array) -> bool:
    """Tell whether a quarter of the genes with counts have one and the same total, as a rule a single read.

    Such ties can take over a window of the trend, which then depends on the order of the genes, in limma too.
    """
    totals = counts.sum(axis=0, dtype=np.float64)
    ties = np.unique(totals[totals > 0], return_counts=True)[1]
    return bool(ties.max(initial=0) >= max(5, ties.sum() / 4))


class _Trend:
    """The root SD as a function of the log count: linear between knots, and level beyond them."""

    def __init__(self, abundance: Array, root_sd: Array) -> None:
        x, order = _sorted_with_ties(abundance)
        knots, self.heights = lowess(x, root_sd[order], _SPAN)
        self.start, self.scale = knots[0], _CELLS / (knots[-1] - knots[0] or 1)
        self.knots = (knots - self.start) * self.scale
        edges = np.arange(_CELLS + 2.0)
        heights = np.interp(edges, self.knots, self.heights)
        self.slopes = np.diff(heights)
        self.intercepts = heights[:-1] - self.slopes * edges[:-1]
        self.intercepts[self.knots[1:-1].astype(np.intp)] = np.nan  # no single line serves a cell with a knot

    def at(self, x: Array) -> Array:
        """Evaluate the trend, overwriting ``x``."""
        x -= self.start
        x *= self.scale
        cells = x.clip(0, _CELLS, out=x).astype(np.intp)
        out = self.slopes.take(cells)
        out *= x
        out += self.intercepts.take(cells)
        bent = np.flatnonzero(np.isnan(out))
        out.put(bent, np.interp(x.take(bent), self.knots, self.heights))
        return out


def _sorted_with_ties(values: Array) -> tuple[Array, Array]:
    """Sort, making values equal that differ by rounding alone, and keeping those in their order. Give the order too."""
    order = np.argsort(values)
    ordered = values[order]
    new = np.diff(ordered, prepend=-np.inf) > _TIE
    level = np.cumsum(new) - 1
    return ordered[new][level], np.sort(level * len(values) + order) % len(values)
