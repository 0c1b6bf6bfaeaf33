"""The expression table."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core.arrays import Array
from ._dialects import is_annotation
from ._grid import Grid
from ._numbers import MISSING, decimal_mark, is_number, to_number


@dataclass(frozen=True)
class Table:
    """A grid with its column of row names found. ``columns`` are the positions of the others."""

    grid: Grid
    name_column: int
    columns: list[int]
    text_columns: frozenset[int]

    @classmethod
    def of(cls, grid: Grid, is_sample: Callable[[str], bool]) -> Table:
        cells = list(zip(*grid.sampled_rows(), strict=True))
        used = [i for i, column in enumerate(cells) if grid.header[i] or any(column)]
        text = frozenset(i for i in used if _is_text(cells[i]))
        first = [row[used[0]] for row in grid.rows(grid.body[:3])]
        if (
            len(used) > 2
            and not grid.header[used[0]]
            and first in (list("012"), list("123"))
            and _names(grid.header[used[1]], cells[used[1]])
        ):
            used = used[1:]  # row numbers, written by pandas or R
        name_column, texts = used[0], [i for i in sorted(text) if len(set(cells[i])) > len(cells[i]) / 2]
        if all(is_number(cell) or cell in MISSING for cell in cells[name_column]):
            sample = bool(grid.header[name_column]) and is_sample(grid.header[name_column])
            if sample and not texts:
                raise ValueError(
                    f"{grid.path} has no column of gene names: its first column is the sample "
                    f"{grid.header[name_column]!r}. Add one."
                )
            if texts and (sample or not all(map(str.isdigit, cells[name_column]))):
                name_column = texts[0]  # the first column holds values, and the names come later
        return cls(grid, name_column, [i for i in used if i != name_column], text)

    def header(self, columns: Sequence[int]) -> list[str]:
        return [self.grid.header[i] for i in columns]

    def row_names(self) -> list[str]:
        names = self.text([self.name_column])[self.name_column].tolist()
        if "" in names:
            number = self.grid.body[names.index("")][0]
            raise ValueError(
                f"Line {number} of {self.grid.path} has no name in its column of names. Name or remove it."
            )
        return names

    def text(self, columns: Sequence[int]) -> pd.DataFrame:
        return self._parse(columns, dtype=str, na_filter=False).map(str.strip)

    def numbers(self, columns: Sequence[int], decimal: str | None) -> Array:
        grid = self.grid
        sample = (row[i] for row in grid.sampled_rows() for i in columns[:: max(len(columns) // 100, 1)])
        mark = decimal or decimal_mark(sample, str(grid.path), grid.delimiter)
        # pandas cannot take a decimal mark that is also the delimiter; such cells are quoted, and converted below.
        options = {"decimal": mark} if mark != grid.delimiter else {"decimal": "\x01"}
        frame = self._parse(columns, na_values=MISSING, keep_default_na=False, low_memory=False, **options)
        if odd := [i for i, dtype in frame.dtypes.items() if dtype.kind not in "iuf"]:
            for column, cells in self.text(odd).items():
                frame[column] = self._convert(column, cells.tolist(), mark)
        return frame.to_numpy(dtype=np.float64)

    def _convert(self, column: int, cells: Sequence[str], mark: str) -> Array:
        numbers = [to_number(cell, mark) for cell in cells]
        if None in numbers:
            row = numbers.index(None)
            raise ValueError(
                f"Line {self.grid.body[row][0]} of {self.grid.path} ({self.row_names()[row]!r}) has the text "
                f"{cells[row]!r} in the number column {self.grid.header[column]!r}. Correct it, or write NA for a "
                "missing value."
            )
        return np.array(numbers)

    def _parse(self, columns: Sequence[int], **options: object) -> pd.DataFrame:
        data = io.BytesIO("\n".join(text for _, text in self.grid.body).encode())
        names = range(len(self.grid.header))
        try:
            frame = pd.read_csv(
                data,
                sep=self.grid.delimiter,
                header=None,
                names=names,
                usecols=columns,
                index_col=False,
                skipinitialspace=True,
                **options,
            )
        except pd.errors.ParserError:
            frame = pd.DataFrame()
        if len(frame) != len(self.grid.body):
            raise ValueError(f"{self.grid.path} has a quotation mark that is never closed. Remove it.")
        return frame


def _names(header: str, cells: Sequence[str]) -> bool:
    return is_annotation(header) or sum(is_number(cell) or cell in MISSING for cell in cells) <= len(cells) / 2


def _is_text(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if cell not in MISSING]
    return bool(present) and not any(map(is_number, present))
