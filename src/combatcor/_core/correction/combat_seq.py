"""ComBat-seq (Zhang, Parmigiani and Johnson 2020), with the conventions of sva. See ``docs/methods-published.md``."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..linear.model import LinearModel
from ..progress import announce, counted
from ..tiles import map_genes, scatter
from .dispersion import batch_dispersions, tile_width
from .negative_binomial import NegativeBinomial
from .quantiles import match_quantiles

#: No adjusted count exceeds this multiple of the gene's largest observed share of a library.
BOUND = 10


@dataclass(frozen=True)
class AdjustedCounts:
    counts: Array  # (n, G), whole
    adjusted: Array  # (G,): False for genes that were passed through
    n_bounded: Array  # (G,): the counts that were held at the bound
    gamma: Array  # (B, G): the batch effects, as natural logs; NaN for genes that were passed through
    dispersion: Array  # (B, G), likewise


def seen_in_every_batch(counts: Array, linear: LinearModel) -> Array:
    seen = np.ones(counts.shape[1], dtype=bool)
    for rows in linear.level_rows:
        seen &= counts[rows].any(axis=0)
    return seen


def combat_seq(counts: Array, linear: LinearModel, genes: Array, reference: int | None = None) -> AdjustedCounts:
    """Adjust whole counts. The masked ``genes`` are seen in every batch, and every sample has a count in one."""
    positions, library = np.flatnonzero(genes), counts @ genes.astype(np.float64)
    offset = np.log(library)
    dispersion = np.empty((linear.n_levels, len(positions)))
    for batch, members in enumerate(counted(linear.level_rows, "Dispersions by batch")):
        data = counts[np.ix_(members, positions)], linear.columns[members], offset[members]
        dispersion[batch] = batch_dispersions(*data)
    model, codes = NegativeBinomial(linear.codes, linear.columns, offset), linear.codes
    # The target is the mean of the batches, or the reference batch.
    by_size, equally = linear.sizes / len(codes), np.full(linear.n_levels, 1 / linear.n_levels)
    if reference is not None:
        by_size = equally = (np.arange(linear.n_levels) == reference) * 1.0
    moves = (codes != reference)[:, None]
    out, n_bounded = counts.astype(np.int64), np.zeros(len(genes), dtype=np.int64)

    def adjust(tile: Array, by_batch: Array) -> tuple[Array, Array]:
        """Write the adjusted counts of the genes at these positions. Give their batch effects, and flag the finite."""
        y, by_sample = counts.take(tile, axis=1), by_batch[codes]
        fit = model.fit(y, by_sample, model.start(y))
        levels, steps = fit.coef[: linear.n_levels], fit.last_step[: linear.n_levels]
        gamma, finite = levels - by_size @ levels, np.ptp(steps, axis=0) < 0.1
        mean, target = model.means(fit.coef), equally @ by_batch
        rows, columns = chosen = np.nonzero((y > 1) & moves & finite)
        bound = np.ceil(BOUND * (y / library[:, None]).max(axis=0)[columns] * library[rows])
        new_mean = mean[chosen] * np.exp(-gamma[codes[rows], columns])
        matched = match_quantiles(y[chosen], (mean[chosen], by_sample[chosen]), (new_mean, target[columns]), bound + 1)
        out[rows, tile[columns]] = np.minimum(matched, bound)
        n_bounded[tile] = np.bincount(columns[matched > bound], minlength=y.shape[1])
        return gamma, finite

    announce("Adjusting counts")
    width = tile_width(*linear.columns.shape)
    gamma, finite = map_genes(adjust, positions, dispersion, width=width)
    adjusted = genes.copy()
    adjusted[genes] = finite
    estimates = (scatter(values[:, finite], adjusted) for values in (gamma, dispersion))
    return AdjustedCounts(out, adjusted, n_bounded, *estimates)
