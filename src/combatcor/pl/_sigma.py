from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from .._core.arrays import Array
from .._core.correction.sigma import dense_sigma, sigma_core
from .._design.columns import Column, read_column
from .._engine.methods import METHODS
from .._matrix.access import dense
from .._store.choice import resolve_key
from .._store.record import load_record
from .._store.slots import kind_of
from .._store.studies import has_studies
from ._style import finish, label_ticks, panels, text
from ._view import View, open_view, refuse_cell_type

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_SAMPLES = 1_000


def sigma(
    adata: AnnData, key: str | None = None, *, cell_type: str | None = None, ax: Axes | None = None, show: bool = False
) -> Axes:
    """Plot the covariance Σ between samples, ordered by batch. The diagonal is grey, and off the scale.

    Parameters
    ----------
    adata
        Samples × genes. Of more than 1,000 samples, an evenly spaced selection is shown.
    key
        The ``key_added`` of a correction; or of :func:`combatcor.tl.pb_test`, to order by subject; or of a
        result of :func:`combatcor.tl.de` that used ComBat+Cor or subjects. By default the later of ``"combat_cor"``
        and :ref:`the usual result <which-result>`.
        For the mixed model, Σ is that of a gene with the mean correlation.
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
    >>> cc.pp.combat_cor(adata, "batch", covariates="status", reference={"status": "control"})
    >>> ax = cc.pl.sigma(adata)
    """
    from matplotlib import colormaps

    key = resolve_key(adata, key, _has_sigma if "combat_cor" in adata.uns else has_studies, step="combat_cor")
    if has_studies(adata.uns.get(key)):
        matrix, blocks = study_sigma(open_view(adata, key, cell_type))
    else:
        matrix, blocks = _ordered_sigma(adata, key)
        refuse_cell_type(key, cell_type)
    apart = np.ma.masked_array(matrix, np.eye(len(matrix), dtype=bool))
    limit = max(float(np.abs(apart.filled(0)).max()), 0.1 * float(np.median(np.diag(matrix))))
    (ax,) = panels(ax, 1)
    image = ax.imshow(apart, cmap=colormaps["RdBu_r"].with_extremes(bad="0.7"), vmin=-limit, vmax=limit)
    ax.figure.colorbar(image, ax=ax, label="covariance")
    codes, starts, sizes = np.unique(blocks.values, return_index=True, return_counts=True)
    for axis in (ax.xaxis, ax.yaxis):
        label_ticks(axis, starts + (sizes - 1) / 2, [blocks.levels[code] for code in codes])
    for edge in starts[1:] - 0.5 if len(starts) <= 25 else ():
        ax.axhline(edge, color="black", linewidth=0.5)
        ax.axvline(edge, color="black", linewidth=0.5)
    ax.set(xlabel=text(blocks.name), title="Σ between samples")
    return finish(ax, show)


def _ordered_sigma(adata: AnnData, key: str) -> tuple[Array, Column]:
    everyone, step = Column.constant(adata.n_obs), -(-adata.n_obs // _MOST_SAMPLES)
    if kind_of(adata.uns.get(key)) == "test" and key in adata.obsp:
        subject_key = adata.uns[key]["params"].get("subject_key")
        blocks = everyone if subject_key is None else read_column(adata, subject_key, categorical=True)
        rows = np.argsort(blocks.values, kind="stable")[::step]
    else:
        record = load_record(adata, key)
        blocks = record.design.batch or everyone
        rows = np.lexsort((*record.design.matrix.T[::-1], blocks.values))[::step]
    if key in adata.obsp:
        matrix = dense(adata.obsp[key])[np.ix_(rows, rows)]
    else:
        matrix = dense_sigma(record.design.by_batch.take(rows).matrix(), record.sigma_core)
    return matrix, Column(blocks.name, blocks.values[rows], blocks.levels)


def _has_sigma(entry: Mapping[str, Any]) -> bool:
    if not has_studies(entry):
        return False
    return METHODS[entry["params"]["method"]].uses_sigma or bool(entry["studies"]["0"]["subjects"])


def study_sigma(view: View, most: int = _MOST_SAMPLES) -> tuple[Array, Column]:
    """Give the Σ behind a result, in order, and the batches or subjects of its rows."""
    stored, record = view.stored, view.stored.record
    method, blocks = METHODS[record.params["method"]], view.subject or view.batch
    if blocks is None or not (method.uses_sigma or view.subject):
        raise ValueError(f"uns[{stored.key!r}] was tested by {method.title}, which has no Σ between samples to plot.")
    rows = np.lexsort((view.groups.values, blocks.values))
    rows = rows[stored.rows[rows] >= 0][:: -(-len(view.samples) // most)]
    if method.uses_sigma:
        core = sigma_core(record.design.by_batch, record.design.n_nuisance, zeta=1 / len(record.samples))
        matrix = dense_sigma(record.design.by_batch.take(rows).matrix(), core)
    elif stored.key in stored.holder.obsp:
        matrix = dense(stored.holder.obsp[stored.key])[np.ix_(stored.rows[rows], stored.rows[rows])]
    else:
        codes = blocks.values[rows]
        matrix = np.where(np.eye(len(rows), dtype=bool), 1, record.params["rho"] * (codes[:, None] == codes))
    return matrix, blocks.take(rows)
