from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import check_number, listing, unknown
from .._store.choice import resolve_key
from .._store.slots import read_entry
from ._gene_cloud import genes_to_label
from ._results import check_fdr, chosen_comparisons, one_comparison, refuse_joint
from ._style import COLORS, GUIDE, finish, panels, shorten, shorten_middle, text, text_size
from ._units import effect_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WORDS = ("group", "reference", "within", "cell_type")


def compare(
    adata: AnnData,
    x: str | Mapping[str, str] | None = None,
    y: str | Mapping[str, str] | None = None,
    *,
    key: str | None = None,
    fdr: float = 0.05,
    genes: str | Sequence[str] | None = None,
    n_labels: int = 10,
    ax: Axes | None = None,
    show: bool = False,
) -> Axes:
    """Plot each gene's effect in one comparison against its effect in another.

    Genes on the diagonal respond alike. A gene that passes the FDR in only one need not differ between the two: to
    know that, test their difference as a contrast. Two comparisons that share samples, as with one reference, share
    their noise too, so even unchanged genes then lie along the diagonal.

    Parameters
    ----------
    adata
        An AnnData that has been tested.
    x, y
        The comparisons: each a ``group``, or a mapping with any of ``"group"``, ``"reference"``, ``"within"`` and
        ``"cell_type"``, and ``"key"`` for another result. If the result has just two, they need not be named.
    key
        The test's ``key_added``. By default :ref:`the usual result <which-result>`.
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

    fdr = check_fdr(fdr)
    if x is None or y is None:
        x, y = _the_only_two(adata, resolve_key(adata, key), x, y)
    (first, x_label), (second, y_label) = (_side(adata, key, *side) for side in (("x", x), ("y", y)))
    second = second.assign(rank=np.arange(len(second)))[["names", "logfoldchanges", "pvals_adj", "rank"]]
    both = first.assign(rank=np.arange(len(first))).merge(second, on="names", suffixes=("", "_y"))
    if both.empty:
        raise ValueError("No gene was tested in both comparisons. Choose others.")
    both = both.iloc[np.argsort(both[["rank", "rank_y"]].min(axis=1).to_numpy(), kind="stable")]
    labelled = genes_to_label(adata, both, genes, int(check_number("n_labels", n_labels, allow_zero=True)))
    points = both[["logfoldchanges", "logfoldchanges_y"]].to_numpy()
    in_x, in_y = (both[name].to_numpy() < fdr for name in ("pvals_adj", "pvals_adj_y"))

    (ax,) = panels(ax, 1, (5.2, 5.4))
    size = text_size(ax, "small")
    dots: dict[str, Any] = {"marker": ".", "linestyle": "", "markersize": size / 2, "markeredgewidth": 0}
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
        names = [shorten(str(name), 18) for name in both["symbol"].iloc[labelled]]
        PointLabels(ax, names, points[labelled], points, 0.85 * size)
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3, "borderaxespad": 0}
    style: dict[str, Any] = {"frameon": False, "markerscale": 3, "columnspacing": 0.8, "handletextpad": 0.1}
    title = f"Of {len(both):,} genes, at {100 * fdr:g}% FDR"
    ax.legend(title=title, title_fontsize=size, fontsize=size, **place, **style)
    return finish(ax, show)


def _the_only_two(adata: AnnData, key: str, x: object, y: object) -> list[dict[str, str]]:
    comparisons = chosen_comparisons(adata, key)
    if len(comparisons) != 2 or x is not None or y is not None:
        raise ValueError(
            f"Name two comparisons, as in `x={{'group': {comparisons['group'].iloc[0]!r}}}`, and `y`. The result has "
            f"{len(comparisons):,}, of the groups {listing(comparisons['group'].unique(), 12)}."
        )
    return [{str(word): row[word] for word in _WORDS if word in row} for row in comparisons.to_dict("records")]


def _side(adata: AnnData, key: str | None, axis: str, given: str | Mapping[str, str]) -> tuple[pd.DataFrame, str]:
    """Give a comparison's tested genes, and the label of its axis."""
    words = dict(given) if isinstance(given, Mapping) else {"group": given}
    for word in words:
        if word not in (*_WORDS, "key"):
            raise ValueError(unknown(f"word in `{axis}`:", word, (*_WORDS, "key")))
    source = f" [{words['key']}]" if "key" in words else ""
    key = resolve_key(adata, words.pop("key", key))
    try:
        table, title = one_comparison(adata, key, **words)
    except ValueError as error:
        raise ValueError(f"In `{axis}`: {error}") from None
    refuse_joint(table)
    if (repeated := table["names"].duplicated()).any():
        raise ValueError(f"Several genes are called {table['names'][repeated].iloc[0]!r}. Make `var_names` unique.")
    return table, f"{shorten_middle(title, 180)}{source}, {effect_name(read_entry(adata, key, 'test')['params'])}"
