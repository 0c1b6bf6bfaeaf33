from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from .._store.choice import resolve_key
from .._store.results import comparisons_of
from .._store.slots import read_entry
from ._results import check_count, check_fdr, chosen_comparisons, find_genes, refuse_joint, select, tell_apart
from ._style import COLORS, GREY, GUIDE, finish, name_rows, panels, row_height, text, text_size
from ._units import effect_name, threshold_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONGEST_NAME = 45


def forest(
    adata: AnnData,
    gene: str,
    *,
    key: str | None = None,
    group: str | Sequence[str] | None = None,
    reference: str | Sequence[str] | None = None,
    within: str | Sequence[str] | None = None,
    cell_type: str | Sequence[str] | None = None,
    fdr: float = 0.05,
    ax: Axes | None = None,
    show: bool = False,
) -> Axes:
    """Plot one gene's effect and its 95% interval, in every comparison and cell type.

    A point is filled where the gene passes ``fdr`` among the genes of that comparison. The intervals are not adjusted,
    so one may miss zero while its point is hollow. That a gene passes in one row and not in another does not show that
    the two differ: test an ``interaction`` for that. An arrow marks an interval that has no end on that side, as when a
    group has no reads.

    Parameters
    ----------
    adata
        An AnnData that has been tested.
    gene
        The id or the symbol of a gene that was tested.
    key
        The test's ``key_added``. By default :ref:`the usual result <which-result>`.
    group, reference, within, cell_type
        The comparisons to show, by one label or several. By default all, if there are at most 100.
    fdr
        The false discovery rate at which points are filled.
    ax
        The axes to draw on.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> cells = cc.datasets.simulate_cells(n_cell_types=2, n_genes=300)
    >>> cc.tl.pseudobulk_de(cells, "group", sample_key="sample", cell_type_key="cell_type", batch_key="batch")
    >>> top = cc.get.de_table(cells)["names"][0]
    >>> ax = cc.pl.forest(cells, top)
    """
    if not isinstance(gene, str):
        raise TypeError(f"`gene` must be one id or symbol, not {gene!r:.60}. Draw a plot for each gene.")
    key, fdr = resolve_key(adata, key), check_fdr(fdr)
    words = {"group": group, "reference": reference, "within": within, "cell_type": cell_type}
    check_count(len(chosen_comparisons(adata, key, **words)))
    table = select(adata, key, **words)
    refuse_joint(table)
    params, comparisons = read_entry(adata, key, "test")["params"], comparisons_of(table)
    rows = _rows_of(gene, table, [span.start for _, span in comparisons])
    shared, names = tell_apart([labels for labels, _ in comparisons], params)
    ending = f" against {comparisons[0][0].get('reference', params['reference'])}"
    if max(map(len, names)) > _LONGEST_NAME and all(name.endswith(ending) for name in names):
        shared, names = (shared + ending).strip(), [name.removesuffix(ending) for name in names]

    (ax,) = panels(ax, 1, (4.0 + 0.07 * min(max(map(len, names)), _LONGEST_NAME), 1.4 + row_height(names) * len(rows)))
    _draw(ax, rows, fdr)
    ax.axvline(0, color="black", linewidth=0.6, zorder=1)
    threshold = threshold_of(params)
    for edge in (-threshold, threshold) if threshold else ():
        ax.axvline(edge, zorder=1, **GUIDE)
    name_rows(ax, names)
    ax.set_xlabel(effect_name(params))
    claim = f"\nif beyond ±{threshold:.3g}" if threshold else ""
    title = ": ".join(filter(None, [str(rows["symbol"].dropna().iloc[0]), shared]))
    _explain(ax, title, f"95% intervals; filled{claim} at {100 * fdr:g}% FDR")
    return finish(ax, show)


def _rows_of(gene: str, table: pd.DataFrame, starts: Sequence[int]) -> pd.DataFrame:
    """Give the gene's row in each comparison, and an empty one where the filter dropped it."""
    comparison = np.searchsorted(starts, np.arange(len(table)), side="right") - 1
    known = table.drop_duplicates("names")
    (position,) = find_genes(gene, pd.Index(known["names"]), known["symbol"].to_numpy(dtype=object), filtered=True)
    is_gene = (table["names"] == known["names"].iloc[position]).to_numpy()
    rows = table[is_gene].set_axis(comparison[is_gene])
    if not rows.index.is_unique:
        raise ValueError(f"Several genes are called {gene!r}. Make `var_names` unique.")
    if rows["pvals"].isna().all():
        raise ValueError(f"{gene!r} was not tested: it is constant, or has too few values. Choose another gene.")
    return rows.reindex(range(len(starts)))


def _draw(ax: Axes, rows: pd.DataFrame, fdr: float) -> None:
    tested = rows[rows["pvals"].notna()]
    called = tested["pvals_adj"] < fdr
    shades = np.where(called, np.where(tested["logfoldchanges"] > 0, COLORS[1], COLORS[0]), "#555555").tolist()
    draw_intervals(ax, tested, shades)
    fills, size = np.where(called, shades, "white").tolist(), 3 * text_size(ax, "small")
    ax.scatter(tested["logfoldchanges"], tested.index, size, facecolors=fills, edgecolors=shades, zorder=3)
    for row in rows.index.difference(tested.index):
        style = {"color": GREY, "size": "small", "va": "center", "bbox": {"color": "white", "pad": 0}}
        ax.text(0.02, row, "not tested", style, transform=ax.get_yaxis_transform())


def draw_intervals(ax: Axes, tested: pd.DataFrame, shades: list[str]) -> None:
    """An interval without an end runs past all the others, and ends in an arrow."""
    known = np.r_[0, tested[["logfoldchanges", "ci_low", "ci_high"]].to_numpy().ravel()]
    known = known[np.isfinite(known)]
    margin = 0.15 * (np.ptp(known) or 1)
    low, high = (tested[end].clip(known.min() - margin, known.max() + margin) for end in ("ci_low", "ci_high"))
    ax.hlines(tested.index, low, high, colors=shades, linewidth=1.2)
    for end, drawn, arrow in (("ci_low", low, "<"), ("ci_high", high, ">")):
        for row in np.flatnonzero(np.isinf(tested[end])):
            ax.plot(drawn.iloc[row], tested.index[row], marker=arrow, markersize=5, color=shades[row])


def _explain(ax: Axes, title: str, note: str) -> None:
    """Put smaller text between the title and the axes."""
    size = text_size(ax, "small")
    ax.annotate(note, (0.5, 1), (0, 0.4 * size), "axes fraction", "offset points", ha="center", va="bottom", size=size)
    ax.set_title(text(title), pad=(1 + 1.2 * len(note.splitlines())) * size)
