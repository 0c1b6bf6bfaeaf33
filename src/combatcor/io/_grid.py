"""From lines of text to a header and rows of equal width."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ._numbers import is_number

_DELIMITERS = "\t;,| "
_BLANK = re.compile(r'[\s,;|"]*')
_SAMPLED_ROWS = 300

#: A line's number in the file, and its text.
Line = tuple[int, str]


@dataclass(frozen=True)
class Grid:
    path: Path
    delimiter: str
    header: list[str]
    body: list[Line]

    def rows(self, lines: Sequence[Line] | None = None) -> Iterator[list[str]]:
        """Split lines, by default all, into stripped cells."""
        width = len(self.header)
        for _, text in self.body if lines is None else lines:
            yield (split(text, self.delimiter) + [""] * width)[:width]

    def sampled_rows(self) -> list[list[str]]:
        return list(self.rows(_spread(self.body)))


def split(text: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])]


def parse_grid(path: Path, lines: Sequence[str], *, ragged: bool = False) -> Grid:
    """Find the delimiter and the header. ``ragged`` allows rows that leave out their last cells."""
    csv.field_size_limit(max(csv.field_size_limit(), 2**24))  # featureCounts lists every exon in one cell
    filled = [line for line in _records(lines) if not _BLANK.fullmatch(line[1])]
    data = [line for line in filled if not _is_comment(line[1])]
    if not data:
        raise ValueError(f"{path} is empty: it has no table. Check that it is the right file.")
    delimiter = _find_delimiter(path, _spread(data))
    if delimiter == " ":
        filled = [(number, text.strip()) for number, text in filled]
    rows = [split(text, delimiter) for _, text in _spread(data)]
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    width = max(_used(row) for row in rows if len(row) == usual)
    margin = min(next((i for i, cell in enumerate(row) if cell), width) for row in rows)

    start = _find_header(path, filled, delimiter, width, margin)
    header = split(filled[start][1], delimiter)
    header[0] = header[0].lstrip("# ")
    header = header[: _used(header)] if len(header) < usual else header[: max(_used(header), width)]
    body = [line for line in filled[start + 1 :] if not _is_comment(line[1]) or _fills(line, delimiter, width)]
    if len(header) == width - 1 and (not ragged or all(_fills(line, delimiter, width, 1) for line in body[:3])):
        header.insert(0, "")  # R writes no header for its row names
    if not body:
        raise ValueError(f"{path} has a header but no rows. Check that it is the right file.")
    grid = Grid(path, delimiter, header, body)
    _check_widths(grid, ragged)
    return grid


def _records(lines: Sequence[str]) -> Iterator[Line]:
    """Number the lines, joining those that a quoted cell runs across."""
    index = 0
    while index < len(lines):
        text, used = lines[index], 1
        if text.count('"') % 2 and re.search(r'(^|[\t;,|])"[^"]*(""[^"]*)*$', text):
            later = lines[index + 1 : index + 20]
            used = next((i + 2 for i, line in enumerate(later) if line.count('"') % 2), 1)
        yield index + 1, " ".join(lines[index : index + used])
        index += used


def _spread(lines: Sequence[Line]) -> Sequence[Line]:
    return lines[:: max(len(lines) // _SAMPLED_ROWS, 1)]


def _is_comment(text: str) -> bool:
    return text.lstrip(' "').startswith(("#", "sep="))


def _used(cells: Sequence[str]) -> int:
    """Count the cells up to the last one that is not empty."""
    return next((len(cells) - i for i, cell in enumerate(reversed(cells)) if cell), 0)


def _fills(line: Line, delimiter: str, width: int, gaps: int = 0) -> bool:
    cells = split(line[1], delimiter)
    return len(cells) >= width and width - gaps <= sum(map(bool, cells)) <= width


def _find_delimiter(path: Path, lines: Sequence[Line]) -> str:
    """Take the first delimiter that cuts most lines, or else the most lines, into one number of cells."""
    agreement = {}
    for delimiter in _DELIMITERS:
        widths = Counter(len(split(text.strip(" "), delimiter)) for _, text in lines)
        agreement[delimiter] = max((count for width, count in widths.items() if width > 1), default=0)
    best = max(agreement.values())
    if best < len(lines) / 4:
        raise ValueError(f"{path} has no columns. Separate them by commas, tabs or semicolons.")
    return next(delimiter for delimiter, count in agreement.items() if count > 0.6 * best)


def _find_header(path: Path, lines: Sequence[Line], delimiter: str, width: int, margin: int) -> int:
    """Skip titles and comments: the header is the first line that all but fills the table's width."""
    for index, line in enumerate(lines):
        cells = split(line[1], delimiter)
        following = lines[index + 1 : index + 30]
        if _is_comment(line[1]):
            if _fills(line, delimiter, width - margin) and following and _is_data(following, delimiter):
                return index
            continue
        n_filled, room = sum(map(bool, cells)), width - margin
        if len(cells) < width - 1 or n_filled < max(room - 1 - room // 4, 1 if room < 3 else 2):
            continue
        # A title with delimiters in it can look like R's short header, but the real header follows it.
        doubtful = (n_filled != room and cells[margin]) or (following and following[0][0] > line[0] + 1)
        if not (doubtful and following and not _is_data(following, delimiter)):
            return index
    raise ValueError(f"{path} has no header line that names its {width} columns. Add one.")


def _is_data(lines: Sequence[Line], delimiter: str) -> bool:
    """Whether the first line is like those below it: it holds a number, or repeats a label of its column."""
    first, *others = (split(text, delimiter) for _, text in lines)
    if _is_comment(lines[0][1]) or not first[0]:
        return False
    repeats = (cell and cell == other for row in others for cell, other in zip(first, row, strict=False))
    return any(map(is_number, first[1:])) or any(repeats)


def _check_widths(grid: Grid, ragged: bool) -> None:
    width = len(grid.header)
    for number, text in grid.body:
        if text.count(grid.delimiter) == width - 1 and '"' not in text and grid.delimiter != " ":
            continue
        cells = split(text, grid.delimiter)
        if _used(cells) > width or (len(cells) < width and not ragged):
            raise ValueError(
                f"Line {number} of {grid.path} has {len(cells)} cells, and the header has {width}: {text[:50]!r}. "
                "Complete or remove the line. A value with the delimiter in it needs quotes."
            )
