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
from .._design.columns import Column, factorize, in_memory, is_numeric, read_column, series
from .._engine.survey import Survey
from .._matrix.access import dense, get_matrix
from .._store.choice import resolve_key
from .._store.record import load_record
from .._store.studies import has_studies, tested_scale
from ._measured import as_measured, labels_of
from ._similarity import components as principal_components
from ._style import (
    GREY,
    HEADING,
    LEGEND_LETTERS,
    colors,
    finish,
    fitted,
    join_subjects,
    legend,
    panels,
    swatches,
    text,
    text_size,
)
from ._view import MOST_SHOWN, open_view, refuse_cell_type

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MARKERS = "o^sDvPX*"
_MISSING = "0.8"
_NAMED_BY_DEFAULT, _MOST_LABELS = 30, 60


@dataclass(frozen=True)
class _Shown:
    """The values of some samples, and what is known of those samples."""

    #: The logs of each panel, by its title.
    stages: dict[str, Array]
    obs: pd.DataFrame
    names: list[str]
    batch: Column | None
    group: Column | None
    subject: Column | None
    hue: Column | None


def pca(
    adata: AnnData,
    groupby: str | None = None,
    *,
    color: str | None = None,
    labels: bool | str | None = None,
    components: Sequence[int] = (1, 2),
    key: str | None = None,
    cell_type: str | None = None,
    layer: str | None = None,
    values: str | None = None,
    ax: Sequence[Axes] | Axes | None = None,
    show: bool = False,
) -> list[Axes]:
    """Plot the samples on two principal components: as measured, or before and after a correction.

    With nothing stored, there is one panel. Counts are filtered, normalised by TMM and shown in log2 CPM, and
    ``adata`` is not changed.

    After a test or a correction there are two, coloured by batch. The values before are worked out from the record,
    so it does not matter what is in ``X``. The correction preserves the covariates, noise included, so groups that
    lie apart afterwards are no evidence of an effect. Where a result has subjects, their samples are joined, and the
    second panel lacks their effects too.

    Parameters
    ----------
    adata
        Samples × genes. The 1,000 most variable genes of up to 1,000 evenly spaced samples are used.
    groupby
        An ``obs`` column of up to eight groups, shown by the marker. By default what a result tested.
    color
        An ``obs`` column to colour by, in place of the batch. Numbers get a colour bar, unless the model took them
        as labels. Samples with no value are grey.
    labels
        True for the samples' names, or an ``obs`` column. Of more than 60 samples, the outermost are labelled. By
        default the names are shown for up to 30 samples as measured.
    components
        The two components, counted from 1.
    key
        The ``key_added`` of a correction, or of a result of :func:`combatcor.tl.de` or
        :func:`combatcor.tl.pseudobulk_de`. By default the later of ``"combat_cor"`` and
        :ref:`the usual result <which-result>`.
    cell_type
        The cell type, where the result has several.
    layer, values
        Where the measured values are and what kind they are, as in :func:`combatcor.tl.de`. Pass either, such as
        ``values="auto"``, to see those though a result is stored.
    ax
        An axes for each panel, or one to split.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate(n_genes=1000)
    >>> axes = cc.pl.pca(adata, "group", color="batch", components=(1, 3))
    >>> cc.tl.de(adata, "group", reference="control", batch_key="batch")
    >>> axes = cc.pl.pca(adata)
    """
    if (looked := as_measured(adata, key, cell_type, layer, values, step=True)) is not None:
        shown = _of_survey(looked, groupby, color)
        labels = len(shown.names) <= _NAMED_BY_DEFAULT if labels is None else labels
    else:
        key = resolve_key(adata, key, has_studies, step="combat_cor")
        read = _of_result if has_studies(adata.uns.get(key)) else _of_correction
        shown = read(adata, key, groupby, color, cell_type)
    numbers, everyone = _check_components(components, shown), Column.constant(len(shown.names))
    names = _labels(shown, labels)
    hue, marks = shown.hue or shown.batch or shown.group or everyone, shown.group or everyone
    if len(marks.levels) > len(_MARKERS):
        if groupby is not None and (looked is None or color is not None):
            raise ValueError(
                f"obs[{groupby!r}] has {len(marks.levels)} levels, too many for markers. Pass it as `color` instead."
            )
        marks = everyone
    axes = panels(ax, len(shown.stages), (4.8, 3.8) if looked is None else (6.2, 4.4))
    shades = _shades(hue) if hue.levels else _scale(hue, axes[-1])
    for panel, (title, matrix) in zip(axes, shown.stages.items(), strict=True):
        scores, shares = principal_components(matrix, numbers)
        if shown.subject is not None:
            join_subjects(panel, scores[:, 0], scores[:, 1], shown.subject.values)
        for code, marker in enumerate(_MARKERS[: len(marks.levels)]):
            marked, size = marks.values == code, 24 if len(scores) < 200 else 8
            panel.scatter(
                scores[marked, 0], scores[marked, 1], s=size, color=shades[marked], marker=marker, linewidths=0
            )
        xlabel, ylabel = (f"PC{number} ({share:.0%})" for number, share in zip(numbers, shares, strict=True))
        panel.set(xlabel=xlabel, ylabel=ylabel, title=title)
        if names:
            _draw_labels(panel, names, scores)
    legend(axes[-1], _entries(hue, marks), top=not hue.levels)
    return finish(axes, show)


def _check_components(components: Any, shown: _Shown) -> list[int]:
    n_samples, n_genes = next(iter(shown.stages.values())).shape
    numbers, most = np.ravel(components), max(min(n_samples - 1, n_genes), 2)
    if (
        numbers.dtype.kind not in "iu"
        or len(set(numbers)) != 2
        or len(numbers) != 2
        or not 0 < min(numbers) <= max(numbers) <= most
    ):
        raise ValueError(f"`components` must be two different numbers from 1 to {most}, not {components!r:.60}.")
    return [int(number) for number in numbers]


def _labels(shown: _Shown, labels: bool | str | None) -> list[str]:
    if not isinstance(labels, str):
        return shown.names if labels else []
    column = labels_of(shown.obs, labels)
    return [column.levels[code] for code in column.values]


def _draw_labels(ax: Axes, names: Sequence[str], scores: Array) -> None:
    from ._labels import PointLabels

    outermost = np.argsort(-np.sum((scores / (scores.std(axis=0) + 1e-300)) ** 2, axis=1))[:_MOST_LABELS]
    ax.margins(0.12)
    shown = fitted([names[i] for i in outermost], 20)
    PointLabels(ax, shown, scores[outermost], scores, 0.85 * text_size(ax, "small"))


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
        entries += [
            (palette[i] if same else GREY, _MARKERS[i], level)
            for i, level in enumerate(fitted(marks.levels, LEGEND_LETTERS))
        ]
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


def _stages(before: Array, after: Array) -> dict[str, Array]:
    return {"Before correction": before, "After correction": after}


def _of_survey(looked: Survey, groupby: str | None, color: str | None) -> _Shown:
    obs = looked.obs.iloc[looked.rows]
    group = None if groupby is None else labels_of(obs, groupby)
    hue = None if color is None else _hue(color, series(AnnData(obs=obs), color), [group])
    return _Shown({"As measured": looked.logs}, obs, obs.index.astype(str).tolist(), None, group, None, hue)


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
    return _Shown(_stages(before, after), view.annotations(rows).obs, view.names(rows), batch, group, subject, hue)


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
    obs = in_memory(adata.obs).iloc[rows]
    return _Shown(_stages(before, after), obs, obs.index.astype(str).tolist(), batch.take(rows), group, None, hue)
