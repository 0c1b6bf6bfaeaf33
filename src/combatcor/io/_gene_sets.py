"""Gene sets from a GMT file, a mapping, a table, or the Gene Ontology that ships with the package."""

from __future__ import annotations

import lzma
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.resources import files
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._calls import watched
from .._core.progress import counted
from .._core.sets.collection import Collection, membership
from .._design.columns import label
from .._limits import check_memory
from .._messages import either, listing, option, warn
from ._text import BYTES_PER_NAME, read_text

GO = "go"
#: What one gene of one set takes at the peak, which is when the lists become a matrix.
_BYTES_PER_MEMBER = 70
_GMT = "A GMT file has a line per set: its name, a description and its genes, with tabs between them."


@watched("Reading gene sets")
def read_gene_sets(path: str | PathLike[str]) -> dict[str, list[str]]:
    """Read gene sets from a GMT file, such as those of Reactome, MSigDB or Enrichr.

    Parameters
    ----------
    path
        A file with a line per set: its name, a description and its genes, with tabs between them. It may be
        compressed. ``"go"`` gives the human biological processes that ship with combatcor, by symbol.

    Returns
    -------
    The genes of each set, each once, for :func:`combatcor.tl.gene_sets`. Different sets of one name get their
    descriptions added to it.

    Examples
    --------
    >>> import combatcor as cc
    >>> sets = cc.io.read_gene_sets("go")  # or the path of a GMT file
    >>> "MX1" in sets["response to virus (GO:0009615)"]
    True
    """
    if not _is_go(path):
        return _read_gmt(Path(path).expanduser())
    go = _gene_ontology()
    symbols = go.labels[np.unique(go.owners, return_index=True)[1]]
    rows = np.split(symbols[go.members.indices], go.members.indptr[1:-1])
    return {name: list(dict.fromkeys(genes)) for name, genes in zip(go.names, rows, strict=True)}


def open_sets(sets: Any) -> Collection:
    """Take whatever ``tl.gene_sets`` accepts."""
    if isinstance(sets, Collection):  # the command line reads them before the analysis
        return sets
    if _is_go(sets):
        return _gene_ontology()
    if isinstance(sets, str | PathLike):
        return _collection(read_gene_sets(sets), Path(sets).name)
    if isinstance(sets, pd.DataFrame):
        return _collection(_of_table(sets))
    if isinstance(sets, Mapping):
        return _collection(sets)
    raise TypeError(
        f"`sets` must be {GO!r}, a GMT file, a mapping from names to genes, or a table of `source` and `target`, not a "
        f"{type(sets).__name__}. For one set, pass {{'its name': genes}}."
    )


def _is_go(sets: object) -> bool:
    return isinstance(sets, str) and sets.lower() == GO


def _read_gmt(path: Path) -> dict[str, list[str]]:
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no file {path}. Name a GMT file, or take the human Gene Ontology with {option('sets', GO)}."
        )
    lines, advice = read_text(path, None).lines, "Keep only the sets that you need, or split the file."
    n_bytes = _BYTES_PER_MEMBER * sum(line.count("\t") for line in lines) + BYTES_PER_NAME * len(lines)
    check_memory(n_bytes, f"The gene sets of {path}", advice)
    by_name: dict[str, dict[tuple[str, ...], tuple[str, list[str]]]] = {}
    names: dict[str, str] = {}  # one string for each gene, however many sets hold it
    next_check = 0
    for number, line in enumerate(counted(lines), 1):
        if not line.strip():
            continue
        cells = [cell.strip(' "') for cell in line.split("\t")]
        if len(cells) < 2 or not cells[0]:
            raise ValueError(f"Line {number:,} of {path} is no gene set: {line[:40]!r}. {_GMT}")
        genes = [names.setdefault(gene, gene) for gene in dict.fromkeys(cells[2:]) if gene]
        by_name.setdefault(cells[0], {}).setdefault(tuple(sorted(genes)), (cells[1], genes))
        if len(names) > next_check:  # is there room for twice as many?
            check_memory(BYTES_PER_NAME // 2 * len(names), f"More names of genes from {path}", advice)
            next_check = 2 * len(names)
    sets: dict[str, list[str]] = {}
    for name, versions in by_name.items():
        for description, genes in versions.values():
            if (whole := name if len(versions) == 1 else f"{name} ({description})") in sets:
                raise ValueError(f"{path} has different sets that are all called {name!r}. Rename them. {_GMT}")
            sets[whole] = genes
    if not any(sets.values()):
        raise ValueError(f"{path} names no genes. {_GMT}")
    return sets


def _of_table(table: pd.DataFrame) -> dict[Any, Any]:
    if not {"source", "target"} <= set(table.columns):
        raise ValueError(
            "A table of sets needs the columns 'source', for the set, and 'target', for the gene. "
            f"This has {listing(table.columns, 8)}. Rename them."
        )
    if "weight" in table and table["weight"].nunique() > 1:
        warn(
            "The table's weights are not used: every gene of a set counts alike, so genes that move in opposite "
            "directions cancel. Split each set by the sign of its weights, or use decoupler for a regulatory network."
        )
    return {name: genes.tolist() for name, genes in table.groupby("source", observed=True)["target"]}


def _collection(sets: Mapping[Any, Any], title: str = "") -> Collection:
    for name, genes in sets.items():
        if isinstance(genes, str | bytes | Mapping) or not isinstance(genes, Iterable):
            raise TypeError(f"The set {name!r} must be a list of genes, not a {type(genes).__name__}.")
    names, rows = pd.Index([str(name) for name in sets], dtype=object), [list(genes) for genes in sets.values()]
    if names.has_duplicates:
        raise ValueError(f"Several sets are called {listing(names[names.duplicated()])}. Rename them.")
    codes, genes = pd.factorize(np.fromiter(chain.from_iterable(rows), dtype=object))
    if not len(genes):
        raise ValueError(f"{either('`sets`', 'The file of sets')} names no genes.")
    members = membership(codes % (len(genes) + 1), np.array([len(row) for row in rows]), len(genes) + 1)
    labels = np.array([gene.strip() if isinstance(gene, str) else label(gene) for gene in genes], dtype=object)
    # The last column has the missing values.
    return Collection(names.to_numpy(), members[:, : len(genes)], labels, np.arange(len(genes)), title)


@cache
def _gene_ontology() -> Collection:
    """Read the file that ``scripts/make_go.R`` writes and describes."""
    packed = (files("combatcor.datasets") / "data" / "go_human.txt.xz").read_bytes()
    title, gene_lines, set_lines = lzma.decompress(packed).decode().split("\n\n")
    genes = [line.split("\t") for line in gene_lines.splitlines()]
    names, steps = zip(*(line.split("\t") for line in set_lines.splitlines()), strict=True)
    rows = [np.fromstring(differences, dtype=np.intp, sep=" ").cumsum() - 1 for differences in steps]
    return Collection(
        np.array(names, dtype=object),
        membership(np.concatenate(rows), np.array([len(row) for row in rows]), len(genes)),
        np.fromiter(chain.from_iterable(genes), dtype=object),
        np.repeat(np.arange(len(genes)), [len(labels) for labels in genes]),
        f"the human {title}",
        is_gene_ontology=True,
    )
