from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._store.choice import resolve_key
from ._results import chosen_rows
from ._style import GUIDE, colors, finish, panels, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pvalues(
    adata: AnnData,
    key: str | Sequence[str] | None = None,
    *,
    group: str | None = None,
    reference: str | None = None,
    within: str | None = None,
    cell_type: str | None = None,
    ax: Sequence[Axes] | None = None,
    show: bool = False,
) -> list[Axes]:
    """Plot the histogram and the QQ plot of one result's p-values, or of several overlaid.

    Under a valid test the histogram is flat apart from a peak at zero. With ``min_lfc`` it rises to the right.

    Parameters
    ----------
    adata
        An AnnData that has been tested.
    key
        The ``key_added`` of each test to show. By default :ref:`the usual result <which-result>`.
    group, reference, within, cell_type
        The comparison to show. By default a result's comparisons, and its cell types, are pooled.
    ax
        Two axes, for the histogram and the QQ plot.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate(n_genes=1000)
    >>> cc.tl.de(adata, "group", reference="control", batch_key="batch")
    >>> axes = cc.pl.pvalues(adata)
    """
    keys = [resolve_key(adata, key)] if key is None or isinstance(key, str) else list(key)
    labels = {"group": group, "reference": reference, "within": within, "cell_type": cell_type}
    chosen = (chosen_rows(adata, name, **labels) for name in keys)
    results = [np.sort(table["pvals"].to_numpy()[kept & table["pvals"].notna().to_numpy()]) for table, kept in chosen]
    if not all(map(len, results)):
        raise ValueError("No gene was tested in this comparison. Choose another.")
    histogram, qq = axes = panels(ax, 2)
    for name, p, color in zip(keys, results, colors(len(keys)), strict=True):
        histogram.stairs(*np.histogram(p, 20, (0, 1), density=True), color=color, linewidth=1.5, label=text(name))
        ranks = np.unique(np.geomspace(1, len(p), 500).round().astype(int))  # all of the tail, and less of the bulk
        observed = -np.log10(np.maximum(p[ranks - 1], 1e-300))
        qq.plot(-np.log10((ranks - 0.5) / len(p)), observed, ".", color=color, markersize=4)
    histogram.axhline(1, **GUIDE)
    histogram.set(xlabel="p", ylabel="density", title="p-values", xlim=(0, 1))
    histogram.legend(frameon=False)
    qq.axline((0, 0), slope=1, **GUIDE)
    qq.set(xlabel="expected −log10 p, with no effects", ylabel="observed −log10 p", title="QQ plot")
    return finish(axes, show)
