from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._messages import check_number
from .._store.choice import abundance_key
from .._store.selection import find_labels
from .._store.slots import read_entry
from .._store.studies import read_studies
from ._forest import draw_intervals
from ._results import check_fdr, several_comparisons, tell_apart
from ._style import GUIDE, PAGE_WIDTH, SECOND_COLORS, colors, finish, fitted, name_rows, panels, row_height, text
from ._units import effect_name, threshold_of
from ._view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The part of its row that a cell type's marks take.
_BAND = 0.8
#: For the comparisons, the dark ones first.
_PALETTE = [SECOND_COLORS[i] for i in (0, 2, 3, 4, 6, 5, 1, 7)]


def abundance(
    adata: AnnData,
    cell_type: str | Sequence[str] | None = None,
    *,
    key: str | None = None,
    n_top: int = 15,
    fdr: float = 0.05,
    group: str | Sequence[str] | None = None,
    reference: str | Sequence[str] | None = None,
    within: str | Sequence[str] | None = None,
    ax: Sequence[Axes] | Axes | None = None,
    show: bool = False,
) -> list[Axes]:
    """Plot each sample's share of each cell type, by group, beside the effects and their 95% intervals.

    A point is a sample, as counted, with no batch removed. Grey lines join the samples of a subject, and a black
    stroke is the group's mean share. Samples without the type stand at 0, left of the dashed line.

    An effect is filled if it passes the FDR, and an arrow is an interval without an end. It is measured against the
    bulk of the types, so a share can fall while the effect is zero. A joint test shows its FDR in place of effects.

    Parameters
    ----------
    adata
        An AnnData with a result of :func:`combatcor.tl.abundance`.
    cell_type
        The types to show. By default the top ones, by their least p-value.
    key
        The result's ``key_added``, if there are several.
    n_top
        The number of top types.
    fdr
        The false discovery rate at which effects are filled.
    group, reference, within
        The comparisons to show, up to 8. By default all. Groups that are in none of them are left out.
    ax
        Two axes, or one to split.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> cells = cc.datasets.simulate_cells(n_cell_types=5, n_genes=10, paired=True)
    >>> cc.tl.abundance(cells, "group", sample_key="sample", cell_type_key="cell_type", subject_key="donor")
    >>> shares, effects = cc.pl.abundance(cells)
    """
    key, fdr = abundance_key(adata, key), check_fdr(fdr)
    entry, view = read_entry(adata, key, "test"), View(read_studies(adata, key)[0])
    chosen, params = several_comparisons(entry, group=group, reference=reference, within=within), entry["params"]
    if len(chosen) > len(_PALETTE):
        raise ValueError(
            f"{len(chosen)} comparisons are too many for this plot. Choose up to {len(_PALETTE)}, with `group`, "
            "`reference` or `within`; or see them all with `pl.dotplot`."
        )
    names = _types([table for _, table in chosen], cell_type, int(np.ceil(check_number("n_top", n_top))))
    levels = compared_levels(view, [labels for labels, _ in chosen])
    titles = tell_apart([labels for labels, _ in chosen], params)[1]

    height = max(row_height(names), 0.06 + 0.13 * max(len(levels), len(chosen))) * len(names)
    if ax is None:
        from matplotlib import pyplot

        size = PAGE_WIDTH, 1.0 + 0.15 * max(len(levels), len(chosen)) + height
        ax = pyplot.subplots(1, 2, figsize=size, layout="constrained", width_ratios=(3, 2))[1]
    left, right = axes = panels(ax, 2)
    _draw_shares(left, view, cell_shares(view)[names].to_numpy(), levels)
    tables = [table.set_index("names").reindex(names).reset_index(drop=True) for _, table in chosen]
    _draw_effects(right, tables, titles, fdr, params)
    for panel in axes:
        name_rows(panel, names)
        for row in range(0, len(names), 2):
            panel.axhspan(row - 0.5, row + 0.5, color="0.96", linewidth=0, zorder=0)
    right.tick_params(labelleft=False)
    return finish(axes, show)


def cell_shares(view: View) -> pd.DataFrame:
    table = view.stored.holder
    return pd.DataFrame(table.X / table.X.sum(axis=1, keepdims=True), table.obs_names, table.var_names)


def compared_levels(view: View, comparisons: Sequence[dict[str, str]]) -> list[int]:
    """Give the codes of the groups that the comparisons name; or all, where they are not of plain levels."""
    named = {labels[side] for labels in comparisons for side in ("group", "reference")}
    is_plain = named <= set(view.groups.levels) and not any(labels.get("contrast") for labels in comparisons)
    return [code for code, level in enumerate(view.groups.levels) if level in named or not is_plain]


def _types(tables: Sequence[pd.DataFrame], wanted: str | Sequence[str] | None, count: int) -> list[str]:
    ranked = pd.concat(tables).sort_values("pvals", kind="stable")["names"].drop_duplicates().tolist()
    if wanted is None:
        return ranked[:count]
    names = list(dict.fromkeys(find_labels(wanted, tuple(ranked), "cell type")))
    if not names:
        raise ValueError("`cell_type` is empty. Name a type, or leave it out.")
    return names


def _offsets(count: int) -> Array:
    return _BAND * ((np.arange(count) + 0.5) / count - 0.5)


def _draw_shares(ax: Axes, view: View, shares: Array, levels: Sequence[int]) -> None:
    """Put shares on a log scale, with a place for zero at its left."""
    from matplotlib.collections import LineCollection

    samples = np.flatnonzero(np.isin(view.groups.values, levels))
    shares, places, width = shares[samples], np.searchsorted(levels, view.groups.values[samples]), _BAND / len(levels)
    low, high = np.log10([shares[shares > 0].min(initial=0.1), shares.max(initial=0.01)])
    step = max(high - low, 1) / 14
    zero = 10 ** (low - 2 * step)
    ranks = pd.Series(places).groupby(places).rank(method="first", pct=True).to_numpy()
    x, rows = np.where(shares > 0, shares, zero), np.arange(shares.shape[1])
    y = (_offsets(len(levels))[places] + 0.55 * width * (ranks - 0.5))[:, None] + rows
    if view.subject is not None:
        subjects = view.subject.values[samples]
        order = np.lexsort((places, subjects))
        pairs = np.column_stack([order[:-1], order[1:]])[np.diff(subjects[order]) == 0]
        lines = np.stack([x[pairs], y[pairs]], axis=-1).swapaxes(1, 2).reshape(-1, 2, 2)
        ax.add_collection(LineCollection(list(lines), colors="0.7", linewidths=0.5, zorder=1))
    palette, names = colors(len(view.groups.levels)), fitted([view.groups.levels[code] for code in levels], 36)
    for place, (code, name) in enumerate(zip(levels, names, strict=True)):
        own, middle = places == place, rows + _offsets(len(levels))[place]
        label = text(f"{name} (n = {own.sum():,})")
        ax.scatter(
            x[own].ravel(), y[own].ravel(), 9, color=palette[code], linewidths=0, alpha=0.8, label=label, zorder=2
        )
        means = shares[own].mean(axis=0)
        seen = np.where(means > 0, np.maximum(means, 10 ** (low - step)), zero)
        ax.vlines(seen, middle - width / 2, middle + width / 2, color="black", linewidth=1.2, zorder=3)

    ax.set_xscale("log")
    multiples = (1,) if high - low > 2.2 else (1, 2, 5)
    ticks = [m * 10.0**power for power in range(-9, 1) for m in multiples]
    ticks = [tick for tick in ticks if low - step / 2 <= np.log10(tick) <= high + step]
    labels, has_zeros = [f"{100 * tick:.6f}".rstrip("0").rstrip(".") for tick in ticks], bool((shares == 0).any())
    ax.set_xticks([zero] * has_zeros + ticks, ["0"] * has_zeros + labels)
    ax.minorticks_off()
    if has_zeros:
        ax.axvline(10 ** (low - step), **GUIDE)
    ax.set(xlim=(10 ** (low - (1 + 2 * has_zeros) * step), 10 ** (high + step)), xlabel="% of a sample's cells")
    _legend_above(ax, markerscale=2)


def _draw_effects(ax: Axes, tables: Sequence[pd.DataFrame], titles: Sequence[str], fdr: float, params: Any) -> None:
    palette = _PALETTE if len(tables) > 1 else ["black"]
    offsets, is_joint = _offsets(len(tables)), bool(params["joint"])
    parts = [table.set_axis(table.index + offsets[i]).assign(color=palette[i]) for i, table in enumerate(tables)]
    rows = pd.concat(parts).dropna(subset="pvals")
    shades = rows["color"].tolist()
    if is_joint:
        places = -np.log10(np.maximum(rows["pvals_adj"], 1e-300))
        ax.hlines(rows.index, 0, places, colors=shades, linewidth=1.2)
        ax.axvline(-np.log10(max(fdr, 1e-300)), zorder=1, **GUIDE)
    else:
        places = rows["logfoldchanges"]
        draw_intervals(ax, rows, shades)
    fills = np.where(rows["pvals_adj"] < fdr, shades, "white").tolist()
    ax.scatter(places, rows.index, 20, facecolors=fills, edgecolors=shades, zorder=3)
    ax.axvline(0, color="black", linewidth=0.6, zorder=1)
    for edge in (-threshold_of(params), threshold_of(params)) if threshold_of(params) else ():
        ax.axvline(edge, zorder=1, **GUIDE)
    for title, color in zip(fitted(titles, 70), palette, strict=False):
        ax.plot([], [], marker="o", markersize=4, color=color, label=text(textwrap.fill(title, 34)))
    unit = "−log10 FDR" if is_joint else f"{effect_name(params)}, against the other types"
    ax.set_xlabel(f"{unit}; filled at {100 * fdr:g}% FDR")
    _legend_above(ax)


def _legend_above(ax: Axes, **style: Any) -> None:
    spacing: dict[str, Any] = {"borderaxespad": 0, "labelspacing": 0.15, "handletextpad": 0.3, "handlelength": 1.2}
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize="small", **spacing, **style)
