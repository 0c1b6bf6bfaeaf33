"""One sample's table: which tool wrote it, and which of its columns have the ids and the counts."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .._core.arrays import Array
from .._messages import listing, option
from ._cells import used
from ._formats import Contents, distinct
from ._grid import SEPARATOR, Grid, checked, unchecked_grid
from ._numbers import NO_VALUE, Marks, is_number, to_number
from ._table import Table
from ._text import Source
from ._values import convert_quickly
from ._vocabulary import is_annotation, is_identifier, is_summary, unit_of


@dataclass(frozen=True)
class Tool:
    """A preset. Columns are named in lower case."""

    name: str
    #: What its header has; or, if it writes none, what its first row is called.
    marks: tuple[str, ...] = ()
    #: The column of counts, where there is a choice.
    counts: str | None = None
    #: Whether the counts are estimates, with fractions; and whether they are those of transcripts.
    estimates: bool = False
    transcripts: bool = False
    #: What the file's name has, where the header is that of another preset too.
    file_name: str = ""
    #: The columns of numbers that describe the genes alike in every sample.
    keeps: tuple[str, ...] = ()
    #: Of the kinds of file in a folder, those of the lowest rank are read.
    rank: int = 0


STAR = Tool("STAR", ("n_unmapped",))
#: STAR's three columns of counts, and the share of the forward strand in a library of each kind.
STRANDS = {"unstranded": 0.5, "forward": 1.0, "reverse": 0.0}
_PRESETS = (
    Tool("GDC", ("unstranded", "stranded_first", "stranded_second"), "unstranded"),
    STAR,
    Tool("featureCounts", ("geneid", "chr", "strand", "length"), keeps=("chr", "start", "end", "length")),
    Tool("kallisto", ("target_id", "est_counts"), "est_counts", estimates=True, transcripts=True),
    Tool("salmon genes", ("effectivelength", "numreads"), "numreads", estimates=True, file_name="genes.sf"),
    Tool("salmon", ("effectivelength", "numreads"), "numreads", estimates=True, transcripts=True),
    Tool("RSEM isoforms", ("isopct", "expected_count"), "expected_count", estimates=True, transcripts=True, rank=1),
    Tool("RSEM", ("effective_length", "expected_count"), "expected_count", estimates=True),
)
#: Many reports look like these two: a table whose only numbers are its last column, and any other.
HTSEQ, ANY_TABLE = Tool("HTSeq", rank=2), Tool("other tables", rank=3)

_COUNTS = re.compile(r"counts?(?![a-z])|(?<![a-z])(num|total)?reads", re.IGNORECASE)


@dataclass(frozen=True)
class SampleFile:
    path: Path
    tool: Tool
    #: Empty cells if the file has none.
    header: list[str]
    ids: int
    #: The columns of numbers that could be the sample's values.
    values: list[int]
    is_summary: bool

    def title(self, column: int) -> str:
        return self.header[column] or f"column {column + 1}"

    def called(self, quantity: str) -> list[int]:
        """Give the columns of this name, or else those that start or end with it, as ``S1_TPM`` does."""
        wanted = re.escape(quantity.strip())
        for pattern in (wanted, rf".*[\W_]{wanted}|{wanted}[\W_].*"):
            if found := [i for i in self.values if re.fullmatch(pattern, self.title(i), re.IGNORECASE)]:
                return found
        return []

    def column(self, quantity: str | None) -> int:
        """Choose the column that is asked for, or the tool's, or the only one, or the only one called counts."""
        if name := quantity or self.tool.counts:
            found = self.called(name)
        else:
            counts = [i for i in self.values if _COUNTS.search(self.header[i]) and not unit_of(self.header[i])]
            found = counts or self.values
        if len(found) != 1:
            titles = [self.title(i) for i in found or self.values]
            raise ValueError(
                f"{self.path} has numbers in {listing(titles, 8)}. Say which are the sample's, as in "
                f"{option('quantity', titles[0])}. If it is a table of all samples, pass that file."
            )
        return found[0]

    def notes(self) -> dict[int, str]:
        """Name the columns that describe the genes."""
        lengths = [i for i, name in enumerate(self.header) if "length" in name.lower()]
        kept = [i for i, name in enumerate(self.header) if name.lower() in self.tool.keeps]
        columns = sorted(set(range(len(self.header))) - {self.ids, *self.values, *lengths} | set(kept))
        return dict(zip(columns, distinct([self.title(i) for i in columns]), strict=True))


def recognise(path: Path, top: Source) -> SampleFile | None:
    """Tell from its first lines whether a file is a table of ids and numbers, and whose. People rename files."""
    try:
        grid = _with_header(unchecked_grid(top))
        whole = [
            line for line, row in zip(grid.body, grid.rows(), strict=True) if used(row) <= len(grid.header) <= len(row)
        ]
        grid = checked(replace(grid, body=whole))
    except ValueError:
        return None
    ids = Table.of(Contents(grid), lambda _: False).name_column
    if ids is None or len(rows := list(grid.rows())) < 2:
        return None
    genes = [row for row in rows if not is_summary(row[ids])]
    cells = list(zip(*(genes or rows)[:2], strict=True))
    header = grid.header
    columns = [i for i, name in enumerate(header) if i > ids or (i < ids and _COUNTS.search(name))]
    numeric = [i for i in columns if all(map(is_number, set(cells[i]) - NO_VALUE or "?"))]
    if not (values := [i for i in numeric if not _describes_genes(header[i])] or numeric[-1:] * (len(header) == 2)):
        return None
    marks = {*map(str.lower, header), rows[0][ids].lower()}
    fitting = (tool for tool in _PRESETS if marks.issuperset(tool.marks) and tool.file_name in path.name)
    tool = next(fitting, HTSEQ if numeric == [len(header) - 1] else ANY_TABLE)
    if tool is STAR and len(values) == len(STRANDS):
        header = [dict(zip(values, STRANDS, strict=True)).get(i, "") for i in range(len(header))]
    elif tool is STAR or (tool.counts is None and tool.marks and len(values) > 1):  # cut down, or of several samples
        tool = HTSEQ if len(values) == 1 else ANY_TABLE
    return SampleFile(path, tool, header, ids, values, is_summary=not genes and tool is not STAR)


def _describes_genes(name: str) -> bool:
    return is_annotation(name) or re.fullmatch(r"(?i)\w*length", name) is not None


def _with_header(grid: Grid) -> Grid:
    """Decide whether the first line is a header, which is optional, and may call the sample by a number."""

    def is_header(cells: Sequence[str]) -> bool:
        heads_ids = is_identifier(cells[0]) and not is_summary(cells[0]) and not re.search(r"\d", cells[0])
        return heads_ids or not cells[0] or not any(is_number(cell) or cell in NO_VALUE - {""} for cell in cells[1:])

    if not is_header(grid.header):
        return replace(grid, header=[""] * len(grid.header), body=[grid.header_line, *grid.body])
    following = next(grid.rows(), None)
    if following and not any(grid.header[:1]) and is_annotation(following[0]) and len(following) == len(grid.header):
        return replace(grid, header=following, body=grid.body[1:])  # below a title
    return grid


def whole_table(file: SampleFile, source: Source) -> Grid:
    try:
        grid = checked(_with_header(unchecked_grid(source)))
        if len(grid.header) != len(file.header):
            raise ValueError("Its lines have different numbers of cells. Copy it again.")
    except ValueError as error:
        start = "" if file.tool is ANY_TABLE else f"{file.path} is not as {file.tool.name} writes it. "
        raise ValueError(f"{start}{error}") from None
    return grid


def without_attributes(file: SampleFile, grid: Grid) -> SampleFile:
    """Take as annotation the numbers that HTSeq's totals, at the end, lack. Those are chromosomes or Entrez ids."""
    (last,) = grid.rows(grid.body[-1:])
    if not last[file.ids].startswith("__") or not (values := [i for i in file.values if last[i]]):
        return file
    return replace(file, values=values)


def numbers(file: SampleFile, cells: list[str], decimal: str | None, *, points: bool) -> Array:
    """Give a column's numbers, with NaN for anything else. In whole counts, 1.459 may be a spreadsheet's 1459."""
    text = SEPARATOR.join(cells)
    if "," not in text and (points or file.tool.estimates or "." not in text):
        mark = "."
    else:
        mark = decimal or Marks().see(dict.fromkeys(cells)).decide(str(file.path), points=False)
    quick = convert_quickly(text, mark)
    return np.array([to_number(cell, mark) for cell in cells], dtype=np.float64) if quick is None else quick
