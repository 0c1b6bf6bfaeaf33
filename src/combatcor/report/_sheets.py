"""Tables as the tabs of an Excel file: text that stays text, and what does not fit Excel's limits."""

from __future__ import annotations

import math
import re
import sys
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from .._core.tiles import slices

#: Excel's limits: the rows of a tab, the characters of a cell and of a tab's name, and the points of a row's height.
MOST_ROWS, MOST_CHARACTERS, LONGEST_NAME, _HIGHEST_ROW = 1_048_576, 32_767, 31, 409
_NOT_IN_NAMES = re.compile(r"[\[\]:*?/\\#\x00-\x1f]")
#: In a number's format, a space as wide as its heading's indent.
_INDENT = "_)_)_)"
_PROBABILITY = f"[<0.001]0.0E+00{_INDENT};0.000{_INDENT}"
_HEADING = {"bold": True, "bg_color": "#E3EAF1", "bottom": 1}
#: In characters: the widest column of a table, and a line of running text.
_WIDEST, _LINE = 70, 125
_ROWS_AT_ONCE = 20_000
_OPEN_FILES_ON_WINDOWS, _SPARE_FILES = 8_000, 20


@contextmanager
def new_book(path: Path, n_tabs: int) -> Iterator[Book]:
    """The rows wait in a file per tab beside ``path``, so give it a folder of its own.

    Where so many files cannot be open, they wait in memory.
    """
    from xlsxwriter import Workbook
    from xlsxwriter.exceptions import FileCreateError

    with _more_open_files(n_tabs) as allowed:
        workbook = Workbook(str(path), {"constant_memory": allowed, "tmpdir": str(path.parent), "use_zip64": True})
        yield Book(workbook)
        try:
            workbook.close()
        except FileCreateError as error:
            raise error.args[0] from None  # the system's own error, such as a full disk


@contextmanager
def _more_open_files(n_files: int) -> Iterator[bool]:
    """Raise this process's limit on open files for a while. Say whether it then has room for so many more."""
    if sys.platform == "win32":
        yield n_files < _OPEN_FILES_ON_WINDOWS
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = psutil.Process().num_fds() + n_files + _SPARE_FILES
    with suppress(ValueError, OSError):  # past the hard limit
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, needed), hard))
    try:
        yield resource.getrlimit(resource.RLIMIT_NOFILE)[0] >= needed
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


class Book:
    """Each tab is written from top to bottom. ``omissions`` says what did not fit."""

    def __init__(self, workbook: Any) -> None:
        self._workbook, self._taken = workbook, {"history"}  # Excel keeps that name for itself
        self.style = cache(lambda **properties: workbook.add_format({"valign": "top", **properties}))
        self.omissions: list[str] = []

    def claim(self, wanted: str) -> str:
        """Give the nearest name that Excel allows a tab, and that no other has."""
        allowed = " ".join(_NOT_IN_NAMES.sub(" ", wanted).replace("'", "’").split()) or "Tab"
        suffixes = (f" ({number})" if number > 1 else "" for number in count(1))
        names = (_cut_middle(allowed, LONGEST_NAME - len(suffix)) + suffix for suffix in suffixes)
        name = next(name for name in names if name.lower() not in self._taken)
        self._taken.add(name.lower())
        return name

    def add_tab(self, name: str) -> Any:
        sheet = self._workbook.add_worksheet(name)
        sheet.set_landscape()
        sheet.fit_to_pages(1, 0)
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
        return sheet

    def add_table(self, name: str, table: pd.DataFrame, *, wrap: bool = False) -> None:
        self.write_table(self.add_tab(name), table, wrap=wrap)

    def add_passages(self, name: str, passages: Sequence[tuple[str, str]]) -> None:
        """Write texts, each beside its heading."""
        sheet = self.add_tab(name)
        sheet.set_column(0, 0, 32)
        sheet.set_column(1, 1, _LINE)
        for row, (heading, text) in enumerate(passages):
            sheet.set_row(row, _height(text, _LINE))
            self.write_text(sheet, row, 0, heading, self.style(bold=True))
            self.write_text(sheet, row, 1, text, self.style(text_wrap=True))

    def write_text(self, sheet: Any, row: int, column: int, text: str, style: Any) -> None:
        """Write a string as it is: never as a formula, a date or a link."""
        if len(text) > MOST_CHARACTERS // 2 and _length(text) > MOST_CHARACTERS:
            self.omissions.append(
                f"A cell in row {row + 1:,} of {sheet.name!r} was cut to Excel's {MOST_CHARACTERS:,} characters."
            )
            text = _cut_middle(text, MOST_CHARACTERS)
        sheet.write_string(row, column, text, style)

    def write_table(
        self, sheet: Any, table: pd.DataFrame, *, top: int = 0, wrap: bool = False, links: Sequence[str] = ()
    ) -> None:
        """Write a table under a frozen header with filters. ``links`` names the tab that each row leads to."""
        room = MOST_ROWS - top - 1
        if len(table) > room:
            self.omissions.append(
                f"The tab {sheet.name!r} has only the first {room:,} of {len(table):,} rows, as Excel allows no more."
            )
            table = table.iloc[:room]
        styles, link = [], self.style(font_color="#0B5CAD", underline=1)
        for position, (name, column) in enumerate(table.items()):
            # The indent keeps a heading clear of its filter's button.
            align = {"align": "right", "indent": 2} if column.dtype.kind in "fiu" else {"align": "left"}
            styles.append(self.style(**_format(str(name), column, wrap)))
            sheet.set_column(position, position, _width(str(name), column))
            self.write_text(sheet, top, position, str(name), self.style(**_HEADING, **align))
        for part in slices(len(table), _ROWS_AT_ONCE):
            columns = (column.tolist() for _, column in table.iloc[part].items())
            for row, values in enumerate(zip(*columns, strict=True), top + 1 + part.start):
                if wrap:
                    sheet.set_row(row, max(_height(str(value), _WIDEST) for value in values))
                if links:
                    sheet.write_url(row, 0, f"internal:'{links[row - top - 1]}'!A1", link)
                for position, value in enumerate(values):
                    self._write_cell(sheet, row, position, value, link if links and not position else styles[position])
        sheet.freeze_panes(top + 1, 0 if top else 1)  # a frozen column would cut the lines above a table
        sheet.autofilter(top, 0, top + len(table), table.shape[1] - 1)
        sheet.repeat_rows(top)

    def _write_cell(self, sheet: Any, row: int, column: int, value: Any, style: Any) -> None:
        if isinstance(value, bool):
            sheet.write_string(row, column, "yes" if value else "no", style)
        elif isinstance(value, float | int) and math.isfinite(value):
            sheet.write_number(row, column, value, style)
        elif isinstance(value, float) and math.isinf(value):  # a cell cannot hold it as a number
            sheet.write_string(row, column, str(value), self.style(align="right", indent=2))
        elif not pd.isna(value) and value != "":
            self.write_text(sheet, row, column, str(value), style)


def _length(text: str) -> int:
    """Count as Excel does, for which a rare character is two."""
    return len(text.encode("utf-16-le")) // 2


def _cut_middle(text: str, most: int) -> str:
    """Names tend to differ at their ends, so it is the middle that goes."""
    kept, short = most - 1, text
    while _length(short) > most:
        short = f"{text[: (kept + 1) // 2]}…{text[len(text) - kept // 2 :]}"
        kept -= max((_length(short) - most) // 2, 1)
    return short


def _format(name: str, column: pd.Series, wrap: bool) -> Mapping[str, Any]:
    """Choose how a column is shown. The cells keep all their digits."""
    if column.dtype.kind not in "fiu":
        return {"text_wrap": True} if wrap else {"num_format": "@"}  # so that an edited name stays text too
    if name in ("pvals", "pvals_adj", "pvals_adj_global"):
        return {"num_format": _PROBABILITY}
    sizes = np.abs(column.to_numpy(dtype=np.float64, na_value=np.nan))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if (sizes == sizes.round()).all():
        return {"num_format": f"#,##0{_INDENT}"}
    decimals = int(np.clip(2 - np.floor(np.log10(np.median(sizes))), 0, 15))
    return {"num_format": f"#,##0.{'0' * decimals}".removesuffix(".") + _INDENT}


def _height(text: str, width: int) -> float:
    """Give the points that wrapped text needs. Not every program works that out when it opens a file."""
    lines = sum(len(textwrap.wrap(line, int(0.9 * width))) or 1 for line in text.split("\n"))
    return min(15 * lines + 3, _HIGHEST_ROW)


def _width(name: str, column: pd.Series) -> float:
    """Leave room for the longest text, and beside the heading for the filter's button."""
    longest = 10 if column.dtype.kind in "fiu" else max((len(str(value)) for value in column.unique()), default=0)
    return min(max(1.25 * longest + 1, 1.1 * len(name) + 4), _WIDEST)
