"""The expression table: which column names the rows, and which hold text."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from .._messages import listing, warn
from ._formats import Contents, distinct
from ._grid import Grid
from ._numbers import NO_VALUE, is_number
from ._vocabulary import is_annotation, is_identifier, is_row_numbers


@dataclass(frozen=True)
class Table:
    """A grid with its column of row names found, if it has one. ``columns`` are the positions of the others."""

    grid: Grid
    name_column: int | None
    columns: list[int]
    text_columns: frozenset[int]
    #: Some cells of each column.
    cells: list[Sequence[str]]

    @classmethod
    def of(cls, contents: Contents, is_sample: Callable[[str], bool] | None) -> Table:
        grid = contents.grid
        cells = _some_cells(grid)
        used = [i for i, column in enumerate(cells) if grid.header[i] or any(column)]
        text = frozenset(i for i in used if is_text(cells[i]))
        if contents.samples is not None:
            text = frozenset(used) - set(contents.samples)
        if contents.name_column is not None:
            return cls(grid, contents.name_column, [i for i in used if i != contents.name_column], text, cells)
        table = cls(grid, used[0], used[1:], text, cells)
        if len(used) > 2 and table._starts_with_row_numbers():
            table = cls(grid, used[1], used[2:], text, cells)
        return table._with_names_found(contents.samples or (), is_sample)

    def _starts_with_row_numbers(self) -> bool:
        """Whether the rows are counted, by pandas, R or a person, in front of their names."""
        assert self.name_column is not None
        header, following = self.grid.header[self.name_column], self.columns[0]
        top = [row[self.name_column] for row in self.grid.rows(self.grid.body[:3])]
        if top not in (list("012"), list("123")) or not is_row_numbers(header, top):
            return False
        return _names(self.grid.header[following], self.cells[following]) and (
            not header or self._tells_rows_apart(following)
        )

    def _with_names_found(self, samples: Sequence[int], is_sample: Callable[[str], bool] | None) -> Table:
        """Keep the first column as the names, unless it holds values or a later one tells the rows apart better."""
        first = self.name_column
        assert first is not None
        later = filter(self._tells_rows_apart, self._labels())
        numeric = [is_number(cell) or cell in NO_VALUE for cell in self.cells[first]]
        if sum(numeric) > len(numeric) / 2 and self._is_headed_as_sample(first, is_sample):
            return self._moved_to(next(later, None))
        if all(numeric):
            if first in samples or (is_sample is None and self._holds_values(first)):
                return self._moved_to(next(later, None))
            if not all(map(str.isdigit, self.cells[first])):  # masses, which name the rows unless text does
                return self._moved_to(next(later, first))
        return self if self._tells_rows_apart(first) else self.named_by(next(later, first))

    def _labels(self) -> list[int]:
        """Give the columns that could stand in for the names: those of text, then those of numeric identifiers."""
        words = [i for i in self.columns if i in self.text_columns and is_text(self.cells[i])]
        numbers = (i for i in self.columns if i not in words and re.search(r"(?i)id$", self.grid.header[i]))
        return words + [i for i in numbers if is_identifier(self.grid.header[i])]

    def _tells_rows_apart(self, column: int) -> bool:
        """Whether most rows of the whole file have a cell of their own, as they do not with flags and classes."""
        (cells,) = self.grid.text([column])
        return len(set(cells) - {""}) > len(cells) / 2

    def _is_headed_as_sample(self, column: int, is_sample: Callable[[str], bool] | None) -> bool:
        """Whether the sheet lists a column, or it is named like another but for a number."""
        name = self.grid.header[column]
        if name and is_sample is not None and is_sample(name):
            return True
        stems = (re.sub(r"\d+", "0", other) for other in self.header(self.columns))
        return bool(name) and not is_identifier(name) and re.sub(r"\d+", "0", name) in stems

    def _holds_values(self, column: int) -> bool:
        """Whether a column of numbers, with no sheet to say, is a sample and not Entrez identifiers or masses."""
        name, cells = self.grid.header[column], self.cells[column]
        are_ids = all(map(str.isdigit, cells)) and len(set(cells)) > 0.9 * len(cells)
        return bool(name) and not is_identifier(name) and not are_ids

    def named_by(self, column: int) -> Table:
        """Take the names from this column. The one that had them is annotation, even if it holds numbers."""
        former = [i for i in [self.name_column] if i is not None and i != column]
        return replace(self._moved_to(column), text_columns=self.text_columns.union(former))

    def _moved_to(self, column: int | None) -> Table:
        others = {*self.columns, self.name_column} - {column}
        return replace(self, name_column=column, columns=sorted(i for i in others if i is not None))

    def header(self, columns: Sequence[int]) -> list[str]:
        return [self.grid.header[i] for i in columns]

    def row_names(self) -> list[str]:
        if self.name_column is None:
            warn(f"{self.grid.where} has no column of names, so its rows are numbered from 1.")
            return [str(row + 1) for row in range(len(self.grid.body))]
        (names,) = self.grid.text([self.name_column])
        if "" not in names:
            return names
        for column in filter(self._tells_rows_apart, self._labels()):
            (ids,) = self.grid.text([column])
            taken = [row_id for name, row_id in zip(names, ids, strict=True) if not name]
            if NO_VALUE.isdisjoint(taken):
                warn(f"Unnamed rows of {self.grid.where} go by their {self.grid.header[column]!r}: {listing(taken)}.")
                return [name or row_id for name, row_id in zip(names, ids, strict=True)]
        lines = [number for (number, _), name in zip(self.grid.body, names, strict=True) if not name]
        others = f", and neither have {len(lines) - 1:,} more" if len(lines) > 1 else ""
        raise ValueError(f"Line {lines[0]} of {self.grid.where} has no name{others}. Name or remove such lines.")

    def annotation(self, columns: Sequence[int], rows: Sequence[str]) -> pd.DataFrame:
        names = distinct([self.grid.header[i] or f"column {i + 1}" for i in columns])
        return pd.DataFrame(dict(zip(names, self.grid.text(columns), strict=True)), pd.Index(rows), dtype=object)


def _some_cells(grid: Grid) -> list[Sequence[str]]:
    """Sample the rows. A column that is empty in those, as a flag for decoys is, is searched to its end."""
    cells: list[Sequence[str]] = list(zip(*grid.sampled_rows(), strict=True))
    if len(cells[0]) < len(grid.body):
        by_column: dict[int, list[str]] = {i: [] for i, column in enumerate(cells) if NO_VALUE.issuperset(column)}
        for block in grid.columns_by_block(list(by_column)):
            for present, column in zip(by_column.values(), block, strict=True):
                present.extend([] if present else sorted(set(column) - NO_VALUE)[:10])
        for i, present in by_column.items():
            cells[i] = [*cells[i], *present]
    return cells


def _names(header: str, cells: Sequence[str]) -> bool:
    return is_annotation(header) or sum(is_number(cell) or cell in NO_VALUE for cell in cells) <= len(cells) / 2


def is_text(cells: Sequence[str]) -> bool:
    """Whether a column holds words. One of nothing but a spreadsheet's errors and formulas was meant for numbers."""
    return not any(map(is_number, cells)) and any(cell not in NO_VALUE and cell[0] not in "#=" for cell in cells)
