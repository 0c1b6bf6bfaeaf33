"""The rows of a file of gene sets. Unlike a table's, they may be of any length."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from .._core.progress import counted
from .._limits import check_memory
from .._messages import option
from ._cells import split, used
from ._grid import is_comment, records
from ._numbers import MISSING
from ._set_tables import heads_sets
from ._text import BYTES_PER_NAME, Source, read_text
from ._vocabulary import is_row_numbers, is_spreadsheet_error
from ._workbook import TabChoice, is_workbook, read_tab

#: What one gene of one set takes at the peak, which is when the lists become a matrix.
_BYTES_PER_MEMBER = 70
TOP_LINES, GLANCED = 10, 200
FORMS = (
    "A GMT file has a line per set: its name, a description and its genes, with tabs between them. A table has a row "
    "per set and gene, under the headers 'source' and 'target'."
)
_SPLIT = "Keep only the sets that you need, or split the file."

Rows = list[list[str]]


def read_rows(path: Path) -> Rows:
    return _without_row_numbers(_rows(_source(path)))


def _source(path: Path) -> Source:
    if is_workbook(path):
        return read_tab(path, TabChoice(None, None), None)
    try:
        return read_text(path, None)
    except ValueError as error:  # that option is for the study's own files
        raise ValueError(str(error).removesuffix(f" Or name its {option('encoding')}.")) from None


def _rows(source: Source) -> Rows:
    """Cut the lines into cells, up to the last that is filled. Leave out titles, comments and empty rows."""
    where = source.where
    lines = [(number, line) for number, line in records(source.lines, any_width=True) if line.strip(' \t,;|"')]
    if lines and lines[0][1].lstrip()[0] in "{[<" and "\t" not in lines[0][1]:
        raise ValueError(f"{where} seems to be JSON or XML. Download the sets as a GMT file.")
    delimiter = _delimiter([line for _, line in lines[:GLANCED]], where)
    n_bytes = _BYTES_PER_MEMBER * sum(line.count(delimiter) for _, line in lines) + BYTES_PER_NAME * len(lines)
    check_memory(n_bytes, f"The gene sets of {where}", _SPLIT)

    rows: Rows = []
    names: dict[str, str] = {}  # one string for each gene, however many sets hold it
    next_check = 0
    for number, line in counted(lines):
        # GMT knows no quoting, and its descriptions have stray quotation marks.
        cells = [cell.strip(' "') for cell in line.split("\t")] if delimiter == "\t" else split(line, delimiter)
        is_alone, cells = len(cells) == 1, cells[: used(cells)]
        if is_comment(line) and not (rows and cells[0].strip("#") and is_filler(cells[0])):  # #N/A is no comment
            if not rows and heads_sets(header := [cells[0].lstrip("# "), *cells[1:]]):
                rows.append(header)
        elif rows and is_alone and not _could_end_a_column(cells[0], rows):
            raise ValueError(f"Line {number:,} of {where} is no gene set: {line[:40]!r}. {FORMS}")
        elif rows or len(cells) > 1:
            rows.append([names.setdefault(cell, cell) for cell in cells])
        if len(names) > next_check:  # is there room for twice as many?
            check_memory(BYTES_PER_NAME // 2 * len(names), f"More names of genes from {where}", _SPLIT)
            next_check = 2 * len(names)
    return rows


def _without_row_numbers(rows: Rows) -> Rows:
    """Drop margins, and a column that counts the rows. Above it R writes no cell, and pandas an empty one."""
    while rows and not rows[0][0] and all(len(row) > 1 and re.fullmatch(r"\d*", row[0]) for row in rows):
        rows = [row[1:] for row in rows]
    if len(rows) < 2 or rows[0][0].isdecimal():
        return rows
    header, *body = rows
    width, numbers = max(map(len, body)), [row[0] for row in body]
    if width == len(body[0]) == len(header) + 1:
        header = ["", *header]
    if width <= len(header) and len(set(numbers)) == len(body) and is_row_numbers(header[0], numbers):
        return [row[1:] for row in (header, *body) if row[1:]]
    return rows


def _could_end_a_column(cell: str, above: Rows) -> bool:
    """Whether a line of one cell is a gene of a GMX file's first set, when that is the longest."""
    return len(above) > 2 and re.search(r"[\s,;]", cell) is None


def _delimiter(lines: Sequence[str], where: str) -> str:
    """Take the one that the most lines have; and of equals the first in a line, since the other is inside a cell."""
    lines = [line for line in lines if not is_comment(line)]
    if not lines or any("\t" in line for line in lines):
        return "\t"
    unquoted = [re.sub('".*?"', "", line) for line in lines]
    n_lines = Counter(delimiter for line in unquoted for delimiter in ";,|" if delimiter in line)
    firsts = Counter(first[0] for line in unquoted if (first := re.search("[;|]|,(?! )", line)))
    if n_lines.total() < len(lines) / 2 and any(heads_sets(split(line, " ")) for line in lines[:TOP_LINES]):
        return " "
    if not n_lines:
        raise ValueError(f"{where} has no columns, and so no names of sets beside their genes. {FORMS}")
    return max(n_lines, key=lambda delimiter: (n_lines[delimiter], firsts[delimiter]))


def is_filler(cell: str) -> bool:
    """Whether a cell only fills up a short column. Flies have the genes na and nan."""
    return cell == "-" or is_spreadsheet_error(cell) or (cell in MISSING and cell not in ("na", "nan"))
