"""From a tab of an xlsx workbook to lines of text."""

import shutil
import tempfile
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path
from typing import IO, Any

from .._core.progress import counted
from .._design.columns import label
from .._messages import listing, option, unknown, warn
from ._cells import join, used
from ._numbers import is_number
from ._options import NAMED
from ._text import SAVE_AS, Source, check_room, check_size, plain

_GLANCED_ROWS = 50
#: Beyond a small area, a tab that is emptier than this is a table and a stray cell.
_SMALL_AREA, _MOST_CELLS_PER_VALUE = 2**25, 100
#: A cell's row, from 1, and its column, from 0.
Place = tuple[int, int]


@dataclass(frozen=True)
class TabChoice:
    """Which tab is wanted: the one that ``argument`` names, or else the first table that is not ``taken``.

    The tabs that are ``unfit`` come last, even after that one. Gene sets have no ``argument``.
    """

    argument: str | None
    name: str | None
    taken: str | None = None
    of_numbers: bool = False
    unfit: tuple[str, ...] = ()


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def read_tab(path: Path, choice: TabChoice, decimal: str | None) -> Source:
    """Write a tab's numbers with the ``decimal`` mark that its text will be read by, so that they keep their values."""
    formulas: set[Place] = set()
    dates: set[Place] = set()
    with _opened(path, results=False) as book:
        name = _choose(book, path, choice)
        where = f"{path} (tab {name!r})" if len(book.worksheets) > 1 else str(path)
        lines, undated = _lines(book[name], where, decimal, formulas, dates)
    if formulas or dates:  # the results of the first, and the numbers behind the second, take another reading
        with _opened(path, results=True, styles=not dates) as book:
            lines, undated = _lines(book[name], where, decimal, formulas, dates)
    if undated:
        warn(f"Read the numbers in the cells {listing(undated, NAMED)} of {where}, which are formatted as dates.")
    return Source(where, lines, name)


@contextmanager
def _opened(path: Path, *, results: bool, styles: bool = True) -> Iterator[Any]:
    from xml.etree.ElementTree import ParseError
    from zlib import error as CompressionError

    import openpyxl

    with path.open("rb") as file, ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which are not read
        try:
            check_size(sum(part.file_size for part in zipfile.ZipFile(file).infolist()), path)
            source = file if styles else _without_styles(file, stack.enter_context(tempfile.TemporaryFile()))
            book = openpyxl.load_workbook(source, read_only=True, data_only=results)
        except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, CompressionError):
            raise ValueError(f"{path} is an archive or a workbook of another kind than xlsx. {SAVE_AS}") from None
        try:
            with closing(book):
                yield book
        except (zipfile.BadZipFile, ParseError, CompressionError) as error:
            raise ValueError(f"{path} is damaged or cut short ({error}). Copy or download it again.") from None


def _without_styles(file: IO[bytes], copy: IO[bytes]) -> IO[bytes]:
    """Drop the formats: openpyxl turns a number that is formatted as a date into one, and cannot turn all back."""
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(copy, "w") as new:
        for name in set(old.namelist()) - {"xl/styles.xml"}:
            with old.open(name) as source, new.open(name, "w", force_zip64=True) as target:
                shutil.copyfileobj(source, target)
    return copy


def _choose(book: Any, path: Path, choice: TabChoice) -> str:
    tabs = {tab.title: tab for tab in book.worksheets}
    for tab in tabs.values():
        tab.reset_dimensions()  # some programs declare the wrong ones
    if choice.name is not None:
        if choice.name not in tabs:
            raise ValueError(unknown(f"tab of {path}:", choice.name, tabs))
        return choice.name
    shares = {name: share for name, tab in tabs.items() if (share := _share_of_numbers(tab)) is not None}
    shown = [name for name in shares if tabs[name].sheet_state == "visible"]
    if not shown:
        if choice.argument is None:
            raise ValueError(f"In {path}, no tab in view has a table. Put the sets on one, with a column for each.")
        hidden = f" Name a hidden one, {listing(shares)}, with {option(choice.argument)}." if shares else ""
        raise ValueError(f"{path} is empty: no tab in view has a table. Check that it is the right file.{hidden}")
    name = min(
        shown, key=lambda name: (name in choice.unfit, name == choice.taken, choice.of_numbers and shares[name] <= 0.5)
    )
    if others := [other for other in shares if other != name]:
        what = "values" if choice.of_numbers else "sample sheet" if choice.argument else "gene sets"
        advice = f"{option(choice.argument)} names a tab." if choice.argument else "For another, move it to the front."
        named = listing((other if other in shown else f"{other} (hidden)" for other in others), NAMED)
        warn(f"Took the {what} from the tab {name!r} of {path}, not from {named}. {advice}")
    return name


def _share_of_numbers(tab: Any) -> float | None:
    """Say how much of a tab's top, below its first row, is numbers or formulas. Give None if it is no table."""
    filled = ([cell for cell in row if cell is not None] for row in tab.iter_rows(values_only=True))
    rows = list(islice(filter(None, filled), _GLANCED_ROWS))
    if len(rows) < 2 or max(map(len, rows)) < 2:
        return None
    cells = ["0" if isinstance(cell, date | time | timedelta) else str(cell) for row in rows[1:] for cell in row]
    return sum(is_number(cell) or cell.startswith("=") for cell in cells) / len(cells)


class _Lines:
    """The lines of a tab, which will all be as wide as the widest. Their size is checked as they come."""

    def __init__(self, where: str) -> None:
        self.where, self.rows = where, dict[int, tuple[str, int]]()
        self.widest: Place = (0, -1)
        self.n_filled = self.n_letters = self.checked = 0

    def put(self, number: int, cells: list[str]) -> None:
        self.rows[number] = (line := join(cells)), len(cells)
        self.n_filled += len(cells) - cells.count("")
        self.n_letters += len(line)
        if len(cells) - 1 > self.widest[1]:
            self.widest = number, len(cells) - 1
        area = number * (self.widest[1] + 1)
        if area > max(_SMALL_AREA, _MOST_CELLS_PER_VALUE * self.n_filled):
            far = dict.fromkeys([cell_name(*self.widest), cell_name(number, len(cells) - 1)])
            raise ValueError(
                f"{self.where} has {self.n_filled:,} filled cells in an area of {area:,}, which reaches out to "
                f"{listing(far)}. The limit is {_MOST_CELLS_PER_VALUE} cells for each that is filled. Delete what lies "
                "outside the table, or copy the table to a new tab."
            )
        if (size := area + self.n_letters) > 1.5 * self.checked:
            check_room(2 * size, self.where)
            self.checked = size

    def padded(self) -> list[str]:
        lines = ["\t" * self.widest[1]] * max(self.rows, default=0)
        while self.rows:
            number, (line, n_cells) = self.rows.popitem()
            lines[number - 1] = line + "\t" * (self.widest[1] + 1 - n_cells)
        return lines


def _lines(
    tab: Any, where: str, decimal: str | None, formulas: set[Place], dates: set[Place]
) -> tuple[list[str], list[str]]:
    """Give the lines, and the cells that look like dates among numbers. Add places to ``formulas`` and ``dates``."""
    from openpyxl.styles.numbers import is_date_format

    tab.reset_dimensions()
    lines, dated = _Lines(where), []
    numbers: Counter[int] = Counter()  # by column: those that are shown as numbers, less those shown as dates
    for number, row in enumerate(counted(tab.iter_rows(), f"Opening {where}"), 1):
        cells = []
        for column, cell in enumerate(row):
            if cell.value is None:
                never_run = cell.data_type == "n" and (number, column) in formulas
                cells.append("=(a formula with no saved result)" if never_run else "")
            elif cell.data_type == "n":
                if is_date := (number, column) in dates:
                    dated.append((number - 1, column, cell.value))
                numbers[column] += -1 if is_date else 1
                cells.append(_number(cell.value, decimal))
            else:
                if cell.data_type == "f":
                    formulas.add((number, column))
                if (
                    cell.data_type in ("d", "e", "f")
                    and not tab.parent.data_only
                    and is_date_format(cell.number_format)
                ):
                    dates.add((number, column))  # as a date, an error past the year 9999, or a formula
                cells.append(" ".join(plain(str(cell.value)).replace("\t", " ").splitlines()))
        if any(cells):
            lines.put(number, cells[: used(cells)])
    padded = lines.padded()
    _show_dates(padded, [cell for cell in dated if numbers[cell[1]] < 0], tab.parent.epoch)
    return padded, [cell_name(row + 1, column) for row, column, _ in dated if numbers[column] >= 0]


def _number(value: float, decimal: str | None) -> str:
    return label(value).replace(".", decimal or ".")


def _show_dates(lines: list[str], dated: list[tuple[int, int, float]], epoch: Any) -> None:
    from openpyxl.utils.datetime import from_excel

    rows = {row: lines[row].split("\t") for row in {row for row, _, _ in dated}}
    for row, column, value in dated:
        if 0 <= value < 2_900_000:  # the year 9999
            rows[row][column] = str(from_excel(value, epoch))
    for row, cells in rows.items():
        lines[row] = "\t".join(cells)


def cell_name(line: int, column: int) -> str:
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column + 1)}{line}"
