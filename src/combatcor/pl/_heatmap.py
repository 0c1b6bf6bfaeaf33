from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._messages import check_number
from ._results import chosen_rows, find_genes, one_comparison, symbols_of
from ._style import COLORS, SECOND_COLORS, colors, colour_strip, finish, label_ticks, legend, panels, swatches, text
from ._view import open_view, top_genes, z_scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIMIT = 2.5


def heatmap(
    adata: AnnData,
    key: str | None = None,
    *,
    genes: str | Sequence[str] | None = None,
    n_genes: int = 15,
    group: str | None = None,
    reference: str | None = None,
    within: str | None = None,
    cell_type: str | None = None,
    ax: Axes | None = None,
    show: bool = False,
) -> Axes:
    """Plot the top genes in both directions, free of batch effects and scaled per gene.

    Samples are ordered by group and batch, which the bars above show. The genes are chosen for differing between
    the groups, so they would part them even by chance: the picture illustrates a result, and is no evidence for it.

    Parameters
    ----------
    adata
        An AnnData with a result of :func:`combatcor.tl.de` or :func:`combatcor.tl.pseudobulk_de`. Of more than
        1,000 samples, an evenly spaced selection is shown.
    key
        The result's ``key_added``. By default :ref:`the usual result <which-result>`.
    genes
        Ids or symbols to show, in place of the top genes.
    n_genes
        The number of genes in each direction.
    group, reference, within, cell_type
        The comparison whose genes to show, where the result has several.
    ax
        The axes to draw on.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate(n_genes=1000)
    >>> cc.tl.de(adata, "group", reference="control", batch_key="batch")
    >>> ax = cc.pl.heatmap(adata, n_genes=10)
    """
    from matplotlib import colormaps

    check_number("n_genes", n_genes)
    view = open_view(adata, key, cell_type)
    key, names = view.stored.key, view.stored.record.genes[view.genes]
    symbols, title = symbols_of(adata, names, key), view.stored.record.cell_type
    labels = {"group": group, "reference": reference, "within": within, "cell_type": cell_type}
    if genes is None:
        table, title = one_comparison(adata, key, **labels)
        genes = top_genes(table[table["names"].isin(names)], int(n_genes))["names"].tolist()
    else:
        chosen_rows(adata, key, **labels)  # a misspelt label is refused here too
    positions, samples = find_genes(genes, names, symbols, filtered=True), view.in_order()
    (ax,) = panels(ax, 1, (7.2, 1.9 + 0.15 * np.clip(len(positions), 10, 60)))
    scaled = z_scores(view.values(samples, view.genes[positions])[1]).T
    shades = colormaps["RdBu_r"].with_extremes(bad="0.7")
    image = ax.imshow(scaled, cmap=shades, vmin=-_LIMIT, vmax=_LIMIT, aspect="auto", interpolation="nearest")
    for edge in np.flatnonzero(np.diff(view.groups.values[samples])):
        ax.axvline(edge + 0.5, color="white", linewidth=2)
    ax.tick_params(length=0, labelsize="x-small")
    ax.spines[:].set_visible(False)
    label_ticks(ax.yaxis, range(len(positions)), symbols[positions].tolist(), most=60)
    named = view.names(samples) if len(samples) <= 30 else []
    ax.set_xticks(range(len(named)), map(text, named), rotation=90)

    bars = [(c, colors(len(c.levels), hues)) for c, hues in ((view.groups, COLORS), (view.batch, SECOND_COLORS)) if c]
    colour_strip(ax, [column.name for column, _ in bars], bars, samples, 0.04)
    ax.set_title(text(title), y=1.02 + 0.04 * len(bars))
    legend(ax, [entry for bar in bars for entry in swatches(*bar)], top=True)
    scale = ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.03, 0.25)), extend="both")
    scale.set_label("SDs from mean", size="small")
    scale.ax.tick_params(labelsize="x-small")
    return finish(ax, show)
