from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._core.arrays import Array
from .._design.formula import as_names
from ._measured import as_measured, labels_of, unit_of
from ._similarity import clustered_distances
from ._style import (
    COLORS,
    SECOND_COLORS,
    colors,
    colour_strip,
    finish,
    fitted,
    legend,
    panels,
    shorten_middle,
    swatches,
    text,
)
from ._view import open_view

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED, _LONGEST_NAME = 60, 24
#: The heights of a bar of labels and of the tree, as shares of the matrix's.
_BAR, _TREE = 0.035, 0.14


def distances(
    adata: AnnData,
    groupby: str | Sequence[str] | None = None,
    *,
    key: str | None = None,
    cell_type: str | None = None,
    layer: str | None = None,
    values: str | None = None,
    ax: Axes | None = None,
    show: bool = False,
) -> Axes:
    """Plot how far each sample lies from each other one, with like samples side by side.

    Dark blocks are samples that are alike. Look for a sample in the wrong block, a pale cross, which is an outlier,
    and blocks that follow a batch. The distance is the root mean square difference of the logs, over the 1,000 most
    variable genes, and the tree is by average linkage.

    Parameters
    ----------
    adata
        Samples × genes. Before any test, the values are taken as in :func:`pca`. After one, its adjusted values are.
    groupby
        The ``obs`` columns to show as bars of colour. By default a result's groups and batches.
    key, cell_type, layer, values
        What to show, as in :func:`pca`.
    ax
        The axes to draw on.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.airway()
    >>> ax = cc.pl.distances(adata, ["treatment", "donor"])
    """
    from matplotlib import colormaps
    from scipy.cluster.hierarchy import leaves_list

    if (looked := as_measured(adata, key, cell_type, layer, values)) is not None:
        logs, obs, unit, title = looked.logs, looked.obs.iloc[looked.rows], unit_of(looked), "As measured"
        names, bars = obs.index.astype(str).tolist(), []
    else:
        view = open_view(adata, key, cell_type)
        rows, _, logs = view.for_components()
        obs, names, unit = view.annotations(rows).obs, view.names(rows), view.unit
        bars = [column.take(rows) for column in (view.groups, view.batch) if column and column.name]
        title = "After correction" if view.removes_anything or view.subject else "As tested"
    bars = [labels_of(obs, name) for name in as_names(groupby)] or bars
    matrix, tree = clustered_distances(logs)
    order = leaves_list(tree)

    (ax,) = panels(ax, 1, (7.2, float(np.clip(4.2 + 0.06 * len(order), 4.8, 7.2))))
    apart = np.ma.masked_array(matrix[np.ix_(order, order)], np.eye(len(order), dtype=bool))
    shades = colormaps["Blues_r"].with_extremes(bad="0.5")
    image = ax.imshow(apart, cmap=shades, aspect="auto", interpolation="nearest")
    named = list(map(text, fitted([names[i] for i in order], _LONGEST_NAME))) if len(order) <= _MOST_NAMED else []
    size = float(np.clip(260 / len(order), 4.5, 8))
    ax.set_xticks(range(len(named)), named, rotation=90)
    ax.set_yticks(range(len(named)), named)
    ax.tick_params(length=0, labelsize=size)
    ax.spines[:].set_visible(False)

    coloured = [(bar, colors(len(bar.levels), SECOND_COLORS if i % 2 else COLORS)) for i, bar in enumerate(bars)]
    if bars:
        colour_strip(ax, [shorten_middle(bar.name, _LONGEST_NAME) for bar in bars], coloured, order, _BAR)
    _draw_tree(ax.inset_axes((0, 1.02 + _BAR * len(bars), 1, _TREE)), tree, order)
    ax.set_title(title, y=1.02 + _BAR * len(bars) + _TREE)
    legend(ax, [entry for bar in coloured for entry in swatches(*bar)], top=True)
    scale = ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.03, 0.25)))
    scale.set_label(f"distance,\nin {unit}", size="small")
    scale.ax.tick_params(labelsize="x-small")
    return finish(ax, show)


def _draw_tree(ax: Axes, tree: Array, order: Array) -> None:
    from matplotlib.collections import LineCollection

    places, heights, forks = np.argsort(order).tolist(), [0.0] * len(order), []
    for *children, height, _ in tree:
        (x0, y0), (x1, y1) = ((places[int(child)], heights[int(child)]) for child in children)
        forks.append([(x0, y0), (x0, height), (x1, height), (x1, y1)])
        places.append((x0 + x1) / 2)
        heights.append(height)
    ax.add_collection(LineCollection(forks, colors="0.3", linewidths=0.7))
    ax.set(xlim=(-0.5, len(order) - 0.5), ylim=(0, 1.03 * max(heights) or 1))
    ax.set_axis_off()
