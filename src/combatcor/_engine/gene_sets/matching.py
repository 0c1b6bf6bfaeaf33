"""Which of a result's genes the sets mean."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.arrays import Array
from ..._core.sets.collection import Collection, as_flags
from ..._design.gene_ids import without_versions
from ..._messages import either, listing, option


@dataclass(frozen=True)
class Match:
    #: The column of the gene table that the sets' labels fit: "names" or "symbol".
    column: str
    #: That column's values which some set has, without versions and sorted; and the (S, len(genes)) sets over them.
    genes: pd.Index
    members: Any
    #: How many genes the result and the sets have, and how many of each are in the other.
    n_genes: int
    n_set_genes: int
    n_set_genes_found: int
    #: How many matches hold only if letter case is ignored, and whether Ensembl versions were dropped.
    n_by_case: int
    versions_dropped: bool
    by_entrez: bool


def match_sets(sets: Collection, genes: pd.DataFrame, var_names: pd.Index) -> Match:
    """Match to the ``names`` or to any ``symbol`` of the tested genes, whichever fits more.

    ``genes`` are in the order of their means, the highest first. Each label is looked up by itself, under all the names
    that a gene has, so the column decides only which rows count as one gene.
    """
    labels = without_versions(sets.labels)
    if _are_row_numbers(var_names):
        labels = _without_numbers(labels, sets, genes, var_names)
    columns = [column for column in ("names", "symbol") if column in genes]
    untested = without_versions(var_names.difference(genes["names"]))
    matches = [_match(sets, labels, column, genes, [column], untested) for column in columns]
    best = max(matches, key=lambda match: (match.n_set_genes_found, -match.n_by_case))
    if not len(best.genes):
        symbols = f", with symbols such as {listing(genes['symbol'].iloc[:3])}" if "symbol" in genes else ""
        examples = sets.labels[np.isin(sets.owners, np.argsort(-sets.members.sum(axis=0), kind="stable")[:3])]
        raise ValueError(
            f"No gene of the sets was tested. The sets have {listing(examples[:4])}, and the result has "
            f"{listing(genes['names'].iloc[:3])}{symbols}. Use sets of this species and kind of name, or "
            f"{either('run the test again with', 'name')} a column of symbols in {option('gene_symbols')}."
        )
    if sets.is_gene_ontology or len(columns) == 1:  # its genes have all their names, and must each count once
        return best
    return _match(sets, labels, best.column, genes, sorted(columns, key=best.column.__ne__), untested)


def _are_row_numbers(names: pd.Index) -> bool:
    """Whether names count the rows, even if most have been removed since. Entrez ids run into the millions."""
    return all(name.isdecimal() for name in names) and max(map(int, names)) <= 10 * len(names)


def _without_numbers(labels: Array, sets: Collection, genes: pd.DataFrame, var_names: pd.Index) -> Array:
    """Keep ids from matching row numbers. Sets that were made in Python from anndata's own numbers do mean them."""
    is_number, rows = np.array([label.isdecimal() for label in labels]), set(map(int, var_names))
    start_at_one = rows == set(range(1, len(rows) + 1))
    if not sets.title and not start_at_one and max(map(int, labels[is_number]), default=0) <= 2 * max(rows):
        return labels
    if is_number.all() or "symbol" not in genes:
        raise ValueError(
            f"The genes are called {listing(var_names[:3], 3)}, and so on, which are row numbers and no ids. They "
            "cannot be matched with gene sets. Give the table a column with the genes' names, of the kind that the "
            "sets have, and run the test again."
        )
    return np.where(is_number, "", labels)


def _match(
    sets: Collection, labels: Array, column: str, genes: pd.DataFrame, known_by: Sequence[str], untested: Array
) -> Match:
    distinct = genes[column].to_numpy(dtype=object)
    plain = without_versions(distinct)
    ours = pd.Index(sorted(set(plain)), dtype=object)
    gene_of = _genes_by_name(genes, known_by, ours.get_indexer(plain))
    exact = np.array([gene_of.get(label, -1) for label in labels], dtype=np.intp)
    positions = exact.copy()
    positions[exact < 0] = _ignoring_case(gene_of, labels[exact < 0], untested)
    members, matched = _members(sets, positions, exact >= 0, len(ours))
    used = np.unique(members.indices)
    return Match(
        column,
        ours[used],
        members[:, used],
        n_genes=len(ours),
        n_set_genes=sets.members.shape[1],
        n_set_genes_found=len(np.unique(sets.owners[matched])),
        n_by_case=len(np.setdiff1d(used, exact)),
        versions_dropped=bool((plain != distinct).any() or (labels != sets.labels)[matched].any()),
        by_entrez=sets.is_gene_ontology and any(label.isdecimal() for label in labels[matched]),
    )


def _members(sets: Collection, positions: Array, is_exact: Array, n_genes: int) -> tuple[Any, Array]:
    """Give the sets over the genes, and flag the labels that some set uses.

    Among genes that match as they are, one with a small initial is a pathogen's: Reactome has HIV's tat, which is not
    the human TAT. So such labels count in another case only in a set that is mostly written in another.
    """

    def over_genes(members: Any, chosen: Array) -> Any:
        pairs = sets.owners[chosen], positions[chosen]
        return members @ sparse.csr_array((np.ones(chosen.sum()), pairs), (members.shape[1], n_genes))

    matched = positions >= 0
    doubtful = matched & ~is_exact & np.array([label[:1].islower() for label in sets.labels])
    members = over_genes(sets.members, matched & ~doubtful)
    if doubtful.any():
        by_case, as_given = (over_genes(sets.members, own).sum(axis=1) for own in (matched & ~is_exact, is_exact))
        in_another_case = sets.members.multiply((by_case >= as_given)[:, None]).tocsr()
        members = members + over_genes(in_another_case, doubtful)
        matched &= ~doubtful | (in_another_case.sum(axis=0) > 0)[sets.owners]
    members.eliminate_zeros()
    return as_flags(members), matched


def _genes_by_name(genes: pd.DataFrame, columns: Sequence[str], positions: Array) -> dict[str, int]:
    """Give the gene that each name means, and each part of one such as ``ID|SYMBOL``. The first to have it keeps it."""
    whole = [pair for column in columns for pair in zip(without_versions(genes[column]), positions, strict=True)]
    parts = [(part, gene) for name, gene in whole if "|" in name for part in _parts(name)]
    return {name: gene for name, gene in reversed(whole + parts) if name}


def _parts(name: str) -> Array:
    """TCGA has ``TP53|7157``. Among more parts, as in the names of GENCODE's transcripts, a number is a length."""
    parts = name.split("|")
    return without_versions(np.array([part for part in parts if len(parts) == 2 or not part.isdecimal()]))


def _ignoring_case(gene_of: Mapping[str, int], labels: Array, untested: Array) -> list[int]:
    """Find labels in another case. Where the study tells two genes apart by case, as in flies, neither is guessed."""
    folded: dict[str, int] = {}
    for name, gene in chain(gene_of.items(), ((name, -1) for name in untested if name not in gene_of)):
        folded[name.upper()] = gene if folded.get(name.upper(), gene) == gene else -1
    return [folded.get(label.upper(), -1) for label in labels]
