"""Gene sets from a file, a mapping, a table, or the Gene Ontology that ships with the package."""

from __future__ import annotations

import lzma
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib.resources import files
from itertools import chain, count
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._calls import watched
from .._core.sets.collection import Collection, membership
from .._design.columns import label
from .._messages import either, listing, option, warn
from ._genes import warn_of_dates
from ._numbers import MISSING
from ._set_file import read_set_file
from ._set_tables import Entry, entries_of_table

GO = "go"


@watched("Reading gene sets")
def read_gene_sets(path: str | PathLike[str]) -> dict[str, list[str]]:
    """Read gene sets from a file, such as those of Reactome, MSigDB or Enrichr, or a spreadsheet of your own.

    Parameters
    ----------
    path
        A GMT file, with a line per set; a GMX file, with a column per set; or a table of sets and genes. It may be
        compressed, or an xlsx workbook. :doc:`/gene-sets` lists the forms. ``"go"`` gives the human
        biological processes that ship with combatcor, by symbol.

    Returns
    -------
    The genes of each set, each once, for :func:`combatcor.tl.gene_sets`. Different sets of one name get their
    descriptions added to it, or else a number.

    Examples
    --------
    >>> import combatcor as cc
    >>> sets = cc.io.read_gene_sets("go")  # or the path of a GMT file
    >>> "MX1" in sets["response to virus (GO:0009615)"]
    True
    """
    if not _is_go(path):
        return {name: entry.genes for name, entry in _read_file(Path(path).expanduser()).items()}
    go = _gene_ontology()
    symbols = go.labels[np.unique(go.owners, return_index=True)[1]]
    rows = np.split(symbols[go.members.indices], go.members.indptr[1:-1])
    return {name: list(dict.fromkeys(genes)) for name, genes in zip(go.names, rows, strict=True)}


@watched("Reading gene sets")
def open_sets(sets: Any) -> Collection:
    """Take whatever ``tl.gene_sets`` accepts."""
    if isinstance(sets, Collection):  # the command line reads them before the analysis
        return sets
    if _is_go(sets):
        return _gene_ontology()
    if isinstance(sets, str | PathLike):
        return _described(_read_file(Path(sets).expanduser()), Path(sets).name)
    if isinstance(sets, pd.DataFrame):
        return _described(_named_apart(entries_of_table(sets, "the table"), "the table"))
    if isinstance(sets, Mapping):
        return _collection(sets)
    raise TypeError(
        f"`sets` must be {GO!r}, a GMT file, a mapping from names to genes, or a table of `source` and `target`, not a "
        f"{type(sets).__name__}. For one set, pass {{'its name': genes}}."
    )


def _is_go(sets: object) -> bool:
    return isinstance(sets, str) and sets.lower() == GO


def _read_file(path: Path) -> dict[str, Entry]:
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no file {path}. Name a GMT file, or take the human Gene Ontology with {option('sets', GO)}."
        )
    entries = read_set_file(path)
    for entry in entries:
        entry.genes[:] = [gene for gene in dict.fromkeys(entry.genes) if gene]
    if not (genes := dict.fromkeys(chain.from_iterable(entry.genes for entry in entries))):
        raise ValueError(f"{path} names no genes. Check that it is the right file.")
    warn_of_dates(genes, str(path))
    return _named_apart(entries, str(path))


def _named_apart(entries: Sequence[Entry], where: str) -> dict[Any, Entry]:
    """Tell different sets of one name apart by their descriptions, or else by numbers."""
    by_name: dict[Any, list[Entry]] = defaultdict(list)
    for entry in entries:
        if all(set(entry.genes) != set(other.genes) for other in by_name[entry.name]):
            by_name[entry.name].append(entry)
    sets, numbered = {}, []
    for name, versions in by_name.items():
        is_described = 1 < len(versions) == len({entry.description for entry in versions})
        for entry in versions:
            whole = f"{name} ({entry.description})" if is_described else name
            if whole in sets or (is_described and whole in by_name):
                whole = next(own for i in count(2) if (own := f"{name} ({i})") not in sets and own not in by_name)
                numbered.append(whole)
            sets[whole] = entry
    if numbered:
        warn(f"Different sets of {where} have one name, so the later ones are numbered: {listing(numbered)}.")
    return sets


def _described(sets: Mapping[Any, Entry], title: str = "") -> Collection:
    descriptions = ["" if entry.description in MISSING else entry.description for entry in sets.values()]
    collection = _collection({name: entry.genes for name, entry in sets.items()}, title)
    return replace(collection, descriptions=np.array(descriptions, dtype=object))


def _collection(sets: Mapping[Any, Any], title: str = "") -> Collection:
    for name, genes in sets.items():
        if isinstance(genes, str | bytes | Mapping) or not isinstance(genes, Iterable):
            raise TypeError(f"The set {name!r} must be a list of genes, not a {type(genes).__name__}.")
    names = pd.Index([str(name) for name in sets], dtype=object)
    rows = [genes if isinstance(genes, list) else list(genes) for genes in sets.values()]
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
