"""Counts before any model of them: their checks, the filter, first library sizes, and log2 CPM."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._core.counts.cpm import expressed, log_cpm, shifted_logs
from .._core.counts.detection import Detection
from .._core.counts.tmm import tmm_factors
from .._core.counts.voom import FlatTrendError, too_sparse, voom_weights
from .._core.linear.model import LinearModel
from .._core.linear.moments import Moments
from .._core.tiles import map_rows
from .._design.columns import Column
from .._limits import check_memory
from .._matrix.access import Matrix, dense, describe, get_matrix
from .._matrix.scale import warn_unless_counts
from .._matrix.values import Values
from .._messages import DataError, check_option, listing, logger, option, warn

_MIN_TOTAL_COUNT = 15
_MIN_TREND_GENES = 10
_PRIOR_COUNT = 2
_AGGREGATE = "Aggregate cells with `pp.pseudobulk` first."


@dataclass(frozen=True)
class Libraries:
    """Counts that passed the filter, and each sample's size."""

    counts: Array
    kept: Array  # a mask over all genes
    sizes: Array  # at first the totals of the kept genes
    totals: Array  # over all genes
    dropped: Array  # the counts of the other genes
    #: By batch, the kept genes that seem not to have been measured there.
    absent: Mapping[int, Array] = field(default_factory=dict)

    def measured(self, batches: Array) -> Array:
        """Give the counts, with NaN for those that are absent from their sample's batch."""
        counts = self.counts.copy() if self.absent else self.counts
        for batch, genes in self.absent.items():
            counts[np.ix_(batches == batch, genes)] = np.nan
        return counts


def filter_counts(
    matrix: Matrix,
    samples: pd.Index,
    names: pd.Index,
    layer: str | None,
    group_size: float,
    min_count: float,
    detection: Detection | None = None,
) -> Libraries:
    _check_counts_fit(matrix)
    counts = np.asarray(dense(matrix), order="C")
    totals = check_counts(counts, samples, names, layer)
    kept = expressed(counts, group_size, min_count, _MIN_TOTAL_COUNT)
    if not kept.any():
        raise DataError(f"No gene reaches {option('min_count', min_count)} in enough samples. Lower it.")
    if detection is not None and not (kept := kept & detection.reaches(group_size)).any():
        raise DataError(f"No gene reaches {option('min_pct', detection.min_pct)} in enough samples. Lower it.")
    logger.info("Kept %d of %d genes.", kept.sum(), len(kept))
    chosen = _as_floats(counts, kept)
    if (emptied := (sizes := chosen.sum(axis=1)) == 0).any():
        raise DataError(
            f"The samples {listing(samples[emptied])} have counts only in genes that the filter drops, and none in the "
            f"{kept.sum():,} that it keeps. Leave them out with {option('mask_obs')}, or lower {option('min_count')}."
        )
    return Libraries(chosen, kept, sizes, totals, _as_floats(counts, ~kept))


def all_counted(numbers: Array) -> Libraries:
    """Keep every cell type that has a cell. A filter would drop the types that appear or vanish."""
    kept, totals = numbers.sum(axis=0) > 0, numbers.sum(axis=1, dtype=np.float64)
    return Libraries(_as_floats(numbers, kept), kept, totals, totals, _as_floats(numbers, ~kept))


def count_expressed(matrix: Matrix, group_size: float, min_count: float) -> int:
    """Give the number of genes that :func:`filter_counts` would keep."""
    _check_counts_fit(matrix)
    with np.errstate(divide="ignore", invalid="ignore"):  # what cannot be counts is refused there
        return int(expressed(dense(matrix), group_size, min_count, _MIN_TOTAL_COUNT).sum())


def _check_counts_fit(matrix: Matrix) -> None:
    check_memory(11 * 8 * matrix.shape[0] * matrix.shape[1], "The analysis of counts", _AGGREGATE)


def _as_floats(counts: Array, genes: Array) -> Array:
    if genes.all():
        return counts.astype(np.float64, copy=False)
    out, positions = np.empty((len(counts), np.count_nonzero(genes))), np.flatnonzero(genes)
    map_rows(lambda rows: np.copyto(out[rows], counts[rows].take(positions, axis=1), "unsafe"), counts)
    return out


def sized_by_tmm(libraries: Libraries) -> Libraries:
    return replace(libraries, sizes=libraries.sizes * tmm_factors(libraries.counts))


def sized_by_controls(libraries: Libraries, controls: Array, samples: pd.Index) -> Libraries:
    """Normalise by TMM on the controls alone: on all genes, it assumes that most do not change."""
    counts = libraries.counts[:, controls[libraries.kept]]
    totals = counts.sum(axis=1)
    if not totals.all():
        raise DataError(f"{listing(samples[totals == 0])} have no counts of {option('controls')}. Name more controls.")
    return sized_by_factors(libraries, totals * tmm_factors(counts))


def sized_by_factors(libraries: Libraries, factors: Array) -> Libraries:
    """Give the libraries sizes in proportion to the factors. Their geometric mean stays, and so does the unit, CPM."""
    return replace(libraries, sizes=factors * np.exp(np.mean(np.log(libraries.sizes / factors))))


def with_absent_genes(libraries: Libraries, by_batch: LinearModel) -> Libraries:
    """Find genes that were filled in with zeros, as happens when tables of different annotations are merged."""
    counts, absent = libraries.counts, {}
    rates = counts.sum(axis=0) / libraries.sizes.sum()
    for batch in np.flatnonzero(by_batch.sizes > 2).tolist():
        rows = by_batch.level_rows[batch]
        zero = np.flatnonzero((counts[rows[0]] == 0) & (rates * libraries.sizes[rows].mean() > 10))
        zero = zero[~counts[np.ix_(rows, zero)].any(axis=0)]
        if len(zero) >= max(3, 0.005 * len(rates)):
            absent[batch] = zero
    return replace(libraries, absent=absent)


def smallest_group(groups: Column | None, tested: Array) -> float:
    """Give the number of samples in which a gene must be expressed. Without groups, the ``tested`` columns say."""
    if groups is not None:
        return np.bincount(groups.values).min()
    # As in edgeR, that is one over the largest leverage.
    basis = np.linalg.qr(np.column_stack([np.ones(len(tested)), tested]))[0]
    return float(1 / np.sum(basis**2, axis=1).max())


def check_enough_genes(n_genes: int) -> None:
    if n_genes < _MIN_TREND_GENES:
        raise DataError(
            f"The trend of the variance needs {_MIN_TREND_GENES} genes with counts, and {n_genes} pass the filter. "
            f"Lower {option('min_count')}. If the rows are cells, sum them per sample, with {option('sample_key')}."
        )


def voom_values(
    counts: Array, sizes: Array, names: pd.Index, linear: LinearModel, weights: Array | None
) -> tuple[Values, Moments]:
    """Give log2 CPM with voom's weights, times the samples' own ``weights``; and their unweighted sums."""
    check_enough_genes(len(names))
    if too_sparse(counts):
        warn(f"Most genes have almost no counts, which makes voom's weights unstable. Raise {option('min_count')}.")
    try:
        logs, precisions, sums = voom_weights(counts, sizes, linear)
    except FlatTrendError:
        raise DataError(
            "voom's trend falls to a variance of zero, because many genes do not vary. "
            f"Raise {option('min_count')}, and check for duplicated samples."
        ) from None
    return Values.of(logs, names, precisions if weights is None else precisions * weights[:, None]), sums


def count_logs(counts: Array, sizes: Array, *, voom: bool, mean_size: float | None = None) -> Array:
    """Give log2 CPM. ``mean_size`` is that of the study whose scale is wanted, if these are other samples."""
    if voom:
        return shifted_logs(counts, np.full(len(sizes), 0.5), np.log2((sizes + 1) / 1e6))
    return log_cpm(counts, sizes, _PRIOR_COUNT if mean_size is None else _PRIOR_COUNT * sizes.mean() / mean_size)


def counts_of(logs: Array, sizes: Array, *, voom: bool) -> Array:
    """Undo :func:`count_logs`."""
    added = np.full(len(sizes), 0.5) if voom else _PRIOR_COUNT * sizes / sizes.mean()
    return np.maximum(np.exp2(logs) * ((sizes + 2 * added) / 1e6)[:, None] - added[:, None], 0).round(6)


def check_counts(counts: Array, samples: pd.Index, genes: pd.Index, layer: str | None) -> Array:
    """Refuse what cannot be counts, and give the library sizes."""
    totals = counts.sum(axis=1, dtype=np.float64) if counts.min() >= 0 else np.array([np.nan])
    if not np.isfinite(totals).all():
        bad = ~((counts >= 0) & (counts < np.inf))
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        is_gap = np.isnan(counts[row, column])
        advice = f"Pass the {option('layer')} of raw counts, or {option('use_raw', True)} if they are in .raw"
        raise ValueError(
            f"{describe(layer)} is negative, missing or infinite for the genes {listing(genes[bad.any(axis=0)])}: the "
            f"sample {samples[row]!r} has {'no value' if is_gap else counts[row, column]} for {genes[column]!r}. "
            f"{'Fill in each count, with 0 if there was no read' if is_gap else advice}, or drop those genes."
        )
    if (empty := totals == 0).any():
        raise DataError(
            f"The samples {listing(samples[empty])} have an empty library: no counts in {describe(layer)}. Drop them."
        )
    return totals


def read_counts(adata: AnnData, layer: str | None) -> Array:
    """For a single step: load counts, which may be fractional, as estimates from transcript quantifiers are."""
    matrix = get_matrix(adata, layer)
    check_memory(5 * 8 * adata.n_obs * adata.n_vars, "The work on counts", _AGGREGATE)
    counts = dense(matrix).astype(np.float64, copy=False)
    check_counts(counts, adata.obs_names, adata.var_names, layer)
    warn_unless_counts(counts, layer)
    return counts


def library_table(counts: Array, names: pd.Index, normalization: str | None) -> pd.DataFrame:
    """Tabulate each sample's ``size``, its normalisation ``factor``, and their product."""
    normalization = "none" if normalization is None else normalization
    check_option("normalization", normalization, ("tmm", "none"))
    size, factor = counts.sum(axis=1), tmm_factors(counts) if normalization == "tmm" else np.ones(len(counts))
    return pd.DataFrame({"size": size, "factor": factor, "effective_size": size * factor}, index=names)
