from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ._results import check_fdr, genes_or_sets, question_title, several_comparisons, tell_apart
from ._style import COLORS, GREY, PAGE_WIDTH, finish, fitted, name_rows, panels, row_height, text
from ._units import feature_name, threshold_claim

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIGNS = {"down": -1, "up": 1}


def overview(
    adata: AnnData,
    key: str | None = None,
    *,
    sets: bool = False,
    fdr: float = 0.05,
    group: str | Sequence[str] | None = None,
    reference: str | Sequence[str] | None = None,
    within: str | Sequence[str] | None = None,
    cell_type: str | Sequence[str] | None = None,
    ax: Axes | None = None,
    show: bool = False,
) -> Axes:
    """Plot how many genes, or gene sets, go up and down in each comparison and cell type.

    A comparison with more samples or cells finds more genes, so a longer bar need not be a stronger response. To
    compare two responses, use :func:`compare`. A joint test has no direction, and gets one grey bar. Several
    comparisons in several cell types make a grid, which is darker where more differ.

    Parameters
    ----------
    adata
        An AnnData that has been tested.
    key
        The test's ``key_added``. By default :ref:`the usual result <which-result>`.
    sets
        Count the sets that :func:`combatcor.tl.gene_sets` tested, in place of genes. Sets that overlap each count.
    fdr
        The false discovery rate at which a gene is counted.
    group, reference, within, cell_type
        The comparisons to show, up to 100, in each of up to 100 cell types. By default all.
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
    fdr, entry = check_fdr(fdr), genes_or_sets(adata, key, of_sets=bool(sets))
    words = {"group": group, "reference": reference, "within": within, "cell_type": cell_type}
    chosen, params = several_comparisons(entry, as_grid=True, **words), entry["params"]
    called = [table["scores" if sets else "logfoldchanges"][table["pvals_adj"] < fdr] for _, table in chosen]
    counts = {"differ": [len(effects) for effects in called]}
    if not params.get("joint"):
        counts = {way: [int(np.sum(sign * effects > 0)) for effects in called] for way, sign in _SIGNS.items()}
    comparisons, what = [labels for labels, _ in chosen], "gene sets" if sets else f"{feature_name(params)}s"
    level = " ".join(filter(None, ["" if sets else threshold_claim(params), f"at {100 * fdr:g}% FDR"]))
    cell_types = [labels.get("cell_type", "") for labels in comparisons]
    questions = [question_title(labels, params) for labels in comparisons]
    if min(len(set(cell_types)), len(set(questions))) > 1:
        ax = _draw_grid(ax, counts, cell_types, questions)
        ax.set_title(f"{what.capitalize()} {'down (▼) and up (▲)' if len(counts) > 1 else 'that differ'} {level}")
    else:
        shared, names = tell_apart(comparisons, params)
        ax = _draw_bars(ax, counts, names)
        ways = "down (left) and up (right)" if len(counts) > 1 else "that differ"
        ax.set(title=text(shared), xlabel=f"{what} {ways} {level}")
    return finish(ax, show)


def _draw_bars(ax: Axes | None, counts: Mapping[str, list[int]], names: Sequence[str]) -> Axes:
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    (ax,) = panels(ax, 1, (PAGE_WIDTH, 1.2 + row_height(names) * len(names)))
    for way, numbers in counts.items():
        sign, color = _SIGNS.get(way, 1), {"down": COLORS[0], "up": COLORS[1]}.get(way, GREY)
        ax.barh(range(len(names)), sign * np.array(numbers), height=0.62, color=color, label=way)
        style: dict[str, Any] = {"ha": "left" if sign > 0 else "right", "va": "center", "size": "x-small"}
        for row, count in enumerate(numbers):
            ax.annotate(f"{count:,}", (sign * count, row), (3 * sign, 0), textcoords="offset points", **style)
    reach = 1.2 * max(1, *map(max, counts.values()))
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_xlim(-reach * (len(counts) - 1), reach)
    ax.xaxis.set(
        major_locator=MaxNLocator(5, integer=True), major_formatter=FuncFormatter(lambda x, _: f"{abs(x):,.0f}")
    )
    name_rows(ax, names)
    return ax


def _draw_grid(
    ax: Axes | None, counts: Mapping[str, list[int]], cell_types: Sequence[str], questions: Sequence[str]
) -> Axes:
    """Put cell types down and comparisons across. Where a place is narrow, its two counts stand on two lines."""
    (y, rows), (x, columns) = (pd.factorize(pd.Index(labels)) for labels in (cell_types, questions))
    totals = np.full((len(rows), len(columns)), np.nan)
    totals[y, x] = np.sum(list(counts.values()), axis=0)
    is_narrow, names = len(columns) > 6, fitted(list(columns), 44)
    height = max(row_height(list(rows)), 0.3 if is_narrow else 0.24) * len(rows) + 0.9 + 0.045 * max(map(len, names))
    (ax,) = panels(ax, 1, (min(2.2 + len(columns), PAGE_WIDTH), height))
    most = max(np.nanmax(totals), 1)
    ax.imshow(np.sqrt(totals / most), cmap="Purples", vmin=0, vmax=1.8, aspect="auto", interpolation="nearest")
    marks = {"down": "▼", "up": "▲"}
    style: dict[str, Any] = {"ha": "center", "va": "center", "size": float(np.clip(90 / len(columns), 3, 7.5))}
    for i, place in enumerate(zip(x, y, strict=True)):
        parts = (f"{marks.get(way, '')}{numbers[i]:,}" for way, numbers in counts.items())
        ax.text(*place, ("\n" if is_narrow else "  ").join(parts), **style)
    for row, column in np.argwhere(np.isnan(totals)).tolist():
        ax.text(column, row, "not\ntested" if is_narrow else "not tested", color=GREY, **style)
    name_rows(ax, list(rows))
    ax.set_xticks(range(len(names)), map(text, names), rotation=45, ha="right", rotation_mode="anchor", size=8)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax
