from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from anndata import AnnData

from .._calls import watched
from .._store.choice import resolve_key
from .._store.selection import find_labels, select_comparisons
from .._store.slots import read_entry
from .._store.studies import is_abundance


@watched("Reading the result")
def de_table(
    adata: AnnData,
    key: str | None = None,
    *,
    group: str | Sequence[str] | None = None,
    reference: str | Sequence[str] | None = None,
    within: str | Sequence[str] | None = None,
    cell_type: str | Sequence[str] | None = None,
    genes: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Get a test's results, sorted by p-value within each comparison.

    Parameters
    ----------
    adata
        An AnnData that has been tested.
    key
        The test's ``key_added``. By default :ref:`the usual result <which-result>`.
    group, reference, within, cell_type
        The comparisons to return, by one label or a list of labels from the column of that name. By default all.
        In a test of abundance, ``cell_type`` picks among the ``names``.
    genes
        The genes to return, each by its id or else its symbol. By default all. ``pvals_adj`` stays that over all genes.

    Returns
    -------
    A new table with a row per comparison and gene. Genes that were not tested come last, with NaN.

    ``group``
        The level tested; a contrast's name; the term's name for a slope or a joint test; or ``"contrast"``.
    ``names``
        The gene; or the cell type, from :func:`combatcor.tl.abundance`.
    ``scores``
        The t, F or standardised signed-rank statistic. Positive means higher than the reference. With
        ``min_lfc``, it is the t against that threshold, and zero within it.
    ``logfoldchanges``, ``se``, ``ci_low``, ``ci_high``
        The effect, its standard error and its 95% interval; NaN in a joint test. They are in the unit of
        the input, or in log2 if its base is known from ``log_base`` or ``sc.pp.log1p``. The effect is a
        difference of mean logs, which scanpy's own fold change is not. From few counts the interval is asymmetric, so
        do not rebuild it from ``se``. Where a group has no reads, its far end is ``inf`` or ``-inf``. By default ``se``
        is moderated across genes, allows for unequal variances, and is at least that of counting: see :doc:`/methods`.
    ``pvals``, ``pvals_adj``
        The two-sided p-value, and its Benjamini-Hochberg adjustment over the genes tested in the comparison.
    ``df``
        The degrees of freedom of the test. Moderation adds to them, so they can exceed the number of samples.
    ``means``
        The mean of the tested values, in the unit of the input. Of counts, it is that of their log2 per million.
    ``cell_type``
        Only from :func:`combatcor.tl.pseudobulk_de`, which sorts and adjusts within each cell type.
    ``reference``
        The level compared against, ``"rest"``, or ``"0"`` for a slope or a contrast. Not from the single steps.
    ``within``
        With an interaction: the level in which the effect is taken (``"F"``), or a difference of effects (``"M - F"``).
    ``symbol``
        The gene's symbol, where ``var`` has them.
    ``converged``
        From the mixed model: False for a gene whose fit failed, and which so has no p-value.
    ``logfoldchanges_shrunk``
        The effect, pulled toward zero as far as it is uncertain: the one to rank and plot by. This and those below
        are not from the single steps.
    ``mean_group``, ``mean_reference``
        Each side's mean in the adjusted layer. NaN unless the effect is one mean, or average of means, less another.
        From :func:`combatcor.tl.abundance`, the type's mean share of a sample's cells, from 0 to 1, as counted.
    ``n_group``, ``n_reference``
        Each side's number of samples, whether or not the gene has a value in them. In a contrast, the sides are the
        levels that are added and those that are subtracted.
    ``pvals_adj_global``
        The same adjustment as ``pvals_adj``, but over all the comparisons and cell types of the result at once.
    ``pct_group``, ``pct_reference``
        From cells: the share of each side's cells that have a count of the gene, from 0 to 1. NaN where the means are.
    ``contrast``
        For a contrast: the sum that was tested.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.bladder()
    >>> cc.pp.combat_cor(adata, "batch", covariates="status", reference={"status": "control"})
    >>> cc.tl.gls_de(adata, "status")
    >>> table = cc.get.de_table(adata)
    >>> table[["names", "logfoldchanges", "ci_low", "ci_high"]].head(3).round(2)
             names  logfoldchanges  ci_low  ci_high
    0    211565_at           -3.29   -3.85    -2.72
    1  215182_x_at           -3.19   -3.78    -2.61
    2    200627_at            1.49    1.21     1.77
    """
    entry = read_entry(adata, resolve_key(adata, key), "test")
    if is_abundance(entry["params"]) and (types := genes if cell_type is None else cell_type) is not None:
        genes, cell_type = find_labels(types, tuple(dict.fromkeys(entry["table"]["names"])), "cell type"), None
    labels = {"group": group, "reference": reference, "within": within, "cell_type": cell_type}
    return select_comparisons(entry["table"], entry["params"], genes=genes, **labels)
