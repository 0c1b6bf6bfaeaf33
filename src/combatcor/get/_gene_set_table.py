from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from anndata import AnnData

from .._calls import watched
from .._store.gene_sets import distinct_sets, read_set_test
from .._store.results import comparisons_of
from .._store.selection import select_comparisons


@watched("Reading the result")
def gene_set_table(
    adata: AnnData,
    key: str | None = None,
    *,
    group: str | Sequence[str] | None = None,
    reference: str | Sequence[str] | None = None,
    within: str | Sequence[str] | None = None,
    cell_type: str | Sequence[str] | None = None,
    distinct: bool = False,
) -> pd.DataFrame:
    """Get the results of :func:`combatcor.tl.gene_sets`, sorted by p-value within each comparison.

    Parameters
    ----------
    adata
        An AnnData whose gene sets have been tested.
    key
        The ``key_added`` of that call; or of the test of genes, for its latest sets. By default the latest sets of
        :ref:`the usual result <which-result>`.
    group, reference, within, cell_type
        The comparisons to return. By default all.
    distinct
        Keep only the best of sets that move the same way and share half the genes of the smaller, as the plots and
        the report do. A further column, ``similar_sets``, lists the others.

    Returns
    -------
    A new table with a row per comparison and set.

    ``set``
        The set's name.
    ``cell_type``, ``group``, ``reference``, ``within``
        The comparison, as in :func:`de_table`.
    ``n_genes``
        The number of the set's genes that were tested.
    ``direction``
        ``"up"`` or ``"down"``: how the set moves against the other genes, in the group against the reference.
    ``logfoldchanges``
        The mean of its genes' effects. If it is near zero, its sign need not be that of the direction.
    ``scores``
        The t statistic of the set.
    ``pvals``, ``pvals_adj``
        The two-sided p-value, and its Benjamini-Hochberg adjustment over all the sets tested in the comparison.
    ``leading_genes``
        Up to ten of its genes that move its way, the clearest first, with commas between them.
    ``description``
        The file's words for a set whose name is a bare id. The column is there only if some set has them.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate(n_genes=1000)
    >>> cc.tl.de(adata, "group", reference="control", batch_key="batch")
    >>> effect = adata.var["effect"]  # the truth
    >>> cc.tl.gene_sets(adata, {"raised": adata.var_names[effect > 0], "lowered": adata.var_names[effect < 0]})
    >>> cc.get.gene_set_table(adata).set_index("set").loc[["raised", "lowered"], ["n_genes", "direction"]]
             n_genes direction
    set
    raised        50        up
    lowered       50      down
    """
    entry = read_set_test(adata, key)
    labels = {"group": group, "reference": reference, "within": within, "cell_type": cell_type}
    table = select_comparisons(entry["table"], entry["params"], **labels)
    if distinct and len(table):
        parts = [distinct_sets(entry, table.iloc[rows]) for _, rows in comparisons_of(table)]
        table = pd.concat(parts, ignore_index=True)
    return table.astype(
        dict.fromkeys(table.columns.intersection(["set", "direction", "leading_genes", "description"]), object)
    )
