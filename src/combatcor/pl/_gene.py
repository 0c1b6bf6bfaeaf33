from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._design.columns import Column
from ._curves import arms_of, fitted_curves
from ._gene_panels import axis_and_hue, draw_course, gene_panels, legend_beside
from ._results import find_genes, symbols_of
from ._style import colors, finish, fitted, join_subjects, label_ticks, legend, panels, swatches, text
from ._view import View, open_view

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def gene(
    adata: AnnData,
    gene: str | Sequence[str],
    *,
    x: str | None = None,
    color: str | None = None,
    key: str | None = None,
    cell_type: str | None = None,
    ax: Sequence[Axes] | Axes | None = None,
    show: bool = False,
) -> list[Axes]:
    """Plot a gene by group, before and after the batches were removed; or several genes, as over time.

    Points are samples, coloured by batch. Grey lines join the samples of a subject, and black ones are group means.
    Where there was nothing to remove, there is one panel.

    With a list of genes, or with ``x`` or ``color``, each gene has one panel, of its adjusted values. Along ``x``,
    the means of each ``color`` are joined.

    For a result with a ``spline``, the fitted curve is drawn. With an ``interaction``, each of its levels has a
    curve and a colour.

    Parameters
    ----------
    adata
        An AnnData with a result of :func:`combatcor.tl.de` or :func:`combatcor.tl.pseudobulk_de`.
    gene
        The id or the symbol of a gene that was tested, or a list of up to 36.
    x, color
        The ``obs`` columns to put along the axis and to colour by, such as the time and the arm.
    key
        The result's ``key_added``. By default :ref:`the usual result <which-result>`.
    cell_type
        The cell type, where the result has several.
    ax
        An axes for each panel, or one to split.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.airway()
    >>> cc.tl.de(adata, "treatment", reference="untreated", subject_key="donor")
    >>> axes = cc.pl.gene(adata, "DUSP1")
    >>> axes = cc.pl.gene(adata, ["DUSP1", "PER1", "KLF15"], x="treatment", color="donor")
    """
    if not isinstance(gene, str | Iterable):
        raise TypeError(f"`gene` must be an id or a symbol, or a list of them, not {gene!r:.60}.")
    view = open_view(adata, key, cell_type)
    record, samples = view.stored.record, view.samples
    names = record.genes[view.genes]
    symbols = symbols_of(adata, names, view.stored.key)
    positions = find_genes(gene, names, symbols, filtered=True)
    if not isinstance(gene, str) or x is not None or color is not None:
        titles = [": ".join(filter(None, [record.cell_type, symbol])) for symbol in symbols[positions]]
        return finish(_draw_several(ax, view, view.genes[positions], titles, x, color), show)
    values = [part[:, 0] for part in view.values(samples, view.genes[positions])]
    stages = [", before correction", ", after correction"] if view.removes_anything else [""]
    axes, title = panels(ax, len(stages)), ": ".join(filter(None, [record.cell_type, symbols[positions[0]]]))
    for panel, y, stage in zip(axes, values, stages, strict=False):
        draw_samples(panel, view, y)
        panel.set(ylabel=view.unit, title=text(title + stage))
    limits = [panel.get_ylim() for panel in axes]
    for panel in axes:
        panel.set_ylim(np.min(limits), np.max(limits))
    sample_legend(axes[-1], view)
    return finish(axes, show)


def _draw_several(
    ax: Sequence[Axes] | Axes | None, view: View, genes: Array, titles: Sequence[str], x: str | None, color: str | None
) -> list[Axes]:
    course = None if x is None and color is None else axis_and_hue(view, x, color)
    values, axes = (
        view.values(view.samples, genes)[1],
        gene_panels(ax, len(genes), (course[0] if course else view.groups).levels),
    )
    for panel, y, title in zip(axes, values.T, titles, strict=True):
        if course is None:
            draw_samples(panel, view, y)
        else:
            draw_course(panel, view, y, *course)
        is_first = np.isclose(panel.get_position().x0, axes[0].get_position().x0)
        panel.set(title=text(title), ylabel=(view.unit + ", adjusted" * view.removes_anything) * bool(is_first))
    if course is not None or view.batch or not view.tested.levels:
        legend_beside(axes, course[1] if course else _hue(view))
    return axes


def draw_samples(ax: Axes, view: View, y: Array) -> None:
    """Draw a value of each sample, by group."""
    samples, hue, x = view.samples, _hue(view), _positions(view)
    palette = colors(len(hue.levels))
    if view.subject is not None:
        join_subjects(ax, x, y, view.subject.values[samples])
    ax.scatter(x, y, s=26, color=[palette[code] for code in hue.values[samples]], linewidths=0, zorder=3)
    if view.tested.levels:
        means = pd.Series(y).groupby(view.groups.values[samples]).mean()
        ax.hlines(means, means.index - 0.36, means.index + 0.36, color="black", linewidth=1.5, zorder=2)
        label_ticks(ax.xaxis, range(len(view.groups.levels)), fitted(view.groups.levels, 28))
    if view.stored.params.get("spline"):
        for arm, grid, curve in fitted_curves(view, y):
            ax.plot(grid, curve, color=palette[arm] if view.stored.params["interaction"] else "black", zorder=2)
    ax.set_xlabel(text((view.groups if view.tested.levels else view.tested).name))


def sample_legend(ax: Axes, view: View) -> None:
    if view.batch or not view.tested.levels:
        hue = _hue(view)
        legend(ax, swatches(hue, colors(len(hue.levels))))


def _hue(view: View) -> Column:
    if not view.stored.params.get("spline"):
        return view.batch or view.groups
    return arms_of(view) if view.stored.params["interaction"] else view.batch or view.everyone


def _positions(view: View) -> Array:
    """Spread each group's samples over its width, batch by batch."""
    if not view.tested.levels:
        return view.tested.values[view.samples]
    groups = view.groups.values[view.samples]
    ranks = pd.Series((view.batch or view.everyone).values[view.samples]).groupby(groups).rank(method="first")
    return groups + (0.6 if view.subject is None else 0.3) * (
        (ranks.to_numpy() - 0.5) / np.bincount(groups)[groups] - 0.5
    )
