from __future__ import annotations

from dataclasses import replace

import numpy as np
from anndata import AnnData

from .._calls import watched
from .._core.arrays import Array
from .._core.correction.combat import pool
from .._core.tiles import scatter, take_genes
from .._design.extension import Extension, extend
from .._limits import check_memory
from .._matrix import passes
from .._matrix.access import Matrix, check_adata, describe, get_matrix, layer_names
from .._matrix.jobs import one_blas_thread
from .._messages import listing, logger, warn
from .._store import inspection
from .._store.integrity import Checksums, storage_precision
from .._store.log_base import find_base
from .._store.record import Record, load_record, record_slots
from .._store.slots import check_target, store
from .._store.studies import has_studies
from ._correction import COMBAT_ESTIMATES, check_factor_fits
from ._fitted_result import FittedResult
from ._other_samples import adjust_others


@watched("Applying the correction")
@one_blas_thread()
def apply_correction(
    adata: AnnData,
    fitted: AnnData,
    *,
    key: str = "combat_cor",
    layer: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Adjust new samples by a correction that was fitted on others: a test fold, a validation cohort, a later run.

    A sample of a known batch takes that batch's stored map. A new batch is estimated from its own samples,
    and moved to the fitted ones. Covariates are used where the samples have them, and otherwise take their
    training mean. So keep a label that is to be predicted out of the fit, or at least out of ``adata.obs``:
    :doc:`/corrections` has a recipe for cross-validation. The result is for prediction and plots, and
    :func:`combatcor.tl.gls_de` refuses it.

    Parameters
    ----------
    adata
        The new samples, on the scale of the fitted ones, with the batch column in ``obs``. Dense, sparse,
        backed or Dask. Genes are matched by name.
    fitted
        The AnnData that :func:`combat_cor`, :func:`remove_batch_effect` or :func:`combatcor.tl.de` was run on,
        or a saved copy of it. It is never changed, and its formula is not evaluated again.
    key
        The ``key_added`` of that call. For a test, the new samples hold the kind of values that was tested, such as
        counts, and come out on the scale of its adjusted layer.
    layer
        The layer of ``adata`` to adjust, in place of ``X``.
    key_added
        The name under which the results are stored. By default ``key``.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. ``X`` is never changed. With ``key`` for ``key_added``, this writes:

    ``layers[key]``
        The adjusted values: dense, or lazy for Dask input.
    ``var[f"{key}_adjusted"]``
        False for genes that were passed through: absent from ``fitted``, or not adjusted there.
    ``obsm[f"{key}_*"]``, ``varm[f"{key}_*"]``
        The design and the map that was applied, with new batches after the known ones. There is no Σ.
    ``uns[key]``
        The record. Its ``params`` list the ``new_batches``, and under ``imputed`` what took the training mean.

    Examples
    --------
    >>> import combatcor as cc
    >>> study = cc.datasets.simulate([[8, 8], [10, 6], [6, 10]], n_genes=500)
    >>> first, later = study[:32].copy(), study[32:].copy()  # two batches, and a third
    >>> cc.pp.combat_cor(first, "batch", covariates="group")
    >>> cc.pp.apply_correction(later, first)
    >>> later.layers["combat_cor"].shape
    (16, 500)
    """
    matrix, key_added = get_matrix(adata, layer), key if key_added is None else key_added
    check_target(adata, key_added, "correction", copy=copy)
    _check_fitted(adata, fitted, copy)
    result = FittedResult.open(fitted, key) if has_studies(fitted.uns.get(key)) else None
    record = _load(fitted, key) if result is None else result.as_record()
    passes.check_output_fits(matrix)
    genes, positions = _match_genes(adata, fitted, record)
    training = record.design if record.training is None else record.design.take(record.training)
    extension = extend(training, adata if result is None else result.sheet_of(adata))
    design, n_known = extension.design, record.design.by_batch.n_levels
    _check_request(record, extension, adata.n_vars)
    if result is not None and result.needs_logs(matrix):
        cells = inspection.looks_like_cells(adata, matrix)
        matrix = result.to_logs(adata, matrix, layer, genes, positions)
    else:
        cells = _inspect(adata, matrix, layer, record)

    moments = passes.read_moments(matrix, design.by_batch, genes, adata.var_names)
    pooled = _pooled(fitted, record)[:, positions] if design.by_batch.n_levels > n_known else None
    known = take_genes(record.adjustment, positions)
    adjustment, notes = adjust_others(extension, known, pooled, take_genes(moments, genes), record.combat)
    adjustment = adjustment.expand(genes)
    adjusted, row_sums = passes.write_adjusted(matrix, design.by_batch, adjustment)
    params = {"function": "apply_correction", "fitted_by": str(record.params["function"]), "key": key, "layer": layer}
    if result is not None:
        params["values"] = str(result.stored.params["values"])
    reference = record.combat.reference if record.combat else None
    if reference is not None and design.batch and design.by_batch.sizes[reference]:  # its samples are as they were
        params |= {"batch_key": design.batch.name, "ref_batch": design.batch.levels[reference]}
    applied = replace(
        record,
        key=key_added,
        params=params | notes,
        design=design,
        adjustment=adjustment,
        adjusted=genes,
        stored_sigma_core=np.empty((0, 0)),
        checksums=Checksums.of(adjusted, adjustment.adjust_sums(moments), row_sums),
        looks_like_cells=cells,
        pooled=None,
        training=None,
    )
    if result is not None:
        factor = record.log2_factor
        in_log2 = replace(adjustment, shift=adjustment.shift * factor, coef=adjustment.coef * factor)
        adjusted, applied = result.shown(adjusted), replace(applied, adjustment=in_log2, log2_factor=1.0)
    slots = record_slots(applied, design.by_batch.matrix())
    slots["varm"] |= {f"{key_added}_{name}": None for name in COMBAT_ESTIMATES}
    return store(adata, copy=copy, layers={key_added: adjusted}, obsp={key_added: None}, **slots)


def _check_fitted(adata: AnnData, fitted: AnnData, copy: bool) -> None:
    if not isinstance(fitted, AnnData):
        raise TypeError(
            f"`fitted` must be the corrected AnnData, not {type(fitted).__name__}. Open a saved one with "
            "`anndata.read_h5ad`; a correction returns one only with `copy=True`."
        )
    check_adata(fitted)
    if adata is fitted and not copy:
        raise ValueError("`adata` is `fitted` itself, which is never changed. Pass the new samples, or `copy=True`.")


def _load(fitted: AnnData, key: str) -> Record:
    record = load_record(fitted, key)
    if record.applied:
        raise ValueError(
            f"uns[{key!r}] of `fitted` was itself applied from another AnnData. Pass that one, on which "
            "the correction was fitted."
        )
    return record


def _match_genes(adata: AnnData, fitted: AnnData, record: Record) -> tuple[Array, Array]:
    """Mask the genes that can be adjusted, and give their positions in ``fitted``."""
    names, known = adata.var_names, fitted.var_names
    if names.equals(known):
        return record.adjusted.copy(), np.flatnonzero(record.adjusted)
    if len(repeated := known[known.duplicated() & known.isin(names)]):
        raise ValueError(
            f"`fitted` has several genes called {listing(repeated.unique())}, so they cannot be matched by name. "
            "Give both objects the same genes in the same order, or unique names."
        )
    single = np.flatnonzero(~known.duplicated())
    located = known[single].get_indexer(names)
    genes = (located >= 0) & record.adjusted[single[located]]
    if not genes.any():
        raise ValueError(
            f"None of the genes ({listing(names, 3)}) is among those adjusted in `fitted` "
            f"({listing(known[record.adjusted], 3)}). Give both objects the same kind of `var_names`."
        )
    if (located < 0).any():
        warn(
            f"The genes {listing(names[located < 0])} are not in `fitted`, so they keep their batch effects. "
            "Drop them, with `adata[:, adata.var_names.isin(fitted.var_names)]`."
        )
    logger.info("Adjusted %d genes, and passed %d through.", genes.sum(), (~genes).sum())
    return genes, single[located[genes]]


def _check_request(record: Record, extension: Extension, n_genes: int) -> None:
    design = extension.design
    check_factor_fits(design)
    size = 8 * n_genes * (design.by_batch.n_levels + len(design.coefficients))
    check_memory(6 * size, "The map of each batch and gene", "Keep only the genes that `fitted` has.")
    if (needed := [*extension.lacking, *extension.unknown]) and not record.all_samples:
        raise ValueError(
            f"The new samples need the training mean of {listing(needed)}, but `fitted` has lost samples since the "
            "correction. Pass it whole."
        )


def _inspect(adata: AnnData, matrix: Matrix, layer: str | None, record: Record) -> bool:
    """Warn where the values may not be of the kind that was fitted, and say whether they look like single cells."""
    cells, source = inspection.inspect_values(adata, matrix, layer), record.params.get("layer")
    if layer is None and source in layer_names(adata):
        warn(f"The correction was fitted on {describe(source)}, but is applied to X. Pass `layer={source!r}`.")
    if (earlier := inspection.earlier_adjustment(adata, matrix, layer)) is not None:
        inspection.warn_adjusted(layer, earlier, "Apply the correction to the original values.")
    elif not np.isclose(find_base(adata, layer).log2_factor, record.log2_factor):
        warn(
            "The new and the fitted values may be logs to different bases, going by the record of `sc.pp.log1p` "
            "in uns. Normalise both in the same way."
        )
    return cells


def _pooled(fitted: AnnData, record: Record) -> Array:
    """Give the mean and variance that batches are moved to. Where they are not stored, the layer shows them."""
    if record.pooled is not None:
        return record.pooled
    if not record.all_samples or record.training is not None:
        raise ValueError(
            "A new batch is moved to the level of all the samples of the correction, but `fitted` has lost samples "
            "or entries of varm since. Pass it whole."
        )
    layer, linear, genes = get_matrix(fitted, record.key), record.design.by_batch, record.adjusted
    sums = passes.read_moments(layer, linear, genes, fitted.var_names)
    record.verify(layer, sums, genes)
    adjustment = take_genes(record.adjustment, genes)
    sums = adjustment.restore_sums(take_genes(sums, genes), max(record.checksums.precision, storage_precision(layer)))
    means, squares = sums.batch_means(adjustment.coef), sums.residual_ss(adjustment.coef)
    if record.combat is None:  # two-way ANOVA weighs the batches equally, and leaves variances alone
        return scatter(np.vstack([means.mean(axis=0), np.full(sums.n_genes, np.nan)]), genes)
    return scatter(np.vstack(pool(means, squares, sums.count, linear.sizes, record.combat.reference)), genes)
