from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._design.formula import as_names
from .._messages import check_number, listing, unknown
from .._store.gene_sets import full_names
from .._store.results import LABELS, comparison_title, comparisons_of
from .._store.selection import select_comparisons
from ._gene_cloud import genes_to_label
from ._results import (
    check_count,
    check_fdr,
    find_set,
    genes_or_sets,
    only_comparison,
    refuse_joint,
    set_name,
    symbols_of,
)
from ._style import COLORS, GUIDE, finish, panels, shorten, shorten_middle, text, text_size
from ._units import effect_name, feature_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WORDS = ("group", "reference", "within", "cell_type")


def compare(
    adata: AnnData,
    x: str | Mapping[str, str] | None = None,
    y: str | Mapping[str, str] | None = None,
    *,
    key: str | None = None,
    sets: bool | str | Sequence[str] = False,
    fdr: float = 0.05,
    genes: str | Sequence[str] | None = None,
    n_labels: int = 10,
    ax: Axes | None = None,
    show: bool = False,
) -> Axes:
    """Plot each gene's effect in one comparison or cell type against its effect in another; or each gene set's t.

    Genes on the diagonal respond alike. A gene that passes the FDR in only one need not differ between the two: to
    know that, test their difference, as a contrast or an interaction.
    Two comparisons that share samples, as with one reference, share their noise too, so even unchanged genes then lie
    along the diagonal.

    Parameters
    ----------
    adata
        An AnnData that has been tested.
    x, y
        The comparisons: each a ``group`` or a cell type, or a mapping with any of ``"group"``, ``"reference"``,
        ``"within"`` and ``"cell_type"``, and ``"key"`` for another result. The only two need not be named.
    key
        The test's ``key_added``. By default :ref:`the usual result <which-result>`.
    sets
        In place of genes, the sets that :func:`combatcor.tl.gene_sets` tested: True, or the names of those to label.
    fdr
        The false discovery rate at which genes are coloured.
    genes
        Ids or symbols to label, in place of the top genes.
    n_labels
        The number of top genes to label, which the two comparisons give in turn.
    ax
        The axes to draw on.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate([[5, 3, 2], [3, 4, 3], [2, 3, 5]], n_genes=1000)
    >>> cc.tl.de(adata, "group", reference="control", batch_key="batch")
    >>> ax = cc.pl.compare(adata, x={"group": "treated"}, y={"group": "treated2"})
    """
    from ._labels import PointLabels

    fdr, of_sets = check_fdr(fdr), sets is not None and sets is not False
    if of_sets and genes is not None:
        raise ValueError("This plot shows `genes` or `sets`. Draw one for each.")
    if x is None or y is None:
        x, y = _the_only_two(genes_or_sets(adata, key, of_sets=of_sets), x, y)
    (first, x_label, what), (second, y_label, _) = (_side(adata, key, *side, of_sets) for side in (("x", x), ("y", y)))
    second = second.assign(rank=np.arange(len(second)))[["names", "effect", "pvals_adj", "rank"]]
    both = first.assign(rank=np.arange(len(first))).merge(second, on="names", suffixes=("", "_y"))
    if both.empty:
        raise ValueError(f"No {what} was tested in both comparisons. Choose others.")
    both = both.iloc[np.argsort(both[["rank", "rank_y"]].min(axis=1).to_numpy(), kind="stable")]
    if of_sets and not isinstance(sets, bool):
        labelled = np.array([find_set(name, both["names"].tolist()) for name in as_names(sets)], dtype=np.intp)
    else:
        labelled = genes_to_label(adata, both, genes, int(check_number("n_labels", n_labels, allow_zero=True)))
    points = both[["effect", "effect_y"]].to_numpy()
    in_x, in_y = (both[name].to_numpy() < fdr for name in ("pvals_adj", "pvals_adj_y"))

    (ax,) = panels(ax, 1, (5.2, 5.4))
    size = text_size(ax, "small")
    dots: dict[str, Any] = {
        "marker": ".",
        "linestyle": "",
        "markersize": size / 2 if len(both) > 500 else size,
        "markeredgewidth": 0,
    }
    ax.plot(*points[~in_x & ~in_y].T, color="0.78", rasterized=True, **dots)
    kinds = [(in_x & ~in_y, COLORS[4], "x only"), (in_y & ~in_x, COLORS[5], "y only"), (in_x & in_y, "#332288", "both")]
    for rows, color, name in kinds:
        ax.plot(*points[rows].T, color=color, label=f"{name}: {rows.sum():,}", rasterized=True, **dots)
    low, high = min(points.min(), 0), max(points.max(), 0)
    limits = low - 0.08 * (high - low), high + 0.08 * (high - low)
    ax.axline((0, 0), slope=1, **GUIDE)
    for line in (ax.axhline, ax.axvline):
        line(0, color="black", linewidth=0.5, zorder=1)
    ax.set(xlim=limits, ylim=limits)
    ax.set_xlabel(text(x_label), size=0.9 * size, wrap=True)
    ax.set_ylabel(text(textwrap.fill(y_label, 70)), size=0.9 * size)
    if len(labelled):
        ax.scatter(
            points[labelled, 0],
            points[labelled, 1],
            size,
            facecolors="none",
            edgecolors="black",
            linewidths=0.5,
            zorder=2.6,
        )
        names = [shorten(str(name), 18 if what == "gene" else 30) for name in both["symbol"].iloc[labelled]]
        PointLabels(ax, names, points[labelled], points, 0.85 * size)
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3, "borderaxespad": 0}
    style: dict[str, Any] = {
        "frameon": False,
        "markerscale": 3 if len(both) > 500 else 1.5,
        "columnspacing": 0.8,
        "handletextpad": 0.1,
    }
    title = f"Of {len(both):,} {what}s, at {100 * fdr:g}% FDR"
    ax.legend(title=title, title_fontsize=size, fontsize=size, **place, **style)
    return finish(ax, show)


def _the_only_two(entry: Mapping[str, Any], x: object, y: object) -> list[dict[str, str]]:
    comparisons = pd.DataFrame([labels for labels, _ in comparisons_of(entry["table"])])
    if len(comparisons) != 2 or x is not None or y is not None:
        word = "cell_type" if "cell_type" in comparisons and comparisons["group"].nunique() == 1 else "group"
        raise ValueError(
            f"Name two comparisons, as in `x={{{word!r}: {comparisons[word].iloc[0]!r}}}`, and `y`. The result has "
            f"{len(comparisons):,}, of the {word.replace('_', ' ')}s {listing(comparisons[word].unique(), 12)}."
        )
    return [{str(word): row[word] for word in _WORDS if word in row} for row in comparisons.to_dict("records")]


def _side(
    adata: AnnData, key: str | None, axis: str, given: str | Mapping[str, str], of_sets: bool
) -> tuple[pd.DataFrame, str, str]:
    """Give a comparison's tested rows, with their ``effect``; the label of its axis; and what a row is."""
    words = dict(given) if isinstance(given, Mapping) else {"group": given}
    for word in words:
        if word not in (*_WORDS, "key"):
            raise ValueError(unknown(f"word in `{axis}`:", word, (*_WORDS, "key")))
    source = f" [{words['key']}]" if "key" in words else ""
    entry = genes_or_sets(adata, words.pop("key", key), of_sets=of_sets)
    whole, params = entry["table"], entry["params"]
    if isinstance(given, str) and "cell_type" in whole and given not in whole["group"].cat.categories:
        words = {"cell_type": given}
    try:
        table = select_comparisons(whole, params, **words)
        only_comparison(table)
        check_count(len(table[:1]))
    except ValueError as error:
        raise ValueError(f"In `{axis}`: {error}") from None
    title = comparison_title({name: table[name].iat[0] for name in LABELS if name in table}, params)
    if (table := table.dropna(subset="pvals")).empty:
        raise ValueError(f"In `{axis}`: No gene was tested in this comparison. Choose another.")
    if of_sets:
        names = table["set"].to_numpy(dtype=object)
        table = table.assign(names=names, symbol=list(map(set_name, full_names(entry, names))), effect=table["scores"])
    else:
        refuse_joint(table)
        symbols = table["symbol"] if "symbol" in table else symbols_of(adata, pd.Index(table["names"]))
        table = table.assign(symbol=symbols, effect=table["logfoldchanges"])
    if (repeated := table["names"].duplicated()).any():
        raise ValueError(f"Several genes are called {table['names'][repeated].iloc[0]!r}. Make `var_names` unique.")
    unit, what = ("t of the set", "gene set") if of_sets else (effect_name(params), feature_name(params))
    return table, f"{shorten_middle(title, 180)}{source}, {unit}", what
