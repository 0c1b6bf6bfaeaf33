"""Colours, axes and labels that the plots share. Matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")

#: Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
GREY = "#999999"
GUIDE: dict[str, Any] = {"color": "#555555", "linestyle": "--", "linewidth": 0.8}


def colors(count: int) -> Sequence[Any]:
    from matplotlib import colormaps

    return COLORS[:count] if count <= len(COLORS) else list(colormaps["viridis"](np.linspace(0, 1, count)))


def panels(ax: Axes | Sequence[Axes] | None, count: int) -> list[Axes]:
    """Give ``count`` axes: those passed, or those of a new figure. One axes is split in two if need be."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(1, count, figsize=(4.8 * count, 3.8), layout="constrained")[1]
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) == 1 and count == 2:
        axes[0].set_axis_off()
        axes = [axes[0].inset_axes((left, 0, 0.42, 1)) for left in (0, 0.58)]
    if len(axes) != count:
        raise ValueError(f"`ax` must be {count} axes, but there are {len(axes)}.")
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(False)
    return axes


def finish(axes: T, show: bool) -> T:
    if show:
        from matplotlib import pyplot

        pyplot.show()
    return axes


def text(label: object) -> str:
    """Keep Matplotlib from reading a label as mathematics, or hiding it for a leading underscore."""
    return ("\u200b" if str(label).startswith("_") else "") + str(label).replace("$", r"\$")


def label_ticks(axis: Any, positions: Any, labels: Sequence[str]) -> None:
    """Label at most 25 positions, turning long labels along x."""
    step = -(-len(labels) // 25)
    turn = axis.axis_name == "x" and sum(len(label) + 1 for label in labels[::step]) > 30
    style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if turn else {}
    axis.set_ticks(list(positions)[::step], [text(label) for label in labels[::step]], **style)
