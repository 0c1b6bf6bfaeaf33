from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from ._measured import as_measured, labels_of
from ._style import GUIDE, colors, finish, fitted, legend, panels, swatches, text
from ._view import QUALITY, open_view

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Among more bars, a short one is hidden by its neighbours. Points show it.
_MOST_BARS = 99


def samples(
    adata: AnnData,
    key: str | None = None,
    *,
    groupby: str | Sequence[str] | None = None,
    cell_type: str | None = None,
    layer: str | None = None,
    values: str | None = None,
    ax: Sequence[Axes] | Axes | None = None,
    show: bool = False,
) -> list[Axes]:
    """Plot each sample's depth, its number of cells, and how far it lies from the model, with outliers named.

    There is a panel for each that the study has: library sizes for counts, and cells for pseudobulk samples. A
    sample's variance is that of its residuals. An outlier has over four times that of its group and its batch.

    Before any test, the panels are the library size, or else the median value, and the number of genes detected.

    Parameters
    ----------
    adata
        Samples × genes, with or without a result of :func:`combatcor.tl.de` or :func:`combatcor.tl.pseudobulk_de`.
    key
        The result's ``key_added``. By default :ref:`the usual result <which-result>`.
    groupby
        The ``obs`` column to order and colour the samples by, or several. By default what a result tested.
    cell_type
        The cell type, where the result has several.
    layer, values
        Show values as they were measured, as in :func:`pca`.
    ax
        An axes for each panel, or one to split.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> cells = cc.datasets.simulate_cells(n_cell_types=2, n_genes=300)
    >>> cc.tl.pseudobulk_de(cells, "group", sample_key="sample", cell_type_key="cell_type", batch_key="batch")
    >>> axes = cc.pl.samples(cells, cell_type="type2")
    """
    if (looked := as_measured(adata, key, cell_type, layer, values)) is not None:
        quality = {str(name): column.to_numpy(float) for name, column in looked.quality.items()}
        groups, outliers, label = labels_of(looked.obs, groupby), np.zeros(len(looked.obs), dtype=bool), ""
        order = np.argsort(groups.values, kind="stable")
        names, codes = looked.obs.index[order].astype(str).tolist(), groups.values[order]
    else:
        view = open_view(adata, key, cell_type)
        if not (quality := view.quality()):
            raise ValueError(
                "This study has no library sizes, and too few residuals to judge its samples. Try `pl.pca`."
            )
        order, outliers, label = view.in_order(len(view.samples)), view.outliers, view.stored.record.cell_type
        groups = view.groups.take(order) if groupby is None else labels_of(view.annotations(order).obs, groupby)
        by_group = np.argsort(groups.values, kind="stable")
        order, codes = order[by_group], groups.values[by_group]
        names = view.names(order)
    axes, palette = panels(ax, len(quality)), colors(len(groups.levels))
    named = len(order) <= 30
    for panel, (name, measure) in zip(axes, quality.items(), strict=True):
        heights, shades = measure[order], [palette[code] for code in codes]
        if len(order) <= _MOST_BARS:
            panel.bar(range(len(order)), np.nan_to_num(heights), color=shades)
        else:
            panel.scatter(range(len(order)), heights, s=6, c=shades, linewidths=0)
            panel.update_datalim([(0, 0)])
        panel.axhline(np.nanmedian(measure), **GUIDE)
        ticks = list(map(text, fitted(names, 24))) * named
        panel.set_xticks(range(len(ticks)), ticks, rotation=90, size="x-small")
        panel.set(title=QUALITY[name], xlabel=text(", ".join(filter(None, ["samples", label]))))
        odd = np.flatnonzero(outliers[order] & (name == "variance"))
        for i in odd:
            style = {"textcoords": "offset points", "rotation": 90, "ha": "center", "va": "bottom", "size": "x-small"}
            panel.annotate(text(names[i]), (i, heights[i]), (0, 3), **style)  # type: ignore[arg-type]
        panel.margins(y=0.4 if len(odd) else 0.05)
    legend(axes[-1], swatches(groups, palette))
    return finish(axes, show)
