from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._messages import check_number
from .._store.gene_sets import distinct_sets, full_names
from ._results import (
    check_fdr,
    find_genes,
    find_set,
    genes_or_sets,
    refuse_joint,
    set_name,
    several_comparisons,
    symbols_of,
    tell_apart,
)
from ._style import PAGE_WIDTH, finish, fitted, in_lines, name_rows, panels, row_height, text
from ._units import effect_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SHOWN = 100
#: A dot has its full size at this FDR, as a power of ten.
_STRONGEST = 10
_LONGEST_COLUMN_NAME = 44


def dotplot(
    adata: AnnData,
    genes: str | Sequence[str] | None = None,
    *,
    sets: str | Sequence[str] | bool | None = None,
    key: str | None = None,
    n_top: int = 20,
    fdr: float = 0.05,
    group: str | Sequence[str] | None = None,
    reference: str | Sequence[str] | None = None,
    within: str | Sequence[str] | None = None,
    cell_type: str | Sequence[str] | None = None,
    ax: Axes | None = None,
    show: bool = False,
) -> Axes:
    """Plot some genes, or gene sets, across comparisons and cell types: the effect as a colour, the evidence as a size.

    A dot with a ring passes the FDR, and a cross was not tested. For a set, the colour is its t: how clearly it moves
    against the other genes. The comparisons are the rows, unless there are more sets than comparisons.

    Parameters
    ----------
    adata
        An AnnData that has been tested.
    genes
        Ids or symbols, up to 100. By default the top genes that pass the FDR, which the comparisons give in turn.
    sets
        In place of genes: the names of sets that :func:`combatcor.tl.gene_sets` tested, or True for the top ones.
    key
        The ``key_added`` of the test of genes, or of sets. By default :ref:`the usual result <which-result>`.
    n_top
        The number of top genes or sets.
    fdr
        The false discovery rate at which a dot gets its ring.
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
    >>> ax = cc.pl.dotplot(adata)
    """
    fdr, n_top, of_sets = (
        check_fdr(fdr),
        int(np.ceil(check_number("n_top", n_top))),
        sets is not None and sets is not False,
    )
    if of_sets and genes is not None:
        raise ValueError("A dot plot shows `genes` or `sets`. Draw one for each.")
    entry = genes_or_sets(adata, key, of_sets=of_sets)
    chosen = several_comparisons(entry, group=group, reference=reference, within=within, cell_type=cell_type)
    tables = [table for _, table in chosen]
    if of_sets:
        items = _sets(entry, tables, sets, n_top, fdr)
        names = list(map(set_name, full_names(entry, items)))
        by, column, unit = "set", "scores", "t of the set"
    else:
        refuse_joint(pd.concat(table.head(1) for table in tables))
        items, names = _genes(adata, tables, genes, n_top, fdr)
        by, column, unit = "names", "logfoldchanges", effect_name(entry["params"])
    if not 0 < len(items) <= _MOST_SHOWN:
        raise ValueError(f"A dot plot shows 1 to {_MOST_SHOWN} genes or sets, and these are {len(items):,}.")
    rows = [_rows_of(items, table, by) for table in tables]
    effects, fdrs = (np.array([row[name] for row in rows], dtype=float) for name in (column, "pvals_adj"))
    shared, comparisons = tell_apart([labels for labels, _ in chosen], entry["params"])
    if not of_sets or len(comparisons) > len(names):
        ax = _draw(ax, effects, fdrs, comparisons, names, unit, fdr)
    else:
        ax = _draw(ax, effects.T, fdrs.T, names, comparisons, unit, fdr)
    ax.set_title(text(shared))
    return finish(ax, show)


def _best(tables: Sequence[pd.DataFrame], fdr: float) -> list[pd.DataFrame]:
    """Give each comparison's rows that pass the FDR; or all that were tested, if none passes anywhere."""
    called = [table[table["pvals_adj"] < fdr] for table in tables]
    return [table for table in called if len(table)] or [table.dropna(subset="pvals") for table in tables]


def _in_turn(rankings: Sequence[Sequence[str]], count: int) -> list[str]:
    """Take each comparison's best, then each one's next, and put together those of one comparison."""
    owners: dict[str, int] = {}
    for rank in range(count):
        for i, ranking in enumerate(rankings):
            if rank < len(ranking) and len(owners) < count:
                owners.setdefault(ranking[rank], i)
    return sorted(owners, key=owners.__getitem__)


def _genes(
    adata: AnnData, tables: Sequence[pd.DataFrame], wanted: str | Sequence[str] | None, count: int, fdr: float
) -> tuple[list[str], list[str]]:
    """Give the genes' ids and symbols."""
    known = pd.concat(table[table.columns.intersection(["names", "symbol"])] for table in tables).drop_duplicates(
        "names"
    )
    ids = pd.Index(known["names"].to_numpy(dtype=object))
    symbols = known["symbol"].to_numpy(dtype=object) if "symbol" in known else symbols_of(adata, ids)
    if wanted is None:
        wanted = _in_turn([table["names"].head(count).tolist() for table in _best(tables, fdr)], count)
    positions = pd.unique(find_genes(wanted, ids, symbols, filtered=True))
    return ids[positions].tolist(), symbols[positions].tolist()


def _sets(entry: Any, tables: Sequence[pd.DataFrame], wanted: Any, count: int, fdr: float) -> list[str]:
    if wanted is True:
        return _in_turn([distinct_sets(entry, table, count)["set"].tolist() for table in _best(tables, fdr)], count)
    names = list(dict.fromkeys(name for table in tables for name in table["set"].tolist()))
    titles, wanted = full_names(entry, names), [wanted] if isinstance(wanted, str) else wanted
    return list(dict.fromkeys(names[find_set(name, titles)] for name in wanted))


def _rows_of(items: Sequence[str], table: pd.DataFrame, by: str) -> pd.DataFrame:
    rows = table[table[by].isin(items)]
    labels = pd.Index(rows[by].to_numpy(dtype=object))
    if labels.has_duplicates:
        raise ValueError(f"Several genes are called {labels[labels.duplicated()][0]!r}. Make `var_names` unique.")
    return rows.set_axis(labels).reindex(items)


def _draw(
    ax: Axes | None, effects: Array, fdrs: Array, rows: Sequence[str], columns: Sequence[str], unit: str, fdr: float
) -> Axes:
    from matplotlib.lines import Line2D

    beside = 1.3 + 0.065 * max(len(line) for row in rows for line in in_lines(row))  # the names and the legend
    width = min(beside + max(row_height(columns), 0.3) * max(len(columns), 3), PAGE_WIDTH)
    if beside + 0.7 * row_height(columns) * len(columns) <= width:
        columns = ["\n".join(in_lines(name)) for name in columns]
    else:
        columns = fitted(columns, _LONGEST_COLUMN_NAME)
    longest = max(len(line) for name in columns for line in name.splitlines())
    height = max(row_height(rows) * len(rows), 1.7)
    (ax,) = panels(ax, 1, (width, 0.6 + 0.06 * longest + height))
    largest = min(72 * min((width - beside) / len(columns), height / len(rows)), 15)

    def diameter(adjusted: Any) -> Any:
        evidence = np.minimum(-np.log10(np.maximum(adjusted, 1e-300)), _STRONGEST) / _STRONGEST
        return largest * np.sqrt(0.08 + 0.92 * evidence)

    known = ~np.isnan(fdrs)
    y, x = np.nonzero(known)
    limit = np.quantile(np.abs(effects[known]), 0.95) if known.any() else 1  # one huge effect must not pale the rest
    edges = np.where(fdrs[known] < fdr, "black", "0.8").tolist()
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "edgecolors": edges, "linewidths": 0.6}
    dots = ax.scatter(x, y, diameter(fdrs[known]) ** 2, effects[known], **style)
    y, x = np.nonzero(~known)
    ax.scatter(x, y, 10, "0.6", marker="x", linewidths=0.6)
    name_rows(ax, rows)
    size = float(np.clip(largest, 4.5, 7.5))
    ax.set_xticks(range(len(columns)), map(text, columns), rotation=90, size=size, linespacing=0.95)
    ax.set_xlim(-0.6, len(columns) - 0.4)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)

    keys = [(1, "0.8", f"≥ {fdr:g}"), (fdr, "black", f"< {fdr:g}"), (10.0**-_STRONGEST, "black", f"≤ 1e-{_STRONGEST}")]
    ring: dict[str, Any] = {"marker": "o", "linestyle": "", "markerfacecolor": "white", "markeredgewidth": 0.6}
    handles = [
        Line2D([], [], markersize=diameter(at), markeredgecolor=edge, label=label, **ring) for at, edge, label in keys
    ]
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderaxespad": 0.3, "labelspacing": 0.7}
    ax.legend(handles=handles, title="FDR", frameon=False, fontsize="x-small", title_fontsize="x-small", **place)
    inches = 1 / (width - beside), 1 / height  # of the axes' width and height
    bar = ax.inset_axes((1 + 0.15 * inches[0], max(1 - 1.7 * inches[1], 0), 0.1 * inches[0], 0.7 * inches[1]))
    scale = ax.figure.colorbar(dots, cax=bar, extend="both")
    scale.set_label(unit.replace(" fold change", "\nfold change"), size="x-small")
    scale.ax.tick_params(labelsize="x-small")
    return ax
