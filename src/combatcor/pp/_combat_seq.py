from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._calls import watched
from .._core.arrays import Array
from .._core.correction import combat_seq as core
from .._design.columns import Column
from .._design.design import Design, batch_design, build_design
from .._design.formula import as_stored
from .._engine.counts import read_counts
from .._limits import check_memory
from .._matrix.access import Matrix, describe, get_matrix
from .._matrix.jobs import one_blas_thread
from .._messages import listing, logger, warn
from .._store.adjusted_counts import KIND, adjusted_counts_key, adjusted_counts_slots
from .._store.slots import check_target, store

#: Up to here, ten times a library's total is still a whole number in float64.
_MAX_LIBRARY = 1e14


@watched("ComBat-seq")
@one_blas_thread()
def combat_seq(
    adata: AnnData,
    batch_key: str,
    *,
    covariates: str | Sequence[str] = (),
    ref_batch: object = None,
    layer: str | None = None,
    key_added: str = "combat_seq",
    copy: bool = False,
) -> AnnData | None:
    """Remove batch effects from counts with ComBat-seq (Zhang et al. 2020), and keep them whole numbers.

    The adjusted counts are those of ``ComBat_seq`` in sva 3.46. They are for plots, clustering and tools that
    take only counts. Do not test them: give :func:`combatcor.tl.de` the raw counts and ``batch_key``.
    :doc:`/corrections` shows what goes wrong otherwise.

    Parameters
    ----------
    adata
        Samples × genes, as raw counts, dense or sparse. Fractional counts are rounded first.
    batch_key
        The ``obs`` column of batches. It is categorical, whatever its dtype. Each batch needs two samples.
    covariates
        What the correction must preserve: an ``obs`` column, a list of them, or a formula that starts
        with ``~``. A formula runs as Python code.
    ref_batch
        A batch to leave as it is, and to move the others to.
    layer
        The layer of counts, in place of ``X``.
    key_added
        The name under which the results are stored.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. ``X`` is never changed. With ``key`` for ``key_added``, this writes:

    ``layers[key]``
        The adjusted counts, as int64. They are sparse if the input is a sparse matrix in memory.
    ``var[f"{key}_adjusted"]``
        False for genes that were passed through, because a batch effect has no finite estimate: the gene
        is zero throughout a batch, or throughout the samples that link one batch to the others.
    ``var[f"{key}_bounded"]``
        True for genes with a count held at the bound: ten times the gene's largest raw share of a library.
    ``varm[f"{key}_gamma"]``, ``varm[f"{key}_dispersion"]``
        Each batch's effect, as a natural log, and its dispersion. They are NaN for genes passed through.
    ``obsm[f"{key}_totals"]``, ``varm[f"{key}_totals"]``
        The totals after and before, by which a copy of the layer is recognised.
    ``uns[key]``
        The ``params``, and the ``batches`` in the order of the columns in ``varm``.

    Examples
    --------
    >>> import combatcor as cc
    >>> counts = cc.pp.pseudobulk(cc.datasets.simulate_cells(n_cell_types=1, n_genes=300), "sample")
    >>> cc.pp.filter_by_expr(counts, "group")
    >>> cc.pp.combat_seq(counts, "batch", covariates="group")
    >>> counts.layers["combat_seq"].dtype
    dtype('int64')
    """
    matrix = get_matrix(adata, layer)
    check_target(adata, key_added, KIND, copy=copy)
    if not isinstance(batch_key, str):
        raise TypeError(f"`batch_key` must name one obs column, not {batch_key!r:.60}. Combine several into one.")
    if key_added == layer:
        raise ValueError(f"`key_added` would overwrite the raw counts in {describe(layer)}. Choose another name.")
    design = build_design(adata, covariates, start=batch_design(adata, [batch_key]))
    batch = design.sources[batch_key]
    reference = None if ref_batch is None else batch.find(ref_batch)
    _check_batches(batch)
    _check_memory(adata, design)
    counts = np.rint(read_counts(adata, layer))
    genes = core.seen_in_every_batch(counts, design.by_batch)
    _check_counts(adata, counts, genes, layer)
    if (earlier := adjusted_counts_key(adata, matrix, layer)) is not None:
        warn(f"{describe(layer)} is already adjusted, by the correction in uns[{earlier!r}]. Correct raw counts once.")

    result = core.combat_seq(counts, design.by_batch, genes, reference)
    _report(adata, result, genes, key_added)
    params = {
        "function": "combat_seq",
        "batch_key": batch_key,
        "covariates": as_stored(covariates),
        "ref_batch": None if reference is None else batch.levels[reference],
        "layer": layer,
    }
    slots = adjusted_counts_slots(key_added, counts, result, params, batch.levels)
    return store(adata, copy=copy, layers={key_added: _stored_like(matrix, result.counts)}, **slots)


def _check_batches(batch: Column) -> None:
    if lone := [level for level, size in zip(batch.levels, np.bincount(batch.values), strict=True) if size < 2]:
        raise ValueError(
            f"Batch {listing(lone)} of obs[{batch.name!r}] has one sample, and ComBat-seq needs two for a "
            "dispersion. Drop that sample, or correct log values with `pp.combat_cor`."
        )


def _check_memory(adata: AnnData, design: Design) -> None:
    """Allow for the counts, their adjustment and a sparse copy of it, the estimates, and the design's products."""
    (n, n_genes), p = adata.shape, len(design.coefficients)
    size = 8 * (5 * n * n_genes + (6 * design.by_batch.n_levels + p) * n_genes + 2 * (n + 256) * p * p)
    check_memory(size, "ComBat-seq, which works on dense counts,", "Aggregate cells with `pp.pseudobulk` first.")


def _check_counts(adata: AnnData, counts: Array, genes: Array, layer: str | None) -> None:
    if not genes.any():
        raise ValueError(
            f"No gene has a count in every batch of {describe(layer)}, so none can be adjusted. "
            "Check that the batches name their genes alike, and that these are raw counts."
        )
    library = counts @ genes.astype(np.float64)
    if not library.all():
        raise ValueError(
            f"The samples {listing(adata.obs_names[library == 0])} have no counts in the genes that every "
            "batch expresses, and so no library size. Drop them."
        )
    if counts.sum(axis=1).max() > _MAX_LIBRARY:
        raise ValueError(
            f"{describe(layer)} reaches {counts.max():.3g}, which is no count of reads. "
            "For intensities, take logs and use `pp.combat_cor`."
        )


def _report(adata: AnnData, result: core.AdjustedCounts, seen: Array, key: str) -> None:
    logger.info("Adjusted %d genes, and passed %d through.", result.adjusted.sum(), (~result.adjusted).sum())
    if (unlinked := seen & ~result.adjusted).any():
        warn(
            f"The genes {listing(adata.var_names[unlinked])} are left as they are: they are zero in the samples "
            f"that tell a batch from the covariates. var['{key}_adjusted'] marks them; `pp.filter_by_expr` drops most."
        )
    if result.n_bounded.any():
        warn(
            f"The bound was hit by {result.n_bounded.sum():,} adjusted counts, in the genes "
            f"{listing(adata.var_names[result.n_bounded > 0])}. They are held at {core.BOUND} times the gene's largest "
            f"raw share of a library. Do not rely on these genes, which var['{key}_bounded'] marks."
        )


def _stored_like(matrix: Matrix, counts: Array) -> Matrix:
    if not sparse.issparse(matrix):
        return counts
    return type(matrix)(counts) if matrix.format in ("csr", "csc") else sparse.csr_matrix(counts)
