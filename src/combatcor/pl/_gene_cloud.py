"""What the volcano and the MA plot share: a point per gene, coloured by its call, and some named."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._messages import check_number, listing, warn
from ._results import check_fdr, find_genes, symbols_of
from ._style import COLORS, GUIDE, panels, shorten, text, text_size
from ._units import threshold_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def genes_to_label(adata: AnnData, table: pd.DataFrame, genes: str | Sequence[str] | None, n_labels: int) -> Array:
    """Give positions in a comparison's table. A gene of the data that was not tested there costs only a warning."""
    if genes is None:
        return np.arange(min(int(check_number("n_labels", n_labels, allow_zero=True)), len(table)))
    wanted = list(dict.fromkeys([genes] if isinstance(genes, str) else genes))
    names, symbols = pd.Index(table["names"]), table["symbol"].to_numpy(dtype=object)
    in_data, tested = {*adata.var_names, *symbols_of(adata, adata.var_names)}, {*names, *symbols}
    untested = [gene for gene in wanted if gene in in_data and gene not in tested]
    wanted = [gene for gene in wanted if gene not in untested]
    positions = pd.unique(find_genes(wanted, names, symbols, filtered=True)) if wanted else np.arange(0)
    if untested:
        warn(f"These genes were not tested in this comparison, and are not shown: {listing(untested, 12)}.")
    return positions


def draw_genes(
    ax: Axes | None,
    table: pd.DataFrame,
    points: Array,
    labelled: Array,
    params: Mapping[str, Any],
    *,
    title: str,
    fdr: float,
    effect_axis: Literal["x", "y"],
) -> Axes:
    """``points`` has the x and y of each row of the table."""
    from ._labels import PointLabels

    called, up = table["pvals_adj"].to_numpy() < check_fdr(fdr), table["logfoldchanges"].to_numpy() > 0
    (ax,) = panels(ax, 1, (4.8, 4.2))
    size = text_size(ax, "small")
    dots: dict[str, Any] = {"marker": ".", "linestyle": "", "markersize": size / 2, "markeredgewidth": 0}
    kinds = [
        (~called, "0.75", None),
        (called & ~up, COLORS[0], f"{np.sum(called & ~up):,} down"),
        (called & up, COLORS[1], f"{np.sum(called & up):,} up, at {100 * fdr:g}% FDR"),
    ]
    for rows, color, label in kinds:
        ax.plot(*points[rows].T, color=color, label=label, rasterized=True, **dots)
    threshold = threshold_of(params)
    for edge in (-threshold, threshold) if threshold else ():
        (ax.axvline if effect_axis == "x" else ax.axhline)(edge, **GUIDE)
    ax.update_datalim([(0, 0)], updatex=effect_axis == "x")
    ax.margins(0.07, 0.14 if len(labelled) else 0.07)
    if len(labelled):
        x, y = points[labelled].T
        ax.scatter(x, y, size, facecolors="none", edgecolors="black", linewidths=0.5, zorder=2.6)
        names = [shorten(str(name), 18) for name in table["symbol"].iloc[labelled]]
        PointLabels(ax, names, points[labelled], points, 0.85 * size)
    ax.legend(
        title=f"Changes beyond ±{threshold:.3g}" if threshold else None,
        title_fontsize=size,
        fontsize=size,
        frameon=False,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=2,
        markerscale=3,
        borderpad=0.2,
        borderaxespad=0,
        labelspacing=0.2,
        columnspacing=0.8,
        handlelength=0.8,
        handletextpad=0.3,
    )
    ax.set_title(text(title), pad=size * (3.4 if threshold else 2.2))
    return ax
