"""From lines of text to a header and rows of equal width."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from ._cells import count, join, pieces, split, used
from ._delimiter import find_delimiter
from ._numbers import is_number
from ._text import Source

_BLANK = re.compile(r'[\s,;|"]*')
_OPEN_QUOTE = re.compile(r'(^|[\t;,|])"[^"]*(""[^"]*)*$')
_CLOSING_QUOTE = re.compile(r'[^"]*(?:""[^"]*)*" *([\t;,|]|$)')
_MOST_LINES_IN_A_ROW = 20
_SAMPLED_ROWS = 300
_SAMPLED_CHARACTERS = 300_000
_BLOCK_CELLS, _NARROW = 2**17, 12

#: Separates the cells of a block. No line has it.
SEPARATOR = "\0"
#: A line's number in the file, and its text.
Line = tuple[int, str]


@dataclass(frozen=True)
class Grid:
    """Lines that each have a cell for every name of the header."""

    where: str
    delimiter: str
    header: list[str]
    body: list[Line]
    #: Whether the kind of file says that a point, as in 1.234, marks decimals.
    points: bool
    workbook: bool = False
    #: The header as it stands in the file, for a reader of tables that may have none.
    header_line: Line = (0, "")

    def rows(self, lines: Sequence[Line] | None = None) -> Iterator[list[str]]:
        """Split lines, by default all, into stripped cells."""
        return (split(text, self.delimiter) for _, text in (self.body if lines is None else lines))

    def sampled_rows(self) -> list[list[str]]:
        return list(self.rows(_spread(self.body)))

    def block_starts(self) -> range:
        return range(0, len(self.body), max(_BLOCK_CELLS // len(self.header), 1))

    def block(self, start: int, columns: Sequence[int]) -> str:
        """Give these ascending columns' cells as one text, row after row, which is quicker than a list of them."""
        delimiter, first, last = self.delimiter, columns[0], columns[-1]
        n_after = len(self.header) - 1 - last
        is_stretch = last - first + 1 == len(columns) > n_after
        parts = []
        for _, text in self.body[start : start + self.block_starts().step]:
            cells, tail = pieces(text, delimiter)
            if tail is not None and is_stretch and len(cells) <= first:
                tail = tail.split(delimiter, first - len(cells))[-1].rsplit(delimiter, n_after)[0]
                parts.append(tail.replace(delimiter, SEPARATOR))
                continue
            if tail is not None and len(cells) <= last:
                cells += tail.split(delimiter, last + 1 - len(cells))
            parts.append(SEPARATOR.join([cells[i] for i in columns]))
        return SEPARATOR.join(parts)

    def columns_by_block(self, columns: Sequence[int]) -> Iterator[list[list[str]]]:
        starts, width = self.block_starts(), len(self.header)
        for start in starts if columns else ():
            lines = self.body[start : start + starts.step]
            text = self.delimiter.join([text for _, text in lines]) if width <= _NARROW else '"'
            if '"' not in text:  # cutting it all at once is quicker than picking cells line by line
                cells = text.split(self.delimiter)
                yield [list(map(str.strip, cells[i::width])) for i in columns]
            else:
                cells = self.block(start, columns).split(SEPARATOR)
                yield [list(map(str.strip, cells[i :: len(columns)])) for i in range(len(columns))]

    def text(self, columns: Sequence[int], *, shared: bool = True) -> list[list[str]]:
        """Give whole columns. If they are ``shared``, equal cells take their memory once."""
        whole: list[list[str]] = [[] for _ in columns]
        seen: dict[str, str] = {}
        for block in self.columns_by_block(columns):
            for column, cells in zip(whole, block, strict=True):
                column.extend(map(seen.setdefault, cells, cells) if shared else cells)
        return whole


def parse_grid(source: Source, *, ragged: bool = False) -> Grid:
    """Find the delimiter and the header. ``ragged`` allows rows that leave out their last cells."""
    return checked(unchecked_grid(source, ragged=ragged), ragged=ragged)


def unchecked_grid(source: Source, *, ragged: bool = False) -> Grid:
    """Give a grid whose lines may still be of any width."""
    where, workbook = source.where, source.tab is not None
    filled = [line for line in records(source.lines) if line[1][:1].isalnum() or not _BLANK.fullmatch(line[1])]
    comments = {number for number, text in filled if text[0] in ' "#s`' and is_comment(text)}
    data = [line for line in filled if line[0] not in comments] if comments else filled
    if not data:
        raise ValueError(f"{where} is empty: it has no table. Check that it is the right file.")
    spread = [text for _, text in _spread(data)]
    delimiter = "\t" if workbook else find_delimiter(where, [text for _, text in data[:30]], spread)
    rows = [split(text, delimiter) for text in spread]
    if delimiter == " ":
        filled = [(number, join(split(re.sub("^# +", "#", text), " "))) for number, text in filled]
        delimiter = "\t"
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    width = max(used(row) for row in rows if len(row) == usual)
    margin = min(next((i for i, cell in enumerate(row) if cell), width) for row in rows)

    start = _find_header(where, filled, delimiter, width, margin)
    header = split(filled[start][1], delimiter)
    header[0] = header[0].lstrip("# ")
    header = header[: used(header)] if len(header) < usual else header[: max(used(header), width)]
    body = [line for line in filled[start + 1 :] if line[0] not in comments or _is_row(line, delimiter, width)]
    if len(header) == width - 1 and (not ragged or all(_fills(line, delimiter, width, 1) for line in body[:3])):
        header.insert(0, "")  # R writes no header for its row names
    return Grid(where, delimiter, header, body, workbook or delimiter == ",", workbook, filled[start])


def checked(grid: Grid, *, ragged: bool = False) -> Grid:
    """Refuse a line of the wrong width, unless empty cells make the difference."""
    if not grid.body:
        raise ValueError(f"{grid.where} has a header but no rows. Check that it is the right file.")
    width, delimiter = len(grid.header), grid.delimiter
    for index, (number, text) in enumerate(grid.body):
        extra = (count(text, delimiter) if '"' in text else text.count(delimiter) + 1) - width
        if not extra:
            continue
        unclosed = text.count('"') % 2
        if extra > 0 and not unclosed and text.endswith(delimiter * extra):
            grid.body[index] = number, text[:-extra]
            continue
        cells = split(text, delimiter)
        if used(cells) > width or (extra < 0 and (unclosed or not ragged)):
            advice = (
                "It has a quotation mark that is never closed. Remove that."
                if unclosed
                else "Complete or remove the line. A value with the delimiter in it needs quotes."
            )
            raise ValueError(
                f"Line {number} of {grid.where} has {len(cells)} cells, and the header has {width}: {text[:50]!r}. "
                + advice
            )
        grid.body[index] = number, join((cells + [""] * width)[:width], delimiter)
    return grid


def records(lines: Sequence[str], *, any_width: bool = False) -> list[Line]:
    """Number the lines. Those that a quoted cell runs across are joined to its first, and left empty."""
    numbered, end = list(enumerate(lines, 1)), 0
    unpaired = [number - 1 for number, text in numbered if '"' in text and text.count('"') % 2]
    for first, last in pairwise(unpaired):
        if first >= end and _are_one_row(lines[first : last + 1], any_width=any_width):
            end = last + 1
            numbered[first:end] = [(first + 1, " ".join(lines[first:end])), *[(0, "")] * (last - first)]
    return numbered


def _are_one_row(lines: Sequence[str], *, any_width: bool) -> bool:
    """Whether the last line closes a quote that the first opens. Two whole rows, each with a stray one, stay apart.

    A table's rows are known to be whole by their width. Those of ``any_width``, as in GMT, are by their tabs.
    """
    opening, closing = _OPEN_QUOTE.search(lines[0]), _CLOSING_QUOTE.match(lines[-1])
    if not opening or not closing:
        return False
    if any_width:
        return not any("\t" in quoted for quoted in " ".join(lines).split('"')[1::2])
    if len(lines) > _MOST_LINES_IN_A_ROW:
        return False
    delimiter = opening[1] or closing[1]
    if delimiter and lines[0].count(delimiter) == lines[-1].count(delimiter):
        swallowed = opening[0][1:].count(delimiter) + closing[0][:-1].count(delimiter)
        return not swallowed >= lines[0].count(delimiter) > 0
    return True


def _spread(lines: Sequence[Line]) -> Sequence[Line]:
    """Pick lines from all over the file, fewer if they are long."""
    wanted = min(max(_SAMPLED_CHARACTERS // len(lines[len(lines) // 2][1]), 10), _SAMPLED_ROWS)
    return lines[:: max(len(lines) // wanted, 1)]


def is_comment(text: str) -> bool:
    return text.lstrip(' "').startswith(("#", "sep=", "```"))


def _fills(line: Line, delimiter: str, width: int, gaps: int = 0) -> bool:
    cells = split(line[1], delimiter)
    return len(cells) >= width and width - gaps <= sum(map(bool, cells)) <= width


def _is_row(line: Line, delimiter: str, width: int) -> bool:
    """Whether a line below the header is a row whose name starts with #, and no comment."""
    cells = split(line[1], delimiter)
    return _fills(line, delimiter, width) or (len(cells) >= width and any(map(is_number, cells)))


def _find_header(where: str, lines: Sequence[Line], delimiter: str, width: int, margin: int) -> int:
    """Skip titles and comments: the header is the first line that all but fills the table's width."""
    for index, line in enumerate(lines):
        cells = split(line[1], delimiter)
        following = lines[index + 1 : index + 30]
        if is_comment(line[1]):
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
    raise ValueError(f"{where} has no header line that names its {width} columns. Add one.")


def _is_data(lines: Sequence[Line], delimiter: str) -> bool:
    """Whether the first line is like those below it: it holds a number, or repeats a label of its column."""
    first, others = split(lines[0][1], delimiter), (split(text, delimiter) for _, text in lines[1:])
    if is_comment(lines[0][1]) or not first[0]:
        return False
    repeats = (cell and cell == other for row in others for cell, other in zip(first, row, strict=False))
    return any(map(is_number, first[1:])) or any(repeats)
