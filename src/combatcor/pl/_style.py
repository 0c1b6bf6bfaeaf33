"""Colours, axes and labels that the plots share. Matplotlib is imported on first use."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from itertools import takewhile
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._core.arrays import Array
from .._design.columns import Column

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")

#: Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
#: For a second variable in one plot.
SECOND_COLORS = ("#332288", "#DDCC77", "#44AA99", "#AA4499", "#999933", "#88CCEE", "#882255", "#BBBBBB")
GREY = "#999999"
GUIDE: dict[str, Any] = {"color": "#555555", "linestyle": "--", "linewidth": 0.8}
#: The two columns of a journal's page, in inches. No figure is wider.
PAGE_WIDTH = 7.2
#: The marker of a legend's entry that heads those below it.
HEADING = ""
_SMALLEST_TEXT = 7.0
_ROW_LETTERS, LEGEND_LETTERS = 44, 28


def colors(count: int, palette: Sequence[str] = COLORS) -> Sequence[Any]:
    from matplotlib import colormaps

    if count <= len(palette):
        return palette[:count]
    paired = colormaps["tab20"](np.arange(20))
    if count <= len(paired):
        return [*paired[::2], *paired[1::2]][:count]  # the dark ones first
    return list(colormaps["viridis"](np.linspace(0, 1, count)))


def panels(ax: Axes | Sequence[Axes] | None, count: int, size: tuple[float, float] = (4.8, 3.8)) -> list[Axes]:
    """Give ``count`` axes: those passed, or those of a new figure. One axes is split if need be."""
    if ax is None:
        from matplotlib import pyplot

        width = min(size[0] * count, PAGE_WIDTH)
        height = size[1] * np.sqrt(width / (size[0] * count))
        ax = pyplot.subplots(1, count, figsize=(width, height), layout="constrained")[1]
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) == 1 and count > 1:
        axes[0].set_axis_off()
        axes = [axes[0].inset_axes((1.16 * i / count, 0, 1.16 / count - 0.16, 1)) for i in range(count)]
    if len(axes) != count:
        raise ValueError(f"`ax` must be {count} axes, but there are {len(axes)}.")
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(False)
    return axes


def _width(ax: Axes) -> float:
    return float(ax.bbox.width * 72 / ax.figure.dpi)


def text_size(ax: Axes, wanted: float | str) -> float:
    """Give a size in points: the one wanted, or less if the panel is narrow."""
    from matplotlib.font_manager import FontProperties

    return min(FontProperties(size=wanted).get_size_in_points(), max(_width(ax) / 20, _SMALLEST_TEXT))


def _fit_text(ax: Axes) -> None:
    """Set a panel's text no larger than suits its width, and break its title and the label of x into lines."""
    from matplotlib.text import Text

    for part in ax.findobj(Text):
        part.set_fontsize(text_size(ax, part.get_fontsize()))
    for axis in (ax.xaxis, ax.yaxis):  # ticks that are made later take this size too
        axis.set_tick_params(labelsize=axis.get_major_ticks(1)[0].label1.get_fontsize())
    for part in (ax.title, ax.xaxis.label):
        letters = int(_width(ax) / (0.47 * float(part.get_fontsize())))
        part.set_text(textwrap.fill(part.get_text(), max(letters, 20), break_long_words=False, break_on_hyphens=False))


def finish(axes: T, show: bool) -> T:
    for panel in np.ravel(np.array(axes, dtype=object)):
        _fit_text(panel)
    if show:
        from matplotlib import pyplot

        pyplot.show()
    return axes


def text(label: object) -> str:
    """Keep Matplotlib from reading a label as mathematics, or hiding it for a leading underscore."""
    return ("\u200b" if str(label).startswith("_") else "") + str(label).replace("$", r"\$")


def label_ticks(axis: Any, positions: Any, labels: Sequence[str], most: int = 25, room: int = 30) -> None:
    """Label evenly spaced positions. Along x, they are turned if they take more letters than there is ``room`` for."""
    step = -(-len(labels) // most)
    turn = axis.axis_name == "x" and sum(len(label) + 1 for label in labels[::step]) > room
    style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if turn else {}
    axis.set_ticks(list(positions)[::step], [text(label) for label in labels[::step]], **style)


def shorten(label: str, most: int) -> str:
    return label if len(label) <= most else label[: most - 1] + "…"


def shorten_middle(label: str, most: int) -> str:
    """For names that differ at either end."""
    return label if len(label) <= most else f"{label[: most // 2]}…{label[len(label) - (most - 1) // 2 :]}"


def without_shared_start(labels: Sequence[str]) -> list[str]:
    """Cut the words with which all the labels start, and leave each its last."""
    words = [re.findall(r"[\s_]*[^\s_]+[\s_]*", label) for label in labels]
    places = zip(*(own[:-1] for own in words), strict=False)
    n_shared = len(list(takewhile(lambda place: len(set(place)) == 1, places))) if len(labels) > 1 else 0
    return [label[len("".join(own[:n_shared])) :] for label, own in zip(labels, words, strict=True)]


def fitted(labels: Sequence[str], most: int) -> list[str]:
    """Shorten labels that stand together, so that what tells them apart stays."""
    if max(map(len, labels), default=0) <= most:
        return list(labels)
    ends = without_shared_start(labels)
    return [shorten_middle("…" * (end != label) + end, most) for end, label in zip(ends, labels, strict=True)]


def in_lines(name: str) -> list[str]:
    """Break a name into a few lines. A contrast's has the first to itself, if its sum does not fit beside it."""
    head, colon, rest = name.partition(": ")
    if len(name) <= _ROW_LETTERS or not colon or len(head) > _ROW_LETTERS:
        return textwrap.wrap(shorten_middle(name, 3 * _ROW_LETTERS - 14), _ROW_LETTERS, break_on_hyphens=False)
    return [
        f"{head}:",
        *textwrap.wrap(shorten_middle(rest, 3 * _ROW_LETTERS - 20), _ROW_LETTERS, break_on_hyphens=False),
    ]


def row_height(names: Sequence[str]) -> float:
    """Give the inches that :func:`name_rows` needs for each."""
    return 0.1 + 0.115 * max(len(in_lines(name)) for name in names)


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """Label the rows at 0, 1, 2 and so on, from the top."""
    ax.set_yticks(range(len(names)), [text("\n".join(in_lines(name))) for name in names], size=8, linespacing=0.95)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set_ylim(len(names) - 0.4, -0.6)


def swatches(column: Column, palette: Sequence[Any]) -> list[tuple[Any, str, str]]:
    """Give a legend's entries for the colours of a factor, under its name. Too many to tell apart are only counted."""
    if not column.name:
        return []
    if len(column.levels) > 20:
        return [("none", HEADING, column.name), ("none", "s", f"{len(column.levels):,} colours")]
    entries = [(color, "s", level) for color, level in zip(palette, fitted(column.levels, LEGEND_LETTERS), strict=True)]
    return [("none", HEADING, column.name), *entries]


def legend(ax: Axes, entries: Sequence[tuple[Any, str, str]], *, top: bool = False) -> None:
    """Put entries of colour, marker and name beside the axes. ``top`` leaves the lower part for a colour bar."""
    from matplotlib.lines import Line2D

    if not entries:
        return
    # The most that each entry may take, if they stand in one column.
    room = ax.bbox.height * 72 / ax.figure.dpi * (0.7 if top else 1.1) / (1.3 * len(entries))
    size = min(text_size(ax, "small"), max(room, _SMALLEST_TEXT))
    n_columns = 1 if size <= room else 2
    starts = [i for i, (_, mark, _) in enumerate(entries) if mark == HEADING]
    if n_columns == len(starts) == 2:  # a column for each variable
        parts = [list(entries[: starts[1]]), list(entries[starts[1] :])]
        blank = [("none", "s", " ")] * max(map(len, parts))
        entries = [entry for part in parts for entry in part + blank[len(part) :]]
    handles = [
        Line2D([], [], color=color, marker=mark, linestyle="", label=text(shorten(name, LEGEND_LETTERS)))
        for color, mark, name in entries
    ]
    place: dict[str, Any] = {"loc": "upper left" if top else "center left", "bbox_to_anchor": (1, 1.08 if top else 0.5)}
    spacing: dict[str, Any] = {"handlelength": 1, "handletextpad": 0.4, "labelspacing": 0.25, "borderaxespad": 0.2}
    spacing |= {"ncols": n_columns, "columnspacing": 0.6}
    drawn = ax.legend(handles=handles, frameon=False, fontsize=size, markerscale=size / 9, **place, **spacing)
    for label, (_, mark, _) in zip(drawn.get_texts(), entries, strict=True):
        label.set_fontweight("bold" if mark == HEADING else "normal")


def colour_strip(
    ax: Axes, names: Sequence[str], bars: Sequence[tuple[Column, Any]], rows: Array, height: float
) -> None:
    """Put a bar above a matrix for each factor and its palette. ``rows`` are the samples of the matrix's columns."""
    from matplotlib.colors import to_rgba_array

    strip = ax.inset_axes((0, 1.01, 1, height * len(bars)))
    cells = [to_rgba_array(palette)[column.values[rows]] for column, palette in bars]
    strip.imshow(cells, aspect="auto", interpolation="nearest")
    strip.set_yticks(range(len(bars)), list(map(text, names)))
    strip.set(xticks=[], frame_on=False)
    strip.tick_params(length=0, labelsize="x-small")
    strip.grid(False)


def join_subjects(ax: Axes, x: Array, y: Array, subjects: Array) -> None:
    for code in np.flatnonzero(np.bincount(subjects) > 1):
        points = np.flatnonzero((subjects == code) & ~np.isnan(y))
        points = points[np.argsort(x[points], kind="stable")]
        ax.plot(x[points], y[points], color="0.75", linewidth=0.7, zorder=1)
