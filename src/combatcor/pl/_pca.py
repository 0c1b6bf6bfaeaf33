from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._calls import watched
from .._core.arrays import Array
from .._core.tiles import take_genes
from .._design.columns import Column, factorize, is_numeric, read_column, series
from .._matrix.access import dense, get_matrix
from .._store.choice import resolve_key
from .._store.record import load_record
from .._store.studies import has_studies, tested_scale
from ._style import GREY, HEADING, colors, finish, join_subjects, legend, panels, swatches, text, text_size
from ._view import MOST_SHOWN, components, open_view, refuse_cell_type

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MARKERS = "o^sDvPX*"
_MISSING = "0.8"


@dataclass(frozen=True)
class _Shown:
    """The values of some samples, and what is known of those samples."""

    before: Array
    after: Array
    batch: Column | None
    group: Column | None
    subject: Column | None
    hue: Column | None


def pca(
    adata: AnnData,
    groupby: str | None = None,
    *,
    color: str | None = None,
    key: str | None = None,
    cell_type: str | None = None,
    ax: Sequence[Axes] | None = None,
    show: bool = False,
) -> list[Axes]:
    """Plot the first two principal components before and after the correction, coloured by batch or by any column.

    The values before are worked out from the record, so it does not matter what is in ``X``. The correction
    preserves the covariates, noise included, so groups that lie apart afterwards are no evidence of an effect.
    Where a result has subjects, their samples are joined, and the second panel lacks their effects too.

    Parameters
    ----------
    adata
        A corrected AnnData. The 1,000 most variable adjusted genes of up to 1,000 evenly spaced samples are used.
    groupby
        An ``obs`` column of up to eight groups, shown by the marker. By default what a result tested.
    color
        An ``obs`` column to colour by, in place of the batch. Numbers get a colour bar, unless the model took them
        as labels. Samples with no value are grey.
    key
        The ``key_added`` of a correction, or of a result of :func:`combatcor.tl.de` or
        :func:`combatcor.tl.pseudobulk_de`. By default the later of ``"combat_cor"`` and
        :ref:`the usual result <which-result>`.
    cell_type
        The cell type, where the result has several.
    ax
        Two axes, for before and after.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate(n_genes=1000)
    >>> cc.tl.de(adata, "group", reference="control", batch_key="batch")
    >>> axes = cc.pl.pca(adata)
    """
    key = resolve_key(adata, key, has_studies, step="combat_cor")
    read = _of_result if has_studies(adata.uns.get(key)) else _of_correction
    shown = read(adata, key, groupby, color, cell_type)
    everyone = Column.constant(len(shown.before))
    hue, marks = shown.hue or shown.batch or shown.group or everyone, shown.group or everyone
    if len(marks.levels) > len(_MARKERS):
        if groupby is not None:
            raise ValueError(
                f"obs[{groupby!r}] has {len(marks.levels)} levels, too many for markers. Pass it as `color` instead."
            )
        marks = everyone
    axes, stages = panels(ax, 2), {"Before correction": shown.before, "After correction": shown.after}
    shades = _shades(hue) if hue.levels else _scale(hue, axes[1])
    for panel, (title, matrix) in zip(axes, stages.items(), strict=True):
        scores, shares = components(matrix)
        if shown.subject is not None:
            join_subjects(panel, scores[:, 0], scores[:, 1], shown.subject.values)
        for code, marker in enumerate(_MARKERS[: len(marks.levels)]):
            marked, size = marks.values == code, 24 if len(scores) < 200 else 8
            panel.scatter(
                scores[marked, 0], scores[marked, 1], s=size, color=shades[marked], marker=marker, linewidths=0
            )
        panel.set(xlabel=f"PC1 ({shares[0]:.0%})", ylabel=f"PC2 ({shares[1]:.0%})", title=title)
    legend(axes[1], _entries(hue, marks), top=not hue.levels)
    return finish(axes, show)


def _shades(hue: Column) -> Array:
    from matplotlib.colors import to_rgba_array

    return to_rgba_array([*colors(len(hue.levels)), _MISSING])[hue.values]  # the code of a missing label is -1


def _scale(hue: Column, ax: Axes) -> Array:
    """Give the colours of numbers, and draw their bar beside the lower part of the axes."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable

    numbers = np.ma.masked_invalid(hue.values)
    scale = ScalarMappable(cmap=colormaps["viridis"].with_extremes(bad=_MISSING))
    shades = scale.to_rgba(numbers)
    bar = ax.figure.colorbar(scale, cax=ax.inset_axes((1.06, 0, 0.05, 0.4)))
    bar.set_label(text(hue.name), size=text_size(ax, "small"), weight="bold")
    bar.ax.tick_params(labelsize=text_size(ax, "small"))
    return shades


def _entries(hue: Column, marks: Column) -> list[tuple[Any, str, str]]:
    """Give the legend: a part for the colours and one for the markers, or one for both if they say the same."""
    palette = colors(len(hue.levels))
    same = hue.levels == marks.levels and np.array_equal(hue.values, marks.values)
    entries = swatches(hue, palette) if hue.levels and not same else []
    if hue.levels and (hue.values < 0).any():
        entries.append((_MISSING, "s", "missing"))
    if marks.name:
        entries.append(("none", HEADING, marks.name))
        entries += [(palette[i] if same else GREY, _MARKERS[i], level) for i, level in enumerate(marks.levels)]
    return entries


def _hue(name: str, values: pd.Series, factors: Sequence[Column | None]) -> Column:
    """Read a column that may have gaps. One of the model's ``factors`` is taken as it was tested."""
    for factor in factors:
        if factor is not None and factor.name == name and factor.levels:
            return factor
    if values.isna().all():
        raise ValueError(f"obs[{name!r}] has no value for these samples. Pass another column as `color`.")
    if is_numeric(values) and values.nunique() > 2:
        return Column(name, values.to_numpy(dtype=np.float64, na_value=np.nan))
    if values.dtype.kind == "M":
        values = values.astype(str).where(values.notna())  # without the time of day, if there is none
    return Column(name, *factorize(values))


@watched("Principal components")
def _of_result(adata: AnnData, key: str, groupby: str | None, color: str | None, cell_type: str | None) -> _Shown:
    view = open_view(adata, key, cell_type)
    rows, before, after = view.for_components()
    group, hue, record = view.groups.take(rows), None, view.stored.record
    if groupby is not None:
        group = view.column(groupby, True).take(np.searchsorted(view.samples, rows))
    if color is not None:
        tested = [view.groups] if view.tested.levels else []
        factors = [column.take(rows) for column in (*tested, *record.design.sources.values(), *record.subjects)]
        hue = _hue(color, series(view.annotations(rows), color), factors)
    batch, subject = view.batch and view.batch.take(rows), view.subject and view.subject.take(rows)
    return _Shown(before, after, batch, group, subject, hue)


@watched("Principal components")
def _of_correction(adata: AnnData, key: str, groupby: str | None, color: str | None, cell_type: str | None) -> _Shown:
    record = load_record(adata, key)
    refuse_cell_type(key, cell_type)
    batch = record.design.batch or Column.constant(adata.n_obs)
    rows = np.sort(np.argsort(batch.values, kind="stable")[:: -(-adata.n_obs // MOST_SHOWN)])
    if min(len(rows), record.adjusted.sum()) < 2:
        raise ValueError("Two principal components need two samples and two adjusted genes. Keep more of them.")
    after = dense(get_matrix(adata, record.key)[rows])[:, record.adjusted].astype(np.float64)
    after = tested_scale(after, record.params.get("values", "log"), 1)
    before = take_genes(record.adjustment, record.adjusted).restore(after, record.design.by_batch.take(rows))
    group = None if groupby is None else read_column(adata, groupby, categorical=True).take(rows)
    hue = None if color is None else _hue(color, series(adata, color).iloc[rows], [batch.take(rows), group])
    return _Shown(before, after, batch.take(rows), group, None, hue)
