from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._design.columns import Column, cross_table, read_column
from .._store.choice import resolve_key
from .._store.slots import read_entry
from .._store.studies import has_studies
from ._style import finish, label_ticks, panels, text
from ._view import open_view, refuse_cell_type

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def design(
    adata: AnnData,
    groupby: str | None = None,
    batch_key: str | None = None,
    *,
    key: str | None = None,
    cell_type: str | None = None,
    ax: Axes | None = None,
    show: bool = False,
) -> Axes:
    """Plot the number of samples in each group and batch.

    Parameters
    ----------
    adata
        Samples × genes.
    groupby
        The ``obs`` column of groups. A continuous variable is cut at its quartiles. By default what a result tested.
    batch_key
        The ``obs`` column of batches. By default that of the correction or result.
    key
        The ``key_added`` of a correction, or of a result of :func:`combatcor.tl.de` or
        :func:`combatcor.tl.pseudobulk_de`. By default the later of ``"combat_cor"`` and
        :ref:`the usual result <which-result>`.
    cell_type
        The cell type, where the result has several.
    ax
        The axes to draw on.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.bladder()
    >>> ax = cc.pl.design(adata, "status", "batch")
    """
    table = cross_table(*_columns(adata, groupby, batch_key, key, cell_type))
    counts = table.to_numpy()
    (ax,) = panels(ax, 1)
    ax.imshow(counts, cmap="Blues", vmin=0, aspect="auto")
    if max(counts.shape) <= 25:
        for (row, column), count in np.ndenumerate(counts):
            color = "white" if count > 0.6 * counts.max() else "black"
            ax.text(column, row, f"{count:,}", ha="center", va="center", color=color)
    label_ticks(ax.xaxis, range(counts.shape[1]), list(table.columns))
    label_ticks(ax.yaxis, range(counts.shape[0]), list(table.index))
    ax.set(xlabel=text(table.columns.name), ylabel=text(table.index.name), title="Samples")
    return finish(ax, show)


def _columns(
    adata: AnnData, groupby: str | None, batch_key: str | None, key: str | None, cell_type: str | None
) -> tuple[Column, Column]:
    if groupby is not None and batch_key is not None and key is None and cell_type is None:
        return read_column(adata, groupby), read_column(adata, batch_key, categorical=True)
    key = resolve_key(adata, key, has_studies, step=None if groupby is None else "combat_cor")
    if has_studies(adata.uns.get(key)):
        view = open_view(adata, key, cell_type)
        batch = view.column(batch_key, True) if batch_key else (view.batch or view.everyone).take(view.samples)
        return view.column(groupby) if groupby else view.groups.take(view.samples), batch
    if groupby is None:
        raise ValueError("Pass `groupby`, the column of groups; or name a result of `tl.de` as `key`.")
    refuse_cell_type(key, cell_type)
    batch_key = batch_key or str(read_entry(adata, key, "correction")["batch"])
    return read_column(adata, groupby), read_column(adata, batch_key, categorical=True)
