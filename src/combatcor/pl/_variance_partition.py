from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._design.columns import in_memory
from ._results import find_genes, symbols_of
from ._style import GREY, colors, finish, label_ticks, panels, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def variance_partition(
    adata: AnnData,
    key: str = "variance_partition",
    *,
    genes: str | Sequence[str] | None = None,
    ax: Axes | None = None,
    show: bool = False,
) -> Axes:
    """Plot each term's share of the variance: its distribution over all genes, or bars for some.

    Parameters
    ----------
    adata
        An AnnData that has been through :func:`combatcor.tl.variance_partition`.
    key
        The ``key_added`` of that call.
    genes
        Ids or symbols to show as stacked bars. By default each term gets a violin, with its quartiles and its median.
    ax
        The axes to draw on.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate_paired(8, n_genes=300)
    >>> cc.tl.variance_partition(adata, ["subject", "group"])
    >>> ax = cc.pl.variance_partition(adata)
    """
    if key not in adata.varm or "residual" not in getattr(adata.varm[key], "columns", ()):
        raise KeyError(f"There are no variance shares in varm[{key!r}]. Run `tl.variance_partition` first.")
    shares = in_memory(adata.varm[key]).set_axis(adata.var_names)
    if genes is None:
        return finish(draw_shares(shares, ax), show)
    symbols = symbols_of(adata, shares.index)
    positions = find_genes(genes, shares.index, symbols)
    return finish(_bars(100 * shares.set_axis(symbols).iloc[positions], panels(ax, 1)[0]), show)


def draw_shares(shares: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw a violin for each column of a table of genes × terms, whose last is the residual."""
    percent = 100 * shares.dropna()
    if percent.empty:
        raise ValueError("None of these genes has variance shares. Include genes that vary.")
    (axes,) = panels(ax, 1)
    edges = np.linspace(0, 100, 41)
    heights = np.r_[0, (edges[1:] + edges[:-1]) / 2, 100]
    for position, (term, color) in enumerate(zip(percent, _colors(percent), strict=True)):
        counts = np.pad(np.histogram(percent[term].clip(0, 100), edges)[0], 2, mode="edge")
        width = np.convolve(counts, [1, 2, 1], "valid")  # a kernel density would spill past 0 and 100
        width = 0.42 * width / width.max()
        axes.fill_betweenx(heights, position - width, position + width, color=color, alpha=0.75, linewidth=0)
        low, median, high = percent[term].quantile([0.25, 0.5, 0.75])
        axes.vlines(position, low, high, color="black", linewidth=2.5)
        axes.plot(position, median, "o", color="white", markeredgecolor="black", markersize=5, clip_on=False, zorder=3)
    label_ticks(axes.xaxis, range(percent.shape[1]), [str(term) for term in percent])
    axes.set(
        ylabel="share of a gene's variance, %", ylim=(0, 100), title=f"Sources of variance, {len(percent):,} genes"
    )
    return axes


def _bars(percent: pd.DataFrame, axes: Axes) -> Axes:
    starts, rows = percent.cumsum(axis=1) - percent, np.arange(len(percent))
    for term, color in zip(percent, _colors(percent), strict=True):
        axes.barh(rows, percent[term].fillna(0), left=starts[term].fillna(0), color=color, label=text(term))
    label_ticks(axes.yaxis, rows, [str(name) for name in percent.index])
    axes.set(xlabel="share of the gene's variance, %", xlim=(0, 100), ylim=(len(rows) - 0.5, -0.5))
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return axes


def _colors(percent: pd.DataFrame) -> list[Any]:
    return [*colors(percent.shape[1] - 1), GREY]
