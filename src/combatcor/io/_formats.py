"""What GCT, GEO and Perseus put around a table."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from .._messages import listing, option, warn
from ._cells import join, split, used
from ._grid import Grid, checked, parse_grid
from ._options import NAMED
from ._text import Source

_PERSEUS_ROW = re.compile(r'"?#!\{(.*?)\}')


@dataclass(frozen=True)
class Contents:
    """A file's table, and what its format says about it."""

    grid: Grid
    #: The columns of values, if the format declares them. They are samples.
    samples: Sequence[int] | None = None
    name_column: int | None = None
    #: Text about the samples, by their names in the header.
    described: pd.DataFrame | None = None


def unwrap(source: Source) -> Contents:
    where, lines = source.where, source.lines
    first = lines[0] if lines else ""
    if first.startswith("%%MatrixMarket"):
        raise ValueError(
            f"{where} is a Matrix Market file. If it is 10x's, pass its folder. "
            "If not, read it with `anndata.io.read_mtx`, name its rows and columns, and save it as h5ad."
        )
    if re.match(r"#1\.[23]\s*$", first):
        return _gct(source)
    if marks := [i for i, line in enumerate(lines) if line.startswith("!series_matrix_table_")]:
        return _series_matrix(source, marks)
    if notes := [i for i, line in enumerate(lines[:200]) if _PERSEUS_ROW.match(line)]:
        return _perseus(source, notes)
    return Contents(parse_grid(source))


def _gct(source: Source) -> Contents:
    """GCT has tabs and no quoting. Its second line counts the genes, the samples and the annotations of each."""
    lines = [(number, text) for number, text in enumerate(source.lines, 1) if text.strip()]
    sizes = [int(size) for size in re.findall(r"\d+", lines[1][1])] if len(lines) > 2 else []
    if len(sizes) not in (2, 4):
        raise ValueError(f"{source.where} starts as a GCT file, but lacks the line of sizes or the header. Add it.")
    n_genes, n_samples, n_columns, n_rows = [*sizes, 1, 0][:4]
    header = _gct_cells(lines[2][1])
    header = header[: used(header)]
    body = [(number, join(_gct_cells(text)) if '"' in text else text) for number, text in lines[3:]]
    for what, declared, actual in (
        ("genes", n_genes, len(body) - n_rows),
        ("samples", n_samples, len(header) - 1 - n_columns),
    ):
        if declared != actual:
            raise ValueError(
                f"{source.where} has {max(actual, 0):,} {what}, not the {declared:,} {what} that its second line "
                "declares. Copy it again, or correct that line if you changed the table."
            )
    grid = checked(Grid(source.where, "\t", header, body[n_rows:], points=True, workbook=source.tab is not None))
    rows = checked(replace(grid, body=body[:n_rows]), ragged=True).rows() if n_rows else ()
    first = 1 + n_columns
    notes = [(row[0], ["" if cell in ("-666", "-666.0") else cell for cell in row[first:]]) for row in rows]
    return Contents(grid, range(first, len(header)), 0, described_by(notes, header[first:]))


def _gct_cells(text: str) -> list[str]:
    """Split at every tab. Quotes around a whole cell are R's or a spreadsheet's; any other is part of the text."""
    cells = map(str.strip, text.split("\t"))
    return [cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == '"' == cell[-1] else cell for cell in cells]


def _perseus(source: Source, notes: Sequence[int]) -> Contents:
    """Below the header, ``#!{Type}`` marks the main columns with E, and ``#!{C:name}`` or ``#!{N:name}`` annotates."""
    grid = parse_grid(replace(source, lines=["" if i in notes else line for i, line in enumerate(source.lines)]))
    rows = {}
    for text in (source.lines[i] for i in notes):
        first, *cells = split(text, grid.delimiter)
        tag, _, first = first[3:].partition("}")
        rows[tag] = [first, *cells, *[""] * len(grid.header)][: len(grid.header)]
    main = [i for i, kind in enumerate(rows.get("Type", ())) if kind == "E"]
    columns = main or range(len(grid.header))
    described = [(tag[2:], [cells[i] for i in columns]) for tag, cells in rows.items() if tag[:2] in ("C:", "N:")]
    return Contents(grid, main or None, None, described_by(described, [grid.header[i] for i in columns]))


def described_by(rows: Sequence[tuple[str, list[str]]], samples: Sequence[str]) -> pd.DataFrame:
    names = distinct([name for name, _ in rows])
    return pd.DataFrame({name: cells for name, (_, cells) in zip(names, rows, strict=True)}, samples, dtype=object)


def distinct(names: Sequence[str]) -> list[str]:
    """Number the names that are used more than once."""
    total, seen = Counter(names), Counter[str]()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if total[name] == 1 else f"{name}_{seen[name]}")
    return numbered


def _series_matrix(source: Source, marks: Sequence[int]) -> Contents:
    if len(marks) == 1:
        raise ValueError(f"{source.where} lacks the end of its series matrix, so it is cut short. Download it again.")
    if marks[1] - marks[0] < 3:
        raise ValueError(
            f"{source.where} has no values: GEO keeps those of sequencing studies in the supplementary files. "
            f"Download the table from there, and pass this file as {option('samples')}."
        )
    grid = parse_grid(replace(source, lines=[""] * (marks[0] + 1) + source.lines[marks[0] + 1 : marks[1]]))
    return Contents(replace(grid, points=True), range(1, len(grid.header)), 0, geo_samples(source, "title"))


def geo_samples(source: Source, fields: str) -> pd.DataFrame | None:
    """Give these fields and the ``key: value`` characteristics, by accession, with a column for each use of a key."""
    rows = [split(line, "\t") for line in source.lines if line.startswith(("!Sample_", '"!Sample_'))]
    accessions = next((row[1:] for row in rows if row[0] == "!Sample_geo_accession"), None)
    if accessions is None:
        return None
    kept = "characteristics|source_name|label" if any(row[0].endswith("_ch2") for row in rows) else "characteristics"
    uses: dict[str, dict[tuple[str, int], dict[str, str]]] = defaultdict(dict)  # key → channel and turn → sample
    turns: Counter[tuple[str, str, str]] = Counter()
    for name, *cells in rows:
        if field := re.fullmatch(rf"!Sample_({fields}|{kept})(_ch\d)?", name):
            for accession, cell in zip(accessions, cells, strict=False):
                key, value = cell.split(":", 1) if field[1] == "characteristics" and ":" in cell else (field[1], cell)
                if cell:
                    key, channel = key.strip(), field[2] or ""
                    turns[key, channel, accession] += 1
                    uses[key].setdefault((channel, turns[key, channel, accession]), {})[accession] = value.strip()
    columns: list[tuple[str, dict[str, str]]] = []
    for key, by_use in uses.items():
        first, *others = by_use.values()
        if all(other == first for other in others):
            columns.append((key, first))
        else:
            several = len({channel for channel, _ in by_use}) > 1
            columns.extend((key + channel * several, values) for (channel, _), values in by_use.items())
    frame = described_by([(name, [values.get(a, "") for a in accessions]) for name, values in columns], accessions)
    if apart := [name for name in frame.columns if name not in uses]:
        warn(
            f"{source.where} gives some keys for two channels, or twice for a sample. Each use is a column: "
            f"{listing(apart, NAMED)}. With two channels the values are ratios; see the series for which is on top."
        )
    return frame
