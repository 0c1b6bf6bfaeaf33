from __future__ import annotations

from anndata import AnnData

from .._calls import watched
from .._core.counts.cpm import expressed
from .._design.columns import Column, read_column
from .._engine.counts import read_counts, smallest_group
from .._matrix.access import check_adata
from .._messages import check_number, logger
from .._store.slots import all_or_nothing


@watched("Filtering genes")
def filter_by_expr(
    adata: AnnData,
    groupby: str | None = None,
    *,
    layer: str | None = None,
    min_count: float = 10,
    min_total_count: float = 15,
    copy: bool = False,
) -> AnnData | None:
    """Drop the genes with too few counts to be tested, as edgeR's ``filterByExpr`` does (Chen et al. 2016).

    Do not use this on single cells, nor on several cell types at once.

    Parameters
    ----------
    adata
        Samples × genes, as counts.
    groupby
        The ``obs`` column to be tested. A gene must be expressed in as many samples as its smallest group
        has; beyond ten samples, in 70% of the rest. By default all samples are one group. For a continuous
        variable, the group size is one over the largest leverage.
    layer
        The layer of counts, in place of ``X``.
    min_count
        The count, at the median library size, at which a gene counts as expressed in a sample.
    min_total_count
        The count that a gene needs over all samples.
    copy
        Return a filtered copy, and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. The genes are dropped from every slot.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.airway()
    >>> cc.pp.filter_by_expr(adata, "treatment")
    >>> adata.n_vars
    15926
    """
    check_adata(adata)
    limits = (
        check_number("min_count", min_count, allow_zero=True),
        check_number("min_total_count", min_total_count, allow_zero=True),
    )
    if adata.isbacked:
        raise ValueError("Genes cannot be dropped from a backed AnnData. Load it with `.to_memory()` first.")
    counts = read_counts(adata, layer)
    column = Column.constant(adata.n_obs) if groupby is None else read_column(adata, groupby)
    keep = expressed(
        counts, smallest_group(column if column.levels else None, column.values - column.values.mean()), *limits
    )
    if not keep.any():
        raise ValueError(f"No gene reaches `min_count={min_count}` in enough samples. Lower it, or check the layer.")
    logger.info("Kept %d of %d genes.", keep.sum(), len(keep))
    if copy:
        return adata[:, keep].copy()
    with all_or_nothing(adata):
        AnnData.__init__(adata, adata[:, keep].copy())  # the public way to subset an object in place
    return None
