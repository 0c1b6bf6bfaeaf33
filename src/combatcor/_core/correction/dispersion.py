"""One batch's negative binomial dispersions, by Cox-Reid likelihood (McCarthy, Chen and Smyth 2012)."""

import numpy as np

from ..arrays import Array
from ..tiles import slices, thread_map
from .negative_binomial import NegativeBinomial

#: A gene with fewer reads in the batch says too little about its dispersion.
_MIN_READS = 5
_COMMON_RANGE = (1e-5, 4.0)
#: Where a gene's likelihood is evaluated, and where its spline is searched: log2 of the ratio to the common value.
_GRID, _FINE = np.linspace(-6, 6, 11), np.linspace(-6, 6, 121)


def tile_width(n_samples: int, n_columns: int) -> int:
    """Give the number of genes whose working arrays stay in a core's cache."""
    return max(2**15 // (n_samples + n_columns**2), 16)


def batch_dispersions(counts: Array, columns: Array, offset: Array) -> Array:
    """Give each gene's dispersion, unshrunk. A batch that cannot fit the covariates gives all genes the common one."""
    from scipy import interpolate, optimize  # slow to load, and needed nowhere else in `pp`

    n, p = columns.shape
    genewise = n > p + 1 and _full_rank(columns)
    model = NegativeBinomial(np.zeros(n, dtype=np.intp), columns if genewise else columns[:, :0], offset)
    enough = counts.sum(axis=0) >= _MIN_READS
    genes = np.flatnonzero(enough) if enough.any() else np.arange(len(enough))
    tiles = [_Tile(model, counts.take(genes[part], axis=1)) for part in slices(len(genes), tile_width(n, p))]

    def loss(log_dispersion: float) -> float:
        return -sum(thread_map(lambda tile: tile.likelihood(np.exp(log_dispersion)).sum(), tiles))

    best = optimize.minimize_scalar(loss, bounds=np.log(_COMMON_RANGE), method="bounded", options={"xatol": 2e-3})
    dispersions = np.full(len(enough), common := np.exp(best.x))
    if genewise and enough.any():
        spline = interpolate.CubicSpline(_GRID, np.eye(len(_GRID)))(_FINE)
        ratios = thread_map(lambda tile: _peak(spline @ tile.profile(common)), tiles)
        dispersions[genes] *= 2 ** np.concatenate(ratios)
    return dispersions


class _Tile:
    """Some genes, and their latest fit, from which the next one starts."""

    def __init__(self, model: NegativeBinomial, counts: Array) -> None:
        self.model, self.counts, self.coef = model, counts, model.start(counts)

    def likelihood(self, dispersion: float) -> Array:
        self.coef = self.model.fit(self.counts, dispersion, self.coef).coef
        return self.model.cox_reid(self.counts, dispersion, self.coef)

    def profile(self, common: float) -> Array:
        values = np.array([self.likelihood(common * 2**ratio) for ratio in _GRID])
        return values - values.max(axis=0)


def _peak(curves: Array) -> Array:
    """Find each column's maximum over the fine grid, by a parabola through its best three points."""
    best = curves.argmax(axis=0)
    centre, genes = best.clip(1, len(_FINE) - 2), np.arange(len(best))
    below, middle, above = (curves[centre + side, genes] for side in (-1, 0, 1))
    bend = 2 * middle - below - above
    between = (above - below) / np.where((best == centre) & (bend > 0), 2 * bend, np.inf)
    return _FINE[best] + between * (_FINE[1] - _FINE[0])


def _full_rank(columns: Array) -> bool:
    shifted = columns - columns[0]
    spread = np.abs(shifted).max(axis=0)
    return not len(spread) or bool(spread.all() and np.linalg.matrix_rank(shifted / spread, 1e-7) == len(spread))
