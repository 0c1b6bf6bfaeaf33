"""A table of sets and genes, from a file or from Python."""

import re
from collections.abc import Hashable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._messages import listing, warn
from ._numbers import MISSING
from ._spelling import spelt_alike

#: Headers, in lower case and without punctuation. Of several columns of genes, the first here is taken.
_NAMES = re.compile(r"(gs|(gene)?set|pathway|(go)?term|signature|module(color)?|cluster|cell(type|name)|tf)s?(name)?")
_IDS = re.compile(r"(gs|(gene)?set|pathway|term|go)id|go|gotermaccession")
_GENES = (
    *("target", "targets", "genesymbol", "genesymbols", "symbol", "symbols", "hgncsymbol", "genes", "gene", "genename"),
    *("members", "geneid", "geneids", "entrezgene", "entrezid", "entrez", "ncbigene", "ensemblgene", "ensemblgeneid"),
    *("ensembl", "genestableid", "officialgenesymbol", "probe"),
)
_WEIGHTED = re.compile(r"([^,\s]+),([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)")
_NOT_USED = (
    "weights are not used: every gene of a set counts alike, so genes that move in opposite directions cancel. Split "
    "each set by the sign of its weights, or use decoupler for a regulatory network."
)
_RENAME = "To choose, call the column of sets 'source', and that of genes 'target'."
_DIRECTION = re.compile(r"(up|down|dn)(.?regulated)?|pos(itive)?|neg(ative)?|[-+]|activation|repression", re.IGNORECASE)


class Entry(NamedTuple):
    name: Any
    description: str
    genes: list[Any]


def _plain(header: Hashable) -> str:
    return re.sub(r"[\W_]", "", str(header).lower())


def _columns(header: Sequence[Hashable]) -> tuple[list[int], list[int], list[int]]:
    """Give the columns that could have the sets' names, their ids, and the genes."""
    plain = list(map(_plain, header))
    genes = [plain.index(name) for name in _GENES if name in plain]
    if {"source", "target"} <= set(plain):  # alone, "source" is mostly a database
        return [plain.index("source")], [], genes
    names, ids = ([i for i, name in enumerate(plain) if pattern.fullmatch(name)] for pattern in (_NAMES, _IDS))
    last_resort = [plain.index(name) for name in ("name", "id", "ont", "source") if name in plain]
    return (names, ids, genes) if names else (ids[:1] or last_resort[:1], [], genes)


def heads_sets(cells: Sequence[str], *, genes_last: bool = False) -> bool:
    """Whether a row is the header of a table of sets and genes."""
    names, _, genes = _columns(cells)
    return bool(names and genes) and (not genes_last or genes[0] == len(cells) - 1)


def entries_of_table(table: pd.DataFrame, where: str) -> list[Entry]:
    """Read a row per set and gene, or a row per set with a list of genes."""
    names, ids, genes = _columns(list(table.columns))
    if not names or not genes:
        raise ValueError(
            "A table of sets needs the columns 'source', for the set, and 'target', for the gene. "
            f"This has {listing(table.columns, 8)}. Rename them."
        )
    name_of, gene_of = (table.iloc[:, i].astype(object) for i in (names[0], genes[0]))
    if any((pd.factorize(table.iloc[:, i])[0] != pd.factorize(name_of)[0]).any() for i in names[1:]):
        raise ValueError(f"In {where}, any of {listing(table.columns[names])} could name the sets. {_RENAME}")
    if (unnamed := (name_of == "") & (gene_of != "")).any():
        raise ValueError(
            f"In {where}, {listing(gene_of[unnamed], 3)} have no set. Name it on every row, or remove those."
        )
    if alike := spelt_alike(map(str, name_of.unique())):
        warn(
            f"In {where}, the sets {alike[0]!r} and {alike[1]!r} differ only in case, spacing or a full stop, and are "
            "kept apart. If they are one set, spell them alike."
        )
    others = [column for i, (_, column) in enumerate(table.items()) if i not in (*names, *ids, *genes)]
    if weights := [column.name for column in others if _are_weights(column)]:
        warn(f"Left out the columns {listing(weights)} of {where}. Such {_NOT_USED}")
    if (len(others) > len(weights) or genes[1:]) and _plain(name_of.name) != "source":
        warn(f"Took the sets of {where} from {name_of.name!r}, and the genes from {gene_of.name!r}. {_RENAME}")

    about = [column for column in others if _plain(column.name).endswith("description")]
    about = [column for column in about if (column.groupby(name_of.to_numpy()).nunique() < 2).all()]
    description_of = next(iter([*(table.iloc[:, i] for i in ids), *about]), pd.Series("", table.index)).map(str)
    groups = gene_of.groupby([name_of.to_numpy(), description_of.to_numpy()], sort=False)
    entries = [Entry(name, description, own.tolist()) for (name, description), own in groups if name != ""]
    has_one_row_each = len(entries) == len(table)
    cells = {cell for entry in entries for cell in entry.genes if isinstance(cell, str)}
    if not has_one_row_each and any("\t" in cell for cell in cells):
        raise ValueError(f"{where} has rows with more cells than its header. A name with the delimiter needs quotes.")
    lists = {cell: listed(cell) for cell in cells if has_one_row_each or re.search("[;,]|///", cell)}
    for entry in entries:
        own = (lists.get(cell, [cell]) if isinstance(cell, str) else np.ravel(cell) for cell in entry.genes)
        entry.genes[:] = list(chain.from_iterable(own))
    return entries


def _are_weights(column: pd.Series) -> bool:
    """Whether a column has directions, or numbers that are neither all 1 nor the rows' own."""
    cells = [str(cell).replace(",", ".") for cell in column.dropna().unique() if cell not in MISSING]
    if len(cells) > 1 and all(map(_DIRECTION.fullmatch, cells)):
        return True
    numbers = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce")
    return bool(_plain(column.name) and numbers.notna().all() and (numbers != 1).any())


def listed(cell: str) -> list[str]:
    """Give the genes of one cell, which may be a list of Python's or R's. One bar parts two names of one gene."""
    cell = re.sub(r"^c\((.*)\)$", r"\1", cell)
    separator = r"[\t;,]" if re.search(r"[\t;,]", cell) else r"[\s/|]" if cell.count("|") > 1 else r"[\s/]"
    return [gene.strip(" \"'[]\\") for gene in re.split(separator, cell) if gene]


def without_weights(rows: list[list[str]], where: str) -> list[list[str]]:
    """Drop what Enrichr writes after a gene, as in ``MX1,0.42``."""
    weighted = {cell: found for row in rows for cell in row[1:] if "," in cell and (found := _WEIGHTED.fullmatch(cell))}
    if uneven := [cell for cell, found in weighted.items() if float(found[2]) != 1]:
        warn(f"{where} has a number after some genes, as in {uneven[0]!r}. Such {_NOT_USED}")
    genes = {cell: found[1] for cell, found in weighted.items()}
    return [row[:1] + [genes.get(cell, cell) for cell in row[1:]] for row in rows] if genes else rows
