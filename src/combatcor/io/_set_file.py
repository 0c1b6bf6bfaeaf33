"""A file of gene sets: a line per set (GMT), a column per set (GMX), or a table with a header."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain, zip_longest
from math import sqrt
from pathlib import Path
from string import digits

import pandas as pd

from .._messages import listing, warn
from ._cells import used
from ._formats import distinct
from ._numbers import MISSING
from ._set_rows import FORMS, GLANCED, TOP_LINES, Rows, is_filler, read_rows
from ._set_tables import Entry, entries_of_table, heads_sets, listed, without_weights
from ._vocabulary import is_row_numbers

#: What makes the look of a name: a small letter, a capital, a long word, a serial number, and signs that genes lack.
_FEATURES = tuple(map(re.compile, ("[a-z]", "[A-Z]", "[a-z]{7}|[A-Z]{8}", r"\D\d{4}", r"\s", "[_:]")))
_SET_ID = re.compile(r"GO:\d+|path:\w+|R-[A-Z]{3}-\d+")


def read_set_file(path: Path) -> list[Entry]:
    """Tell the layout from the cells. The file's suffix counts only where they leave it open."""
    rows = read_rows(path)
    if not rows:
        return []
    if (header := next((i for i, row in enumerate(rows[:TOP_LINES]) if heads_sets(row)), None)) is not None:
        return entries_of_table(_table(rows[header], rows[header + 1 :], path), str(path))
    if pairs := _as_pairs(rows, path):
        return entries_of_table(pd.DataFrame(pairs, columns=["source", "target"]), str(path))
    top = rows[0]
    if _is_by_columns(rows, path):
        rows = [_without_fillers(column) for column in _transposed(rows) if any(column)]
        is_table = any(map(_repeats, rows))
    else:
        is_table = _are_rows_of_a_table(rows)
    if is_table:
        raise ValueError(
            f"{path} seems to have a row per set and gene, but no header says which columns those are: it starts with "
            f"{listing(top)}. Call them 'source', for the set, and 'target', for the gene."
        )
    if unnamed := [row for row in rows if not row[0]]:
        raise ValueError(f"In {path}, the set with {listing(filter(None, unnamed[0]), 3)} has no name. {FORMS}")
    rows = without_weights(rows, str(path))
    if max(map(len, rows)) == 3:  # each set has its genes in one cell
        rows = [row[:2] + listed("".join(row[2:])) for row in rows]
    if _has_descriptions(rows):
        return [Entry(row[0], "".join(row[1:2]), row[2:]) for row in rows]
    warn(f"The sets of {path} have no descriptions: took {listing((row[1] for row in rows if row[1:]), 3)} as genes.")
    return [Entry(row[0], "", row[1:]) for row in rows]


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
    rows = rows if rows[0][0] else rows[1:]  # the header of a named vector, or of a Series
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


def _are_rows_of_a_table(rows: Rows) -> bool:
    """Whether the sets' names repeat; or those of either column do, in pairs after row numbers."""
    if max(map(len, rows)) == 3 and is_row_numbers("", [row[0] for row in rows]):
        pairs = [row[1:] for row in rows if len(row) == 3 and row[1] not in MISSING and len(listed(row[2])) == 1]
        if any(map(_repeats, _transposed(pairs))):
            return True
    return _repeats([row[0] for row in set(map(tuple, rows))])


def _transposed(rows: Rows) -> Rows:
    columns = map(list, zip_longest(*rows, fillvalue=""))
    return [column[: used(column)] for column in columns]


def _without_fillers(column: list[str]) -> list[str]:
    return column[:2] + [gene for gene in column[2:] if not is_filler(gene)]


def _is_by_columns(rows: Rows, path: Path) -> bool:
    suffixes = path.name.lower().split(".")
    if (width := max(map(len, rows))) > len(rows[0]):
        if len(rows[1]) == width and "gmt" not in suffixes and _signs_of_columns(rows[1:]) > 0:
            raise ValueError(
                f"{path} seems to have a column per set, but its first row, with {listing(filter(None, rows[0]), 3)}, "
                "does not name them all. Keep one row of names. If it has a line per set, end its name in .gmt."
            )
        return False
    votes = 2 * _signs_of_columns(rows) + ("gmx" in suffixes) - ("gmt" in suffixes)
    if not votes and min(len(rows), len(rows[0])) > 2:
        raise ValueError(
            f"Either the rows or the columns of {path} could be the sets. Save it as text, under a name that ends in "
            ".gmt for a row per set, or in .gmx for a column per set."
        )
    return votes > 0 if votes else len(rows) > len(rows[0])


def _signs_of_columns(rows: Rows) -> int:
    """Count how much more says that the columns are the sets than that the rows are."""
    corner = [["" if is_filler(cell) else cell for cell in row[:GLANCED]] for row in rows[:GLANCED]]
    corner = [row[: used(row)] for row in corner]
    return _signs_of_sets(_transposed(corner)) - _signs_of_sets(corner)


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
    genes = set(chain.from_iterable(row[2:] for row in rows[:GLANCED]))
    n_stems = [len({cell.rstrip(digits) for cell in cells}) for cells in (seconds, thirds)]
    if _are_unlike(seconds, set(map(_shape, genes))) or n_stems[0] == 1 < n_stems[1]:  # as WP4 and WP15 are
        return True
    if sum(row[1].casefold() in row[0].casefold() or row[1] == str(len(row) - 2) for row in rows) > len(rows) / 2:
        return True  # they repeat the names, or give the sizes
    n_sets = Counter(chain.from_iterable(row[2:] for row in rows))
    n_seconds, n_thirds = sum(cell in n_sets for cell in seconds), sum(n_sets[cell] > 1 for cell in thirds)
    return n_thirds - n_seconds > 3 * sqrt(n_thirds + n_seconds)
