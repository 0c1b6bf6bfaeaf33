from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from ._style import GUIDE, colors, finish, legend, panels, swatches, text
from ._view import QUALITY, open_view

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Among more bars, a short one is hidden by its neighbours. Points show it.
_MOST_BARS = 99


def samples(
    adata: AnnData,
    key: str | None = None,
    *,
    cell_type: str | None = None,
    ax: Sequence[Axes] | Axes | None = None,
    show: bool = False,
) -> list[Axes]:
    """Plot each sample's depth, its number of cells, and how far it lies from the model, with outliers named.

    There is a panel for each that the study has: library sizes for counts, and cells for pseudobulk samples. A
    sample's variance is that of its residuals. An outlier has over four times that of its group and its batch.

    Parameters
    ----------
    adata
        An AnnData with a result of :func:`combatcor.tl.de` or :func:`combatcor.tl.pseudobulk_de`.
    key
        The result's ``key_added``. By default :ref:`the usual result <which-result>`.
    cell_type
        The cell type, where the result has several.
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
    view = open_view(adata, key, cell_type)
    if not (quality := view.quality()):
        raise ValueError("This study has no library sizes, and too few residuals to judge its samples. Try `pl.pca`.")
    order, palette = view.in_order(len(view.samples)), colors(len(view.groups.levels))
    names, axes = view.names(order), panels(ax, len(quality))
    named = len(order) <= 30
    for panel, (name, values) in zip(axes, quality.items(), strict=True):
        heights, shades = values[order], [palette[code] for code in view.groups.values[order]]
        if len(order) <= _MOST_BARS:
            panel.bar(range(len(order)), np.nan_to_num(heights), color=shades)
        else:
            panel.scatter(range(len(order)), heights, s=6, c=shades, linewidths=0)
            panel.update_datalim([(0, 0)])
        panel.axhline(np.nanmedian(values), **GUIDE)
        panel.set_xticks(range(len(order) * named), map(text, names[: len(order) * named]), rotation=90, size="x-small")
        panel.set(title=QUALITY[name], xlabel=text(", ".join(filter(None, ["samples", view.stored.record.cell_type]))))
        odd = np.flatnonzero(view.outliers[order] & (name == "variance"))
        for i in odd:
            style = {"textcoords": "offset points", "rotation": 90, "ha": "center", "va": "bottom", "size": "x-small"}
            panel.annotate(text(names[i]), (i, heights[i]), (0, 3), **style)  # type: ignore[arg-type]
        panel.margins(y=0.4 if len(odd) else 0.05)
    legend(axes[-1], swatches(view.groups, palette))
    return finish(axes, show)
