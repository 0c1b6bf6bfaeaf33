"""From a grid's cells to numbers, a block at a time."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from .._core.arrays import Array
from .._core.progress import counted
from .._messages import warn
from ._grid import SEPARATOR, Grid
from ._numbers import FILTERED, Marks, to_number
from ._workbook import cell_name

_GLANCED_CELLS = 200
#: The usual words for a missing value. NumPy reads "nan" in any case, and the others are found cell by cell.
_USUAL_GAPS = ("", "NA", "null", FILTERED)


def number_blocks(
    grid: Grid, columns: Sequence[int], decimal: str | None, name_column: int | None
) -> Iterator[tuple[int, Array]]:
    """Yield the first row of each block, and its rows × ``columns`` of numbers."""
    decided, n_filtered = decimal, 0
    for start in counted(grid.block_starts(), f"Reading {grid.where}"):
        text = grid.block(start, columns)
        n_filtered += text.count(FILTERED) if FILTERED[0] in text else 0
        if decided is None and ("." in text or "," in text):  # a table of whole numbers is spared this pass
            decided = _decimal_mark(grid, columns)
        mark = decided or "."
        numbers = convert_quickly(text, mark)
        if numbers is None:
            cells = text.split(SEPARATOR)
            known = {cell: to_number(cell, mark) for cell in set(cells)}
            if None in known.values():
                index = next(i for i, cell in enumerate(cells) if known[cell] is None)
                row, column = divmod(index, len(columns))
                raise ValueError(_text_among_numbers(grid, start + row, columns[column], name_column))
            numbers = np.array([known[cell] for cell in cells])
        yield start, numbers.reshape(-1, len(columns))
    if n_filtered:
        warn(f"Read {FILTERED!r} as a missing value, in {n_filtered:,} cells of {grid.where}.")


def _decimal_mark(grid: Grid, columns: Sequence[int]) -> str:
    """Judge by every cell. Once a few have settled it, only a block with the other mark needs a closer look."""
    marks = Marks()
    for start in counted(grid.block_starts(), f"Checking {grid.where}"):
        text = grid.block(start, columns)
        if marks.could_learn_from(text):
            marks.see(text.split(SEPARATOR, _GLANCED_CELLS)[:_GLANCED_CELLS])
        if marks.could_learn_from(text):
            marks.see(dict.fromkeys(text.split(SEPARATOR)))
    return marks.decide(grid.where, points=grid.points)


def convert_quickly(text: str, mark: str) -> Array | None:
    """Convert with NumPy's parser, or give None if some cell is not a plain number."""
    if mark == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    for dtype in (np.float64,) if "." in text else (np.int64, np.float64):  # whole numbers are three times as quick
        if (numbers := _parse(text, dtype)) is not None:
            return numbers
    text = SEPARATOR + text + SEPARATOR
    for gap in _USUAL_GAPS:
        for _ in range(2 * (gap[:1] in text)):  # neighbours share a separator, so one pass finds every other
            text = text.replace(SEPARATOR + gap + SEPARATOR, f"{SEPARATOR}nan{SEPARATOR}")
    return _parse(text[1:-1], np.float64)


def _parse(text: str, dtype: type) -> Array | None:
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # before 2.3, NumPy only warns when it cuts 1e-3 to a whole number
        try:
            return np.loadtxt([text], dtype=dtype, delimiter=SEPARATOR, comments=None, ndmin=1)
        except (ValueError, Warning):
            return None


def _text_among_numbers(grid: Grid, row: int, column: int, name_column: int | None) -> str:
    number, (cells,) = grid.body[row][0], grid.rows([grid.body[row]])
    place = f"Cell {cell_name(number, column)}" if grid.workbook else f"Line {number}"
    name = "" if name_column is None else f" ({cells[name_column]!r})"
    advice = (
        "Open the workbook in a spreadsheet program, and save it."
        if grid.workbook and cells[column].startswith("=")
        else "Correct it, or write NA for a missing value."
    )
    return (
        f"{place} of {grid.where}{name} has the text {cells[column]!r} in the number column "
        f"{grid.header[column]!r}. {advice}"
    )
