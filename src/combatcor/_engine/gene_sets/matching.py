"""Which of a result's genes the sets mean."""

from __future__ import annotations

from dataclasses import dataclass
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


def match_sets(sets: Collection, genes: pd.DataFrame) -> Match:
    """Match to the ``names`` or to any ``symbol`` of the tested genes, whichever fits more."""
    labels = without_versions(sets.labels)
    matches = [_match(sets, labels, column, genes[column]) for column in ("names", "symbol") if column in genes]
    best = max(matches, key=lambda match: (match.n_set_genes_found, -match.n_by_case))
    if not len(best.genes):
        symbols = f", with symbols such as {listing(genes['symbol'].iloc[:3])}" if "symbol" in genes else ""
        examples = sets.labels[np.isin(sets.owners, np.argsort(-sets.members.sum(axis=0), kind="stable")[:3])]
        raise ValueError(
            f"No gene of the sets was tested. The sets have {listing(examples[:4])}, and the result has "
            f"{listing(genes['names'].iloc[:3])}{symbols}. Use sets of this species and kind of name, or "
            f"{either('run the test again with', 'name')} a column of symbols in {option('gene_symbols')}."
        )
    return best


def _match(sets: Collection, labels: Array, column: str, given: pd.Series) -> Match:
    distinct = given.to_numpy(dtype=object)
    plain = without_versions(distinct)
    ours = pd.Index(sorted(set(plain)), dtype=object)
    exact = ours.get_indexer(labels)
    positions = exact.copy()
    positions[exact < 0] = _ignoring_case(ours, labels[exact < 0], exact[exact >= 0])
    matched = positions >= 0
    used, columns = np.unique(positions[matched], return_inverse=True)
    meaning = sparse.csr_array(
        (np.ones(len(columns)), (sets.owners[matched], columns)), (sets.members.shape[1], len(used))
    )
    return Match(
        column,
        ours[used],
        as_flags(sets.members @ meaning),
        n_genes=len(ours),
        n_set_genes=sets.members.shape[1],
        n_set_genes_found=len(np.unique(sets.owners[matched])),
        n_by_case=len(np.setdiff1d(used, exact)),
        versions_dropped=bool((plain != distinct).any() or (labels != sets.labels)[matched].any()),
    )


def _ignoring_case(ours: pd.Index, labels: Array, taken: Array) -> Array:
    """Find labels in another case. Where one side tells two genes apart by case, as in flies, neither is guessed."""
    folded = pd.Index([gene.upper() for gene in ours.tolist()], dtype=object)
    free = np.setdiff1d(np.flatnonzero(~folded.duplicated(keep=False)), taken)
    return np.append(free, -1)[folded[free].get_indexer([label.upper() for label in labels])]
