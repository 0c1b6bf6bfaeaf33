from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._core.sets.scores import gene_scales
from .._core.tiles import slices
from .._engine.gene_sets.testing import counted_genes
from .._messages import check_number
from .._store.gene_sets import distinct_sets, full_names, read_set_test, stored_members
from .._store.results import comparison_title, comparisons_of
from .._store.selection import select_comparisons
from ..get import de_table
from ._gene import draw_samples, sample_legend
from ._results import check_fdr, find_set, only_comparison
from ._style import COLORS, GREY, GUIDE, PAGE_WIDTH, finish, panels, shorten, text, text_size
from ._view import View, centred, open_view

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VALUES_AT_ONCE = 4_000_000


def gene_sets(
    adata: AnnData,
    key: str | None = None,
    *,
    n_sets: int = 10,
    fdr: float = 0.05,
    group: str | None = None,
    reference: str | None = None,
    within: str | None = None,
    cell_type: str | None = None,
    ax: Axes | None = None,
    show: bool = False,
) -> Axes:
    """Plot the top gene sets of a comparison.

    A bar to the right is a set that goes up, and a longer one is stronger evidence. Grey bars do not pass the FDR.
    Of sets that move the same way and share half the genes of the smaller, only the best is shown; "+3" counts the
    others that pass. ``get.gene_set_table(distinct=True)`` names them.

    Parameters
    ----------
    adata
        An AnnData with a result of :func:`combatcor.tl.gene_sets`.
    key
        The ``key_added`` of that call, or of the test of genes. By default :ref:`the usual result <which-result>`.
    n_sets
        The number of sets to show.
    fdr
        The false discovery rate at which a set is coloured.
    group, reference, within, cell_type
        The comparison, where the result has several.
    ax
        The axes to draw on.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.airway()
    >>> cc.tl.de(adata, "treatment", reference="untreated", subject_key="donor")
    >>> cc.tl.gene_sets(adata, "go")
    >>> ax = cc.pl.gene_sets(adata)
    """
    most, fdr = int(np.ceil(check_number("n_sets", n_sets))), check_fdr(fdr)
    entry = read_set_test(adata, key)
    table, labels = _one_comparison(entry, group=group, reference=reference, within=within, cell_type=cell_type)
    top, called = distinct_sets(entry, table, most), set(table["set"][table["pvals_adj"] < fdr])

    (ax,) = panels(ax, 1, (PAGE_WIDTH, 1.1 + 0.34 * len(top)))
    rows, scores = np.arange(len(top)), top["scores"].to_numpy()
    shades = [_color(score) if name in called else "0.8" for name, score in zip(top["set"], scores, strict=True)]
    ax.barh(rows, scores, height=0.62, color=shades)
    ax.axvline(0, color="black", linewidth=0.6)
    names = []
    for name, similar in zip(full_names(entry, top["set"]), top["similar_sets"], strict=True):
        n_similar = len(called.intersection(similar))
        label = shorten(name, 90) + (f"\xa0\xa0+{n_similar}" if n_similar else "")
        names.append(text(textwrap.fill(label, 54)))
    ax.set_yticks(rows, names, size="small", linespacing=0.95)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set(ylim=(len(top) - 0.4, -0.6), title=text(comparison_title(labels, entry["params"])))
    ax.set_xlabel(f"Evidence (t); coloured at {100 * fdr:g}% FDR")
    return finish(ax, show)


def gene_set(
    adata: AnnData,
    name: str,
    *,
    key: str | None = None,
    group: str | None = None,
    reference: str | None = None,
    within: str | None = None,
    cell_type: str | None = None,
    ax: Sequence[Axes] | Axes | None = None,
    show: bool = False,
) -> list[Axes]:
    """Plot one set: its genes among all the others, and its score in each sample.

    On the left, all genes are ranked by their t. The set's are coloured, and its leading genes are named. On the right,
    the score is how far the set's genes lie above the others, once batches are removed, with each gene scaled as in
    the test. Look for a shift that all the samples of a group share.

    Parameters
    ----------
    adata
        An AnnData with a result of :func:`combatcor.tl.gene_sets`, and the test of genes that it belongs to.
    name
        The set's name. Where it has an id and words, as in the Gene Ontology, either will do.
    key
        The ``key_added`` of that call, or of the test of genes. By default :ref:`the usual result <which-result>`.
    group, reference, within, cell_type
        The comparison, where the result has several.
    ax
        Two axes, or one to split.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.airway()
    >>> cc.tl.de(adata, "treatment", reference="untreated", subject_key="donor")
    >>> sets = {
    ...     "glucocorticoid targets": ["FKBP5", "PER1", "DUSP1", "KLF15", "TSC22D3", "ZBTB16"],
    ...     "ribosome": ["RPL3", "RPL4", "RPL5", "RPS3", "RPS6", "RPS8"],
    ... }
    >>> cc.tl.gene_sets(adata, sets, min_size=5)
    >>> axes = cc.pl.gene_set(adata, "glucocorticoid targets")
    """
    entry = read_set_test(adata, key)
    table, labels = _one_comparison(entry, group=group, reference=reference, within=within, cell_type=cell_type)
    row, source = table.iloc[find_set(name, full_names(entry, table["set"]))], str(entry["source"]["key"])
    view = open_view(adata, source, labels.get("cell_type"))
    words = {name: label for name, label in labels.items() if name != "contrast"}
    genes = counted_genes(view.stored.record, de_table(adata, source, **words), str(entry["params"]["matched_by"]))
    inside = genes["label"].isin(np.asarray(entry["sets"]["genes"])[stored_members(entry, [row["set"]]).indices])
    scores = _sample_scores(view, genes, inside.to_numpy())

    axes = panels(ax, 2)
    _draw_genes(axes[0], genes, inside.to_numpy(), row)
    axes[0].set_title(text(shorten(full_names(entry, [row["set"]])[0], 110)))
    draw_samples(axes[1], view, scores)
    title = f"{comparison_title(labels, entry['params'])}: adjusted\xa0p\xa0=\xa0{row['pvals_adj']:.2g}"
    axes[1].set(ylabel="score of the set", title=text(title))
    sample_legend(axes[1], view)
    return finish(axes, show)


def _color(score: float) -> str:
    return COLORS[1] if score > 0 else COLORS[0]


def _one_comparison(entry: Mapping[str, Any], **labels: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
    table = select_comparisons(entry["table"], entry["params"], **labels)
    only_comparison(table)
    if table["pvals"].isna().all():
        raise ValueError("No set was tested in this comparison. Choose another.")
    return table.dropna(subset="pvals"), comparisons_of(table)[0][0]


def _sample_scores(view: View, genes: pd.DataFrame, inside: Array) -> Array:
    """Score the adjusted values of the genes that the AnnData still has."""
    present = view.stored.columns[genes["position"]] >= 0
    genes, inside = genes[present], inside[present]
    if not inside.any() or not len(view.samples):
        raise ValueError("The set's genes or samples are no longer in this AnnData. Use the whole one.")
    effect, se = genes[["logfoldchanges", "se"]].to_numpy().T / view.stored.params["log2_factor"]
    loadings = gene_scales(effect, se) * (inside - inside.mean()) / np.sqrt(inside.sum())
    positions, scores = genes["position"].to_numpy(), np.zeros(len(view.samples))
    for part in slices(len(genes), max(_VALUES_AT_ONCE // len(view.samples), 1)):
        scores += centred(view.values(view.samples, positions[part])[1]) @ loadings[part]
    return scores


def _draw_genes(ax: Axes, genes: pd.DataFrame, inside: Array, row: pd.Series) -> None:
    t = (genes["logfoldchanges"] / genes["se"]).to_numpy()
    order = np.argsort(t)
    t, ranks, color = t[order], np.flatnonzero(inside[order]), _color(row["scores"])
    ax.axhline(0, **GUIDE)
    ax.plot(np.arange(len(t)) + 1, t, color=GREY, linewidth=1)
    ax.scatter(ranks + 1, t[ranks], s=12, color=color, linewidths=0, zorder=3)
    ax.vlines(ranks + 1, 0, 0.06, transform=ax.get_xaxis_transform(), color=color, linewidth=0.5, alpha=0.7)
    ax.margins(y=0.12)
    leading = text(textwrap.fill(row["leading_genes"], 30))
    ax.text(0.04, 0.98, leading, color=color, size=text_size(ax, "x-small"), va="top", transform=ax.transAxes)
    ax.set(xlabel=f"rank among all genes; {len(ranks):,} are in the set", ylabel="t of the gene")
