from __future__ import annotations

from anndata import AnnData

from .._calls import watched
from .._store.choice import abundance_beside, resolve_key
from .._store.gene_sets import KIND as SETS
from .._store.lineage import derived_from
from .._store.slots import read_entry
from .._store.studies import holder_of, is_abundance


@watched("Reading the result")
def pseudobulk(adata: AnnData, key: str | None = None) -> AnnData:
    """Get the samples that :func:`combatcor.tl.pseudobulk_de` tested.

    For the ``key`` of a result of :func:`combatcor.tl.abundance`, they are its numbers of cells: samples × cell types.

    Parameters
    ----------
    adata
        The cells that were tested.
    key
        The test's ``key_added``. By default :ref:`the usual result <which-result>`.

    Returns
    -------
    A new AnnData with a row per sample and cell type, as :func:`combatcor.pp.pseudobulk` gives. It also has:

    ``layers[f"{key}_adjusted"]``
        Log2 CPM free of the batch variables, for plots; NaN for a cell type that was skipped.
    ``uns[key]``
        The result, with any gene sets and abundance beside it, so that tables, plots and the report work here too.

    Examples
    --------
    >>> import combatcor as cc
    >>> cells = cc.datasets.simulate_cells(n_cell_types=2, n_genes=300)
    >>> cc.tl.pseudobulk_de(cells, "group", sample_key="sample", cell_type_key="cell_type", batch_key="batch")
    >>> bulk = cc.get.pseudobulk(cells)
    >>> bulk.layers["pseudobulk_de_adjusted"].shape
    (36, 300)
    """
    functions = "pseudobulk_de", "abundance"
    key = resolve_key(adata, key, lambda entry: entry["params"].get("function") in functions, otherwise="pseudobulk_de")
    entry = read_entry(adata, key, "test")
    if "pseudobulk" not in entry:
        raise ValueError(f"uns[{key!r}] keeps no pseudobulk samples. Run `tl.pseudobulk_de` on the cells.")
    sums = holder_of(adata, key, entry)
    sums.uns[key] = {
        name: value for name, value in entry.items() if name != "pseudobulk" or is_abundance(entry["params"])
    }
    sums.uns.update({name: read_entry(adata, name, SETS) for name in derived_from(adata, key, SETS)})
    if (beside := abundance_beside(adata, key)) is not None:
        sums.uns.setdefault(beside, read_entry(adata, beside, "test"))
    return sums.copy()
