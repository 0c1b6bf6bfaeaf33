"""A file of gene sets: a line per set (GMT), a column per set (GMX), or a table with a header."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain, zip_longest
from math import sqrt
from pathlib import Path
from string import digits

import pandas as pd

from .._core.progress import counted
from .._limits import check_memory
from .._messages import listing, option, warn
from ._cells import count, split, used
from ._formats import distinct
from ._grid import is_comment, records
from ._numbers import MISSING
from ._set_tables import Entry, entries_of_table, heads_sets, without_weights
from ._text import BYTES_PER_NAME, Source, read_text
from ._workbook import TabChoice, is_workbook, read_tab

#: What one gene of one set takes at the peak, which is when the lists become a matrix.
_BYTES_PER_MEMBER = 70
_TOP_LINES, _GLANCED = 10, 200
_FORMS = (
    "A GMT file has a line per set: its name, a description and its genes, with tabs between them. A table has a row "
    "per set and gene, under the headers 'source' and 'target'."
)
#: What makes the look of a name: a small letter, a capital, a long word, a serial number, and signs that genes lack.
_FEATURES = tuple(map(re.compile, ("[a-z]", "[A-Z]", "[a-z]{7}|[A-Z]{8}", r"\D\d{4}", r"\s", "[_:]")))
_SET_ID = re.compile(r"GO:\d+|path:\w+|R-[A-Z]{3}-\d+")
_SPLIT = "Keep only the sets that you need, or split the file."

Rows = list[list[str]]


def read_set_file(path: Path) -> list[Entry]:
    """Tell the layout from the cells. The file's suffix counts only where they leave it open."""
    rows = _rows(_source(path))
    if not rows:
        return []
    if (header := next((i for i, row in enumerate(rows[:_TOP_LINES]) if heads_sets(row)), None)) is not None:
        return entries_of_table(_table(rows[header], rows[header + 1 :], path), str(path))
    if pairs := _as_pairs(rows, path):
        return entries_of_table(pd.DataFrame(pairs, columns=["source", "target"]), str(path))
    top = rows[0]
    if _is_by_columns(rows, path):
        rows = [_without_fillers(column) for column in _transposed(rows) if any(column)]
        is_table = any(map(_repeats, rows))
    else:
        is_table = _repeats([row[0] for row in set(map(tuple, rows))])
    if is_table:
        raise ValueError(
            f"{path} seems to have a row per set and gene, but no header says which columns those are: it starts with "
            f"{listing(top)}. Call them 'source', for the set, and 'target', for the gene."
        )
    if unnamed := [row for row in rows if not row[0]]:
        raise ValueError(f"In {path}, the set with {listing(filter(None, unnamed[0]), 3)} has no name. {_FORMS}")
    rows = without_weights(rows, str(path))
    if _has_descriptions(rows):
        return [Entry(row[0], "".join(row[1:2]), row[2:]) for row in rows]
    warn(f"The sets of {path} have no descriptions: took {listing((row[1] for row in rows if row[1:]), 3)} as genes.")
    return [Entry(row[0], "", row[1:]) for row in rows]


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
    delimiter = _delimiter([line for _, line in lines[:_GLANCED]], where)
    n_bytes = _BYTES_PER_MEMBER * sum(line.count(delimiter) for _, line in lines) + BYTES_PER_NAME * len(lines)
    check_memory(n_bytes, f"The gene sets of {where}", _SPLIT)

    rows: Rows = []
    names: dict[str, str] = {}  # one string for each gene, however many sets hold it
    next_check = 0
    for number, line in counted(lines):
        # GMT knows no quoting, and its descriptions have stray quotation marks.
        cells = [cell.strip(' "') for cell in line.split("\t")] if delimiter == "\t" else split(line, delimiter)
        is_alone, cells = len(cells) == 1, cells[: used(cells)]
        if is_comment(line):
            if not rows and heads_sets(header := [cells[0].lstrip("# "), *cells[1:]]):
                rows.append(header)
        elif rows and is_alone and not _could_end_a_column(cells[0], rows):
            raise ValueError(f"Line {number:,} of {where} is no gene set: {line[:40]!r}. {_FORMS}")
        elif rows or len(cells) > 1:
            rows.append([names.setdefault(cell, cell) for cell in cells])
        if len(names) > next_check:  # is there room for twice as many?
            check_memory(BYTES_PER_NAME // 2 * len(names), f"More names of genes from {where}", _SPLIT)
            next_check = 2 * len(names)
    while rows and not rows[0][0] and all(len(row) > 1 and re.fullmatch(r"\d*", row[0]) for row in rows):
        rows = [row[1:] for row in rows]  # a margin, or the row numbers of pandas
    return rows


def _could_end_a_column(cell: str, above: Rows) -> bool:
    """Whether a line of one cell is a gene of a GMX file's first set, when that is the longest."""
    return len(above) > 2 and re.search(r"[\s,;]", cell) is None


def _delimiter(lines: Sequence[str], where: str) -> str:
    """Take the one that the most lines have; and of equals the first in a line, since the other is inside a cell."""
    lines = [line for line in lines if not is_comment(line)]
    if not lines or any("\t" in line for line in lines):
        return "\t"
    n_lines = Counter(delimiter for line in lines for delimiter in ";,|" if count(line, delimiter) > 1)
    firsts = Counter(first[0] for line in lines if (first := re.search("[;|]|,(?! )", re.sub('".*?"', "", line))))
    if n_lines.total() < len(lines) / 2 and any(heads_sets(split(line, " ")) for line in lines[:_TOP_LINES]):
        return " "
    if not n_lines:
        raise ValueError(f"{where} has no columns, and so no names of sets beside their genes. {_FORMS}")
    return max(n_lines, key=lambda delimiter: (n_lines[delimiter], firsts[delimiter]))


def _table(header: list[str], body: Rows, path: Path) -> pd.DataFrame:
    """Give the rows under their header. Those that run past it go on with the cells of its last column."""
    if all(len(row) == len(header) + 1 for row in body) and len({row[0] for row in body}) == len(body):  # R's row names
        body = [row[1:] for row in body]
    last = len(header) - 1
    cells = ([*row[:last], *[""] * (last - len(row)), "\t".join(row[last:])] for row in body)
    table = pd.DataFrame(cells, columns=distinct(header), dtype=object)
    if not heads_sets(header, genes_last=True) and any(len(row) > len(header) for row in body):
        raise ValueError(f"{path} has rows with more cells than its header. A name with the delimiter needs quotes.")
    return table


def _as_pairs(rows: Rows, path: Path) -> Rows | None:
    """Give two columns with no header that we know as sets and genes; or None, if they are something else."""
    if any(len(row) != 2 or not row[0] for row in rows) or ".gmx" in path.name.lower():
        return None
    if sum(bool(_SET_ID.match(row[1])) for row in rows) > len(rows) / 2:  # each gene, and its sets
        return [[name, gene] for gene, names in rows for name in _SET_ID.findall(names)]
    if len({row[0] for row in rows}) < len(rows) or any(re.search("[,;]", row[1]) for row in rows):
        return rows
    is_swapped = _repeats([row[1] for row in rows]) and rows[0][1] not in MISSING
    return [row[::-1] for row in rows] if is_swapped else None


def _repeats(names: Sequence[str]) -> bool:
    """Whether names come again and again, as in a table's column, and unlike a file's sets or a set's genes."""
    return len(set(names)) < len(names) / 2


def _transposed(rows: Rows) -> Rows:
    columns = map(list, zip_longest(*rows, fillvalue=""))
    return [column[: used(column)] for column in columns]


def _without_fillers(column: list[str]) -> list[str]:
    """Drop the gaps among a column's genes. R fills short columns with NA."""
    return column[:2] + [gene for gene in column[2:] if gene not in ("", "NA")]


def _is_by_columns(rows: Rows, path: Path) -> bool:
    if any(len(row) > len(rows[0]) for row in rows):
        return False
    corner = [row[:_GLANCED] for row in rows[:_GLANCED]]
    suffixes = path.name.lower().split(".")
    votes = (
        2 * (_signs_of_sets(_transposed(corner)) - _signs_of_sets(corner)) + ("gmx" in suffixes) - ("gmt" in suffixes)
    )
    if not votes and min(len(rows), len(rows[0])) > 2:
        raise ValueError(
            f"Either the rows or the columns of {path} could be the sets. Save it as text, under a name that ends in "
            ".gmt for a row per set, or in .gmx for a column per set."
        )
    return votes > 0 if votes else len(rows) > len(rows[0])


def _signs_of_sets(lines: Rows) -> int:
    """Count what says that these are sets: names and descriptions that are unlike the genes, and no gaps."""
    shapes = {_shape(gene) for gene in set(chain.from_iterable(line[2:] for line in lines)) if gene}
    starts = ([line[i] for line in lines if any(line[i : i + 1])] for i in range(2))
    has_no_gaps = all(all(line[:1] + line[2:]) for line in lines)
    return has_no_gaps + sum(_are_unlike(cells, shapes) for cells in starts if shapes)


def _shape(name: str) -> tuple[bool, ...]:
    """Give the look of a name: Mx1 and H2-Ab1 have one, and MX1, HALLMARK_HYPOXIA, M5891 and 4599 each another."""
    return tuple(feature.search(name) is not None for feature in _FEATURES)


def _are_unlike(cells: Sequence[str], shapes: set[tuple[bool, ...]]) -> bool:
    return not cells or sum(cell in MISSING or _shape(cell) not in shapes for cell in cells) > len(cells) / 2


def _has_descriptions(rows: Rows) -> bool:
    """Take the second cells for descriptions, unless they look like the genes, and recur in other sets as genes do."""
    rows = [row for row in rows if len(row) > 2]
    seconds, thirds = ([row[i] for row in rows] for i in (1, 2))
    if any(cell in MISSING or "://" in cell or _SET_ID.match(cell) for cell in seconds):
        return True
    genes = set(chain.from_iterable(row[2:] for row in rows[:_GLANCED]))
    n_stems = [len({cell.rstrip(digits) for cell in cells}) for cells in (seconds, thirds)]
    if _are_unlike(seconds, set(map(_shape, genes))) or n_stems[0] == 1 < n_stems[1]:  # as WP4 and WP15 are
        return True
    if sum(row[1].casefold() in row[0].casefold() or row[1] == str(len(row) - 2) for row in rows) > len(rows) / 2:
        return True  # they repeat the names, or give the sizes
    n_sets = Counter(chain.from_iterable(row[2:] for row in rows))
    n_seconds, n_thirds = sum(cell in n_sets for cell in seconds), sum(n_sets[cell] > 1 for cell in thirds)
    return n_thirds - n_seconds > 3 * sqrt(n_thirds + n_seconds)
