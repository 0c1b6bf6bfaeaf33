"""The two plots of a diagnosis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from anndata import AnnData

from ..get import diagnosis
from ._style import COLORS, GREY, GUIDE, finish, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_TITLES = {"false_positive_rate": "False positive rate at p < 0.05", "power": "Power at p < 0.05"}


def calibration(
    adata: AnnData, key: str = "diagnose", *, ax: Sequence[Axes] | None = None, show: bool = False
) -> list[Axes]:
    """Plot each method's false positive rate and power on your design. The recommended method is blue.

    Parameters
    ----------
    adata
        An AnnData on which :func:`combatcor.tl.diagnose` has run.
    key
        The diagnosis's ``key_added``.
    ax
        Two axes, for the false positive rate and the power.
    show
        Call ``pyplot.show``.
    """
    found = diagnosis(adata, key)
    rates, axes = 100 * found.methods.iloc[::-1], panels(ax, 2)
    shades = [COLORS[0] if method == found.recommendation else GREY for method in rates.index]
    for panel, (column, title) in zip(axes, _TITLES.items(), strict=True):
        bars = panel.barh(range(len(rates)), rates[column], color=shades, tick_label=list(rates.index))
        panel.bar_label(bars, fmt="%.1f", padding=3, bbox={"color": "white", "pad": 1})
        panel.set(xlabel="%", title=title, xlim=(0, 1.15 * max(rates[column].max(), 5)))
    axes[0].axvline(5, **GUIDE)
    return finish(axes, show)


def zeta(adata: AnnData, key: str = "diagnose", *, ax: Sequence[Axes] | None = None, show: bool = False) -> list[Axes]:
    """Plot the false positive rate and power of ComBat+Cor across ζ, with the paper's recommended range.

    Parameters
    ----------
    adata
        An AnnData on which :func:`combatcor.tl.diagnose` has run.
    key
        The diagnosis's ``key_added``.
    ax
        Two axes, for the false positive rate and the power.
    show
        Call ``pyplot.show``.
    """
    found = diagnosis(adata, key)
    rates, used, n = 100 * found.zeta, adata.uns[key]["params"]["zeta"], found.design.to_numpy().sum()
    axes = panels(ax, 2)
    for panel, (column, title) in zip(axes, _TITLES.items(), strict=True):
        panel.axvspan(0.1 / n, 1 / n, color="0.92", label="0.1/n to 1/n")
        panel.plot(rates.index, rates[column], ".-", color=COLORS[0])
        panel.plot(used, rates.loc[used, column], "D", color=COLORS[1], label="your ζ")
        panel.set(xscale="log", xlabel="ζ", ylabel="%", title=title)
    axes[0].axhline(5, **GUIDE)
    axes[1].legend(frameon=False, loc="lower center")
    return finish(axes, show)
