"""The two plots of a diagnosis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from anndata import AnnData

from .._engine.diagnosis.study import diagnoses_of
from .._store.choice import diagnosis_key, resolve_key
from .._store.lineage import is_outdated
from .._store.slots import kind_of, read_entry
from .._store.studies import has_studies, refuse_abundance
from ..get import Diagnosis, diagnosis
from ..get._diagnosis import of_entry
from ._style import COLORS, GREY, GUIDE, finish, panels
from ._view import open_view

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_TITLES = {"false_positive_rate": "False positive rate at p < 0.05", "power": "Power at p < 0.05"}


def calibration(
    adata: AnnData,
    key: str | None = None,
    *,
    cell_type: str | None = None,
    ax: Sequence[Axes] | None = None,
    show: bool = False,
) -> list[Axes]:
    """Plot each method's false positive rate and power on your design. The recommended method is blue.

    Parameters
    ----------
    adata
        An AnnData that has been diagnosed, or has a result of :func:`combatcor.tl.de` or of its pseudobulk form.
    key
        The ``key_added`` of the diagnosis; or of the result, which is diagnosed for the plot if it has not been.
        By default ``"diagnose"`` while that holds, or else :ref:`the usual result <which-result>`.
    cell_type
        The cell type, where there are several.
    ax
        Two axes, for the false positive rate and the power.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate(n_genes=1000)
    >>> cc.tl.de(adata, "group", reference="control", batch_key="batch")
    >>> cc.tl.diagnose(adata, n_genes=4000)
    >>> axes = cc.pl.calibration(adata)
    """
    diagnosed = _diagnosis(adata, key, cell_type)[0]
    rates, axes = 100 * diagnosed.methods.iloc[::-1], panels(ax, 2)
    shades = [COLORS[0] if method == diagnosed.recommendation else GREY for method in rates.index]
    for panel, (column, title) in zip(axes, _TITLES.items(), strict=True):
        bars = panel.barh(range(len(rates)), rates[column], color=shades, tick_label=list(rates.index))
        panel.bar_label(bars, fmt="%.1f", padding=3, bbox={"color": "white", "pad": 1})
        panel.set(xlabel="%", title=title, xlim=(0, 1.15 * max(rates[column].max(), 5)))
    axes[0].axvline(5, **GUIDE)
    return finish(axes, show)


def zeta(
    adata: AnnData,
    key: str | None = None,
    *,
    cell_type: str | None = None,
    ax: Sequence[Axes] | None = None,
    show: bool = False,
) -> list[Axes]:
    """Plot the false positive rate and power of ComBat+Cor across ζ, with the paper's recommended range.

    Parameters
    ----------
    adata
        An AnnData that has been diagnosed, or has a result of :func:`combatcor.tl.de` or of its pseudobulk form.
    key
        The ``key_added`` of the diagnosis; or of the result, which is diagnosed for the plot if it has not been.
        By default ``"diagnose"`` while that holds, or else :ref:`the usual result <which-result>`.
    cell_type
        The cell type, where there are several.
    ax
        Two axes, for the false positive rate and the power.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.bladder()
    >>> cc.pp.combat_cor(adata, "batch", covariates="status", reference={"status": "control"})
    >>> cc.tl.diagnose(adata, "status", n_genes=4000)
    >>> axes = cc.pl.zeta(adata)
    """
    diagnosed, used = _diagnosis(adata, key, cell_type)
    if diagnosed.zeta.empty:
        raise ValueError("ζ belongs to ComBat+Cor, which does not apply to this design. Use `pl.calibration`.")
    rates, n = 100 * diagnosed.zeta, diagnosed.design.to_numpy().sum()
    axes = panels(ax, 2)
    for panel, (column, title) in zip(axes, _TITLES.items(), strict=True):
        panel.axvspan(0.1 / n, 1 / n, color="0.92", label="0.1/n to 1/n")
        panel.plot(rates.index, rates[column], ".-", color=COLORS[0])
        panel.plot(used, rates.loc[used, column], "D", color=COLORS[1], label="your ζ")
        panel.set(xscale="log", xlabel="ζ", ylabel="%", title=title)
    axes[0].axhline(5, **GUIDE)
    axes[1].legend(frameon=False, loc="lower center")
    return finish(axes, show)


def _current_key(adata: AnnData, key: str | None) -> str:
    """Name a stored diagnosis, or the result to diagnose if it has none that holds."""
    name = resolve_key(adata, diagnosis_key(adata, key))
    if kind_of(adata.uns.get(name)) != "diagnosis":
        return resolve_key(adata, key, has_studies, otherwise=name)
    entry = read_entry(adata, name, "diagnosis")
    source = str(entry["source"]["key"])
    if is_outdated(adata, entry) and has_studies(adata.uns[source]):
        return resolve_key(adata, None, has_studies) if key is None else source
    return name


def _diagnosis(adata: AnnData, key: str | None, cell_type: str | None) -> tuple[Diagnosis, float]:
    """Give a diagnosis, and the ζ that it used."""
    key = _current_key(adata, key)
    if not has_studies(adata.uns.get(key)):
        diagnosed, entry = diagnosis(adata, key, cell_type=cell_type), adata.uns[key]
        return diagnosed, 1 / diagnosed.design.to_numpy().sum() if "cell_types" in entry else entry["params"]["zeta"]
    refuse_abundance(adata, key, "the diagnosis")
    label = open_view(adata, key, cell_type).stored.record.cell_type
    part = diagnoses_of(adata, key)[label]
    if isinstance(part, str):
        raise ValueError(part)
    return of_entry(part), float(part["used_zeta"])
