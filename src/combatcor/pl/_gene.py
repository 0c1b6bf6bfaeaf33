from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._design.columns import Column
from ._curves import arms_of, fitted_curves
from ._results import find_genes, symbols_of
from ._style import colors, finish, join_subjects, label_ticks, legend, panels, swatches, text
from ._view import View, open_view

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def gene(
    adata: AnnData,
    gene: str,
    *,
    key: str | None = None,
    cell_type: str | None = None,
    ax: Sequence[Axes] | Axes | None = None,
    show: bool = False,
) -> list[Axes]:
    """Plot one gene by group, before and after the batches were removed.

    Points are samples, coloured by batch. Grey lines join the samples of a subject, and black ones are group means.
    Where there was nothing to remove, there is one panel.

    For a result with a ``spline``, the fitted curve is drawn. With an ``interaction``, each of its levels has a
    curve and a colour.

    Parameters
    ----------
    adata
        An AnnData with a result of :func:`combatcor.tl.de` or :func:`combatcor.tl.pseudobulk_de`.
    gene
        The id or the symbol of a gene that was tested.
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
    """
    if not isinstance(gene, str):
        raise TypeError(f"`gene` must be one id or symbol, not {gene!r:.60}. For several genes, use `pl.heatmap`.")
    view = open_view(adata, key, cell_type)
    record, samples = view.stored.record, view.samples
    names = record.genes[view.genes]
    symbols = symbols_of(adata, names, view.stored.key)
    positions = find_genes(gene, names, symbols, filtered=True)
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
        label_ticks(ax.xaxis, range(len(view.groups.levels)), view.groups.levels)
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
