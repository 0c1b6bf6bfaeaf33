from __future__ import annotations

from collections.abc import Sequence

from anndata import AnnData

from .._calls import watched
from .._engine.pseudobulk.aggregation import aggregate
from .._matrix.access import get_matrix, source_of
from .._store.adjusted_counts import warn_if_adjusted_counts


@watched("Summing cells")
def pseudobulk(
    adata: AnnData,
    sample_key: str | Sequence[str],
    *,
    cell_type_key: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    min_cells: int = 10,
) -> AnnData:
    """Sum the counts of the cells of each sample and cell type.

    Parameters
    ----------
    adata
        Cells × genes, as raw counts, which may be fractional. Dense, sparse, backed or Dask.
    sample_key
        The ``obs`` column of biological samples. A donor measured in two conditions is two samples, so
        this may be a list, such as ``["donor", "condition"]``.
    cell_type_key
        The ``obs`` column of cell types. By default all the cells of a sample are summed.
    layer
        The layer of counts, in place of ``X``.
    use_raw
        Take the counts, and the genes, from ``raw``.
    min_cells
        The fewest cells that make a pseudobulk sample.

    Returns
    -------
    A new AnnData, with a row for each sample and cell type that has enough cells, and any counts.

    ``X``
        The sums, dense: int64, or float64 if any count is fractional.
    ``obs``
        The two keys, every column that is constant within each sample, and ``n_cells`` (or
        ``n_cells_summed``, if that name is taken).
    ``uns["pseudobulk"]``
        ``params``; ``left_out``, a table of the cells that were not summed, with the reasons; and
        ``dropped_columns``, the columns of ``obs`` that vary within a sample.

    Examples
    --------
    >>> import combatcor as cc
    >>> cells = cc.datasets.simulate_cells(n_cell_types=2, n_genes=300)
    >>> bulk = cc.pp.pseudobulk(cells, "sample", cell_type_key="cell_type")
    >>> bulk.obs[["sample", "cell_type", "group"]].head(2)
                      sample cell_type    group
    sample01_type1  sample01     type1  control
    sample01_type2  sample01     type2  control
    """
    source = source_of(layer, use_raw)
    warn_if_adjusted_counts(adata, get_matrix(adata, source), source)
    return aggregate(adata, sample_key, cell_type_key, layer=layer, use_raw=use_raw, min_cells=min_cells)
