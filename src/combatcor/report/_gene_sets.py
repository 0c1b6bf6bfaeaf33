"""What the report says of gene sets."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.sets.collection import first_of_groups
from .._design.gene_ids import without_versions
from .._store.gene_sets import KIND, distinct_sets, full_names, stored_members
from .._store.lineage import derived_from
from .._store.results import comparisons_of
from .._store.slots import read_entry
from ..pl._units import threshold_of
from ._comparisons import FDR, Ranking, minus_log10
from ._genes import Genes
from ._packing import packed, packed_texts
from ._room import rows_to_list
from ._words import counted


def set_tests(adata: AnnData, key: str) -> list[Mapping[str, Any]]:
    """Give the tests of gene sets that belong to a result, the latest last."""
    return [read_entry(adata, name, KIND) for name in derived_from(adata, key, KIND)]


def describe_sets(entry: Mapping[str, Any], rankings: Sequence[Ranking], genes: Genes, share: float) -> dict[str, Any]:
    """Give a collection: its sets and their members, and the ``rows`` of the ``comparisons``, in the genes' order."""
    table, sets = entry["table"], entry["sets"]
    rows_of = {tuple(labels.values()): rows for labels, rows in comparisons_of(table)}
    comparisons, parts, start = [], [], 0
    for ranking in rankings:
        tested = table.iloc[rows_of.get(tuple(ranking.labels.values()), slice(0))].dropna(subset="pvals")
        n_called = int((tested["pvals_adj"] < FDR).sum())
        listed = tested.head(rows_to_list(len(tested), n_called, share))
        parts.append(_with_findings(entry, listed, n_called))
        comparisons.append({"tested": len(tested), "called": n_called, "span": [start, start + len(listed)]})
        start += len(listed)
    rows = pd.concat(parts)
    matched = genes.symbols if entry["params"]["matched_by"] == "symbol" and genes.symbols is not None else genes.ids
    return {
        "names": packed_texts(full_names(entry, sets["names"])),
        # A set's members are the labels from its start to the next set's. Several genes may have one label.
        "starts": packed(np.r_[0, np.cumsum(sets["sizes"])], "int32"),
        "members": packed(sets["members"], "int32"),
        "labels": packed(pd.Index(sets["genes"], dtype=object).get_indexer(without_versions(matched)), "int32"),
        "comparisons": comparisons,
        "rows": {
            "set": packed(pd.Index(sets["names"], dtype=object).get_indexer(rows["set"].astype(object)), "int32"),
            "size": packed(rows["n_genes"], "int32"),
            "rises": packed(rows["direction"] == "up", "uint8"),
            "effect": packed(rows["logfoldchanges"], "float32"),
            "p": packed(minus_log10(rows["pvals"]), "float32"),
            "fdr": packed(minus_log10(rows["pvals_adj"]), "float32"),
            "finding": packed(rows["finding"], "int32"),
            "leading": packed_texts(rows["leading_genes"].where(rows["finding"] >= 0, "")),
        },
    }


def _with_findings(entry: Mapping[str, Any], table: pd.DataFrame, n_called: int) -> pd.DataFrame:
    """Add, for each set that differs, the row of the best set that it is similar to. The others get -1."""
    called, findings = table.head(n_called), np.full(len(table), -1)
    members = stored_members(entry, called["set"].to_numpy(dtype=object))
    findings[:n_called] = first_of_groups(members, called["direction"].to_numpy(dtype=object) == "up")
    return table.assign(finding=findings)


def best_sets(entry: Mapping[str, Any], direction: str) -> list[str]:
    """Name the first findings in one direction, of a result with one comparison."""
    table = entry["table"]
    called = table[(table["pvals_adj"] < FDR) & (table["direction"] == direction)]
    return full_names(entry, distinct_sets(entry, called, 2)["set"])


def set_sentences(adata: AnnData, key: str) -> Iterator[str]:
    """Say for the methods paragraph which sets were tested, and how."""
    entries = set_tests(adata, key)
    for entry in entries:
        params, table = entry["params"], entry["table"]
        sizes = counted((int(table["pvals"].iloc[rows].count()) for _, rows in comparisons_of(table)), "gene set")
        source = f" from {params['sets']}" if params["sets"] else ""
        credit = " (Ashburner et al. 2000)" if params["gene_ontology"] else ""
        yield (
            f"The analysis also covered {sizes}{source}{credit}, with {params['min_size']:,} to {params['max_size']:,} "
            "tested genes each."
        )
    if entries:
        yield (
            "Each set was scored in each sample, and the scores were tested by the same model as the genes, against "
            "the null hypothesis that the set's genes change no more than other genes. This is a combatcor method that "
            "is not peer-reviewed; its p-values were adjusted in the same way, over the sets of a collection."
        )
        if threshold_of(adata.uns[key]["params"]):
            yield "The threshold on the genes' effects was not applied to sets."
