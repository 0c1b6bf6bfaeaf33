from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._store.choice import resolve_key
from .._store.slots import read_entry
from ._gene_cloud import draw_genes, genes_to_label
from ._results import one_comparison, refuse_joint
from ._style import finish
from ._units import effect_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def volcano(
    adata: AnnData,
    key: str | None = None,
    *,
    group: str | None = None,
    reference: str | None = None,
    within: str | None = None,
    cell_type: str | None = None,
    fdr: float = 0.05,
    genes: str | Sequence[str] | None = None,
    n_labels: int = 10,
    ax: Axes | None = None,
    show: bool = False,
) -> Axes:
    """Plot each gene's effect against its p-value, and label the top genes.

    After a test with ``min_lfc``, dashed lines mark the threshold, and the coloured genes are those shown to exceed it.

    Parameters
    ----------
    adata
        An AnnData that has been tested.
    key
        The test's ``key_added``. By default :ref:`the usual result <which-result>`.
    group, reference, within, cell_type
        The comparison to show, where the result has several.
    fdr
        The false discovery rate at which genes are coloured.
    genes
        Ids or symbols to label, in place of the top genes.
    n_labels
        The number of top genes to label.
    ax
        The axes to draw on.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.airway()
    >>> cc.tl.de(adata, "treatment", reference="untreated", subject_key="donor")
    >>> ax = cc.pl.volcano(adata)
    """
    key = resolve_key(adata, key)
    table, title = one_comparison(adata, key, group=group, reference=reference, within=within, cell_type=cell_type)
    refuse_joint(table)
    params, labelled = read_entry(adata, key, "test")["params"], genes_to_label(adata, table, genes, n_labels)
    points = np.column_stack([table["logfoldchanges"], -np.log10(np.maximum(table["pvals"], 1e-300))])
    ax = draw_genes(ax, table, points, labelled, params, title=title, fdr=fdr, effect_axis="x")
    ax.set(xlabel=effect_name(params), ylabel="−log10 p")
    ax.set_ylim(bottom=-0.02 * ax.get_ylim()[1])
    return finish(ax, show)
