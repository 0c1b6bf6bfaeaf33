"""``pl.gene`` with a panel for each of several genes, or along a column of the user's choice."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._design.columns import Column, is_numeric, series
from ._measured import labels_of
from ._style import PAGE_WIDTH, colors, fitted, join_subjects, label_ticks, legend, panels, swatches, text
from ._view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GENES = 36


def gene_panels(ax: Sequence[Axes] | Axes | None, count: int, levels: Sequence[str]) -> list[Axes]:
    """Give a panel for each gene: those passed, or rows of a new figure, with room for the levels along x."""
    if count > _MOST_GENES:
        raise ValueError(f"{count:,} genes are too many panels. Name up to {_MOST_GENES}, or use `pl.heatmap`.")
    if ax is not None or count == 1:
        return panels(ax, count)
    from matplotlib import pyplot

    n_columns = min(2 if count in (2, 4) else 3, max(24 // max(len(levels), 1), 1))
    height = 2.1 + 0.04 * max(map(len, fitted(levels, 28)), default=0)
    n_rows = -(-count // n_columns)
    figure = pyplot.figure(figsize=(PAGE_WIDTH, 0.3 + height * n_rows), layout="constrained")
    return panels([figure.add_subplot(n_rows, n_columns, i + 1) for i in range(count)], count)


def axis_and_hue(view: View, x: str | None, color: str | None) -> tuple[Column, Column]:
    """Read both for ``view.samples``. Numbers keep their distances, even if they were tested as labels."""
    sheet = view.annotations(view.samples)
    for name, column in view.stored.record.design.sources.items():  # such as a combination, which obs lacks
        if name not in sheet.obs and column.levels:
            sheet.obs[name] = column.take(view.samples).as_categorical()
    hue = labels_of(sheet.obs, color)
    if x is None:
        return (view.groups if view.tested.levels else view.tested).take(view.samples), hue
    if is_numeric(values := series(sheet, x)):
        return Column(x, values.to_numpy(dtype=np.float64, na_value=np.nan)), hue
    return labels_of(sheet.obs, x), hue


def draw_course(ax: Axes, view: View, y: Array, axis: Column, hue: Column) -> None:
    """Draw the samples, and join each colour's means along the axis, if places on it have replicates."""
    places, palette = np.unique(axis.values[~np.isnan(axis.values)]), colors(len(hue.levels))
    step = np.diff(places).min() if len(places) > 1 else 1
    shifts = 0.3 * step * ((np.arange(len(palette)) + 0.5) / len(palette) - 0.5)  # so that no colour hides another
    x = axis.values + shifts[hue.values]
    if view.subject is not None:
        join_subjects(ax, x, y, view.subject.values[view.samples])
    ax.scatter(x, y, s=14, color=[palette[code] for code in hue.values], linewidths=0, alpha=0.8, zorder=3)
    if 2 * len(places) <= len(y):
        for code, color in enumerate(palette):
            means = pd.Series(y[hue.values == code]).groupby(x[hue.values == code]).mean().dropna()
            ax.plot(means.index, means, color=color, linewidth=1.5, marker="_", markersize=9, zorder=2)
    if axis.levels:
        label_ticks(ax.xaxis, range(len(axis.levels)), fitted(axis.levels, 28), room=16)
        ax.set_xlim(-0.5, len(axis.levels) - 0.5)
    elif len(places) <= 6 and step > np.ptp(places) / 12:
        ax.set_xticks(places, [f"{place:g}" for place in places])
    ax.set_xlabel(text(axis.name))


def legend_beside(axes: Sequence[Axes], hue: Column) -> None:
    """Put it beside the last panel of the first row."""
    top = axes[0].get_position().y1
    last = [ax for ax in axes if np.isclose(ax.get_position().y1, top)][-1]
    legend(last, swatches(hue, colors(len(hue.levels))))
