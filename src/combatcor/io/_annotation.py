"""Adding symbols and other columns to ``var``, from a GTF or GFF3 file or from a table of ids."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._design.gene_ids import SYMBOLS, read_symbols, without_versions
from .._messages import listing, logger, warn
from ._cells import count, join, split
from ._gff import IDS, is_gff, read_gff
from ._grid import parse_grid
from ._text import Source, read_text
from ._workbook import TabChoice, is_workbook, read_tab

SYMBOL = "symbol"
#: Beyond the usual names in ``var``: those of the tables of HGNC, MGI and NCBI.
_MORE_SYMBOLS = re.compile(r"(approved|official|marker)[ _.]?(gene[ _.]?)?symbol", re.IGNORECASE)
_NO_VALUE = ["", "-", "NA", "N/A", "#N/A", "<NA>", "nan", "NaN", "None", "NULL", "null"]
_OF_ORTHOLOGUE = re.compile(r"(.+ gene) stable ID( version)?")
_HEADER_WITHIN, _MOST_CLASSES = 30, 100
_OTHER_ID = re.compile(r"ENS[A-Z]*\d+(\.\d+)?|\d+")


def annotate(adata: AnnData, path: Path, encoding: str | None) -> None:
    names = adata.var_names if adata.raw is None else adata.var_names.append(adata.raw.var_names)
    names = pd.Index(names.unique(), dtype=object)
    if not is_workbook(path) and is_gff(path, encoding):
        table = read_gff(path, encoding)
        key = _key_column(table, [*IDS, SYMBOL], names, path)
        columns = table.drop(columns=IDS)
    else:
        table = _read_table(path, encoding, names)
        key = _key_column(table, list(table.columns), names, path)
        columns = _with_symbols_first(table, key, path)
    genes = _one_row_each(columns, table[key].to_numpy(dtype=object), names, path)
    _count_matches(genes.reindex(adata.var_names), path)
    for var in [adata.var] if adata.raw is None else [adata.var, adata.raw.var]:
        _fill(var, genes.reindex(var.index).fillna(""))


def _read_table(path: Path, encoding: str | None, names: pd.Index) -> pd.DataFrame:
    source = read_tab(path, TabChoice("annotation", None), None) if is_workbook(path) else read_text(path, encoding)
    grid = parse_grid(_with_header_in_view(source), ragged=True)
    header, cells = grid.header, grid.text(range(len(grid.header)))
    if any(map(_OTHER_ID.fullmatch, header)) or _locate(np.array(header, dtype=object), names).max() >= 0:
        header, cells = [""] * len(header), [[first, *column] for first, column in zip(header, cells, strict=True)]
        if len(cells) > 2 and cells[2][0] == "Gene Expression":  # the features.tsv of 10x
            header[:3] = "id", SYMBOL, "feature_types"
    titles = [name if name and name not in header[:i] else f"column {i + 1}" for i, name in enumerate(header)]
    table = pd.DataFrame(dict(zip(titles, cells, strict=True)), dtype=object)
    table = table.mask(table.isin(_NO_VALUE), "")
    numbered = [name for name, column in table.items() if _are_row_numbers(column)]
    return table.loc[:, (table != "").any() & ~table.columns.isin(numbered)]


def _with_header_in_view(source: Source) -> Source:
    """Start at a line that names the symbols. It may be marked as a comment, or lack a cell for R's row names."""
    for number, line in enumerate(source.lines[:_HEADER_WITHIN]):
        for delimiter in (delimiter for delimiter in "\t,;" if count(line, delimiter) > 1):
            header = split(line.lstrip("# "), delimiter)
            below = {count(row, delimiter) for row in source.lines[number + 1 : number + 6] if row.strip()}
            if any(map(_names_symbols, header)) and below in ({len(header)}, {len(header) + 1}):
                top = join(["row"] * (below.pop() - len(header)) + header, delimiter)
                return replace(source, lines=[""] * number + [top, *source.lines[number + 1 :]])
    return source


def _names_symbols(header: str) -> bool:
    return bool(SYMBOLS.fullmatch(header) or _MORE_SYMBOLS.fullmatch(header))


def _are_row_numbers(column: pd.Series) -> bool:
    """R and pandas write them, and they would pass for Entrez ids."""
    return column.iloc[0] in ("0", "1") and column.tolist() == [
        str(int(column.iloc[0]) + i) for i in range(len(column))
    ]


def _locate(ids: Array, names: pd.Index) -> Array:
    """Give the first of ``ids`` that each name has: as it is, or else without versions. -1 stands for none."""
    positions = np.full(len(names), -1)
    for ours, theirs in ((names, ids), (without_versions(names.to_numpy()), without_versions(ids))):
        firsts = pd.Series(np.arange(len(ids)), pd.Index(theirs, dtype=object))
        firsts = firsts[~firsts.index.duplicated() & (theirs != "")]
        found = np.append(firsts.to_numpy(), -1)[firsts.index.get_indexer(pd.Index(ours, dtype=object))]
        positions = np.where(positions < 0, found, positions)
    return positions


def _key_column(table: pd.DataFrame, candidates: Sequence[str], names: pd.Index, path: Path) -> str:
    """Name the column that has the most of the genes' names."""
    matches = {name: int(np.sum(_locate(table[name].to_numpy(dtype=object), names) >= 0)) for name in candidates}
    key = max(matches, key=matches.__getitem__)
    if not matches[key]:
        examples = [cell for cell in table[candidates].iloc[0] if cell]
        raise ValueError(
            f"None of the genes is in {path}. They have names such as {listing(names[:2])}, and the file has "
            f"{listing(examples, 4)}. Take the annotation of this species that the reads were counted with. If the "
            "rows are transcripts, give a table of those."
        )
    return key


def _with_symbols_first(table: pd.DataFrame, key: str, path: Path) -> pd.DataFrame:
    """Take the column that is named so, or else the only other one; either must look as symbols do."""
    prefix = _OF_ORTHOLOGUE.fullmatch(key)  # BioMart's "Mouse gene stable ID" goes with its "Mouse gene name"
    usual = [name for name in table if (name == f"{prefix[1]} name" if prefix else _names_symbols(name))]
    others = [name for name in table if name != key and not _holds_ids(table[name])]
    # Beside a column of symbols, Bioconductor's GENENAME is a description.
    candidates = sorted(usual, key=lambda name: SYMBOL not in name.casefold()) or others * (len(others) == 1)
    symbols = next((name for name in candidates if name.casefold() == SYMBOL or _holds_symbols(table[name])), None)
    if symbols is None:
        raise ValueError(
            f"{path} does not say which of its columns has the symbols: {listing(table.columns, 12)}. "
            f"Give that one the header {SYMBOL!r}, or add it."
        )
    return pd.concat(
        [table[symbols].rename(SYMBOL), table.drop(columns=[key, symbols, SYMBOL], errors="ignore")], axis=1
    )


def _holds_symbols(column: pd.Series) -> bool:
    """Descriptions have spaces, and classes, such as protein_coding, are few."""
    cells = column[column != ""]
    return bool(cells.str.contains(" ").mean() < 0.5 and cells.nunique() > min(len(cells) / 2, _MOST_CLASSES))


def _holds_ids(column: pd.Series) -> bool:
    return all(map(_OTHER_ID.fullmatch, column[column != ""]))


def _one_row_each(columns: pd.DataFrame, ids: Array, names: pd.Index, path: Path) -> pd.DataFrame:
    """Give the rows of the names that have one. Of several, as BioMart gives, take the first symbol in the alphabet."""
    rows = columns.set_axis(range(columns.shape[1]), axis=1).assign(id=ids, blank=columns[SYMBOL] == "")
    order = rows.sort_values(["blank", *range(columns.shape[1]), "id"]).index.to_numpy()
    positions = _locate(ids[order], names)
    found = order[positions[positions >= 0]]
    n_symbols = rows[~rows["blank"]].groupby("id")[0].nunique()
    if len(several := n_symbols.index[n_symbols > 1].intersection(pd.Index(ids[found]))):
        warn(f"{path} has several symbols for {listing(several, 3)}. Each got the first in the alphabet.")
    return columns.iloc[found].set_axis(names[positions >= 0])


def _count_matches(genes: pd.DataFrame, path: Path) -> None:
    unmatched, n_blank = genes.index[genes[SYMBOL].isna()], int((genes[SYMBOL] == "").sum())
    text = f"{len(unmatched):,} of the {len(genes):,} ids found no match in {path}"
    text += f" ({listing(unmatched, 3)})" * bool(len(unmatched))
    text += f", and {n_blank:,} more have no symbol there" * bool(n_blank)
    if n_blank == len(genes):
        warn(f"{path} has the genes' ids, but no symbol for any. Take an annotation that has them.")
    elif len(unmatched):
        advice = " Check that the reads were counted with this annotation." * (10 * len(unmatched) > len(genes))
        warn(f"{text}. They are shown by their ids, unless the table has symbols of its own.{advice}")
    else:
        logger.info("%s.", text)


def _fill(var: pd.DataFrame, genes: pd.DataFrame) -> None:
    """Put the symbols first, where they are looked for. Any that ``var`` had fill their gaps."""
    symbols, earlier = genes[SYMBOL].to_numpy(dtype=object), read_symbols(var)
    if earlier is not None:
        symbols = np.where((symbols == "") & (earlier != var.index.to_numpy(dtype=object)), earlier, symbols)
    if SYMBOL in var:
        former = var.pop(SYMBOL).astype(object).fillna("").to_numpy()
        if (changed := (former != "") & (former != symbols) & (symbols != "")).any():
            warn(
                f"The annotation replaces {changed.sum():,} symbols of the data, such as {listing(former[changed], 3)}."
            )
    var.insert(0, SYMBOL, symbols)
    for name, column in genes.items():
        if name not in var and (column != "").any():
            var[name] = column.to_numpy(dtype=object)
