from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from .._store.choice import resolve_key
from .._store.slots import read_entry
from ._results import check_fdr, several_comparisons, tell_apart
from ._style import COLORS, GREY, PAGE_WIDTH, finish, name_rows, panels, row_height, text
from ._units import threshold_claim

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def overview(
    adata: AnnData,
    key: str | None = None,
    *,
    fdr: float = 0.05,
    group: str | Sequence[str] | None = None,
    reference: str | Sequence[str] | None = None,
    within: str | Sequence[str] | None = None,
    cell_type: str | Sequence[str] | None = None,
    ax: Axes | None = None,
    show: bool = False,
) -> Axes:
    """Plot how many genes go up and down in each comparison.

    A comparison with more samples or cells finds more genes, so a longer bar need not be a stronger response. To
    compare two responses, use :func:`compare`. A joint test has no direction, and gets one grey bar.

    Parameters
    ----------
    adata
        An AnnData that has been tested.
    key
        The test's ``key_added``. By default :ref:`the usual result <which-result>`.
    fdr
        The false discovery rate at which a gene is counted.
    group, reference, within, cell_type
        The comparisons to show, up to 100. By default all.
    ax
        The axes to draw on.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate([[5, 3, 2], [3, 4, 3], [2, 3, 5]], n_genes=1000)
    >>> cc.tl.de(adata, "group", reference="control", pairwise=True, batch_key="batch")
    >>> ax = cc.pl.overview(adata)
    """
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    key, fdr = resolve_key(adata, key), check_fdr(fdr)
    entry = read_entry(adata, key, "test")
    chosen = several_comparisons(entry, group=group, reference=reference, within=within, cell_type=cell_type)
    called = [table["logfoldchanges"][table["pvals_adj"] < fdr] for _, table in chosen]
    shared, names = tell_apart([labels for labels, _ in chosen], entry["params"])
    bars = [([len(effects) for effects in called], 1, GREY, "differ")]
    if not entry["params"].get("joint"):
        down, up = ([int(np.sum(sign * effects > 0)) for effects in called] for sign in (-1, 1))
        bars = [(down, -1, COLORS[0], "down"), (up, 1, COLORS[1], "up")]

    (ax,) = panels(ax, 1, (PAGE_WIDTH, 1.2 + row_height(names) * len(names)))
    for counts, sign, color, label in bars:
        ax.barh(range(len(names)), sign * np.array(counts), height=0.62, color=color, label=label)
        style: dict[str, Any] = {"ha": "left" if sign > 0 else "right", "va": "center", "size": "x-small"}
        for row, count in enumerate(counts):
            ax.annotate(f"{count:,}", (sign * count, row), (3 * sign, 0), textcoords="offset points", **style)
    reach = 1.2 * max(1, *(max(counts) for counts, *_ in bars))
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set(xlim=(-reach * (len(bars) - 1), reach), title=text(shared))
    ax.xaxis.set(
        major_locator=MaxNLocator(5, integer=True), major_formatter=FuncFormatter(lambda x, _: f"{abs(x):,.0f}")
    )
    ways = "down (left) and up (right)" if len(bars) > 1 else "that differ"
    ax.set_xlabel(" ".join(filter(None, [f"genes {ways}", threshold_claim(entry["params"]), f"at {100 * fdr:g}% FDR"])))
    name_rows(ax, names)
    return finish(ax, show)
