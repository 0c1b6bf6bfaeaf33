"""What the report says of gene sets."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from .._store.gene_sets import KIND, distinct_sets, full_names
from .._store.lineage import derived_from
from .._store.results import comparisons_of
from .._store.slots import read_entry
from ..pl._units import threshold_of
from ._comparisons import FDR
from ._words import counted

#: A comparison shows up to ten findings, and fewer where they would together exceed this many rows.
_MOST_FINDINGS, _FEWEST_FINDINGS, _MOST_ROWS = 10, 3, 1_000
_SIMILAR_NAMED, _GENES_NAMED = 8, 6


def set_tests(adata: AnnData, key: str) -> list[Mapping[str, Any]]:
    """Give the tests of gene sets that belong to a result, the latest last."""
    return [read_entry(adata, name, KIND) for name in derived_from(adata, key, KIND)]


def describe_sets(entry: Mapping[str, Any], gene_table: Any) -> dict[str, Any]:
    """Give the ``comparisons`` in the order of the genes' table; None for one in which no set was tested."""
    table, everything = entry["table"], comparisons_of(gene_table)
    rows_of = {tuple(labels.values()): rows for labels, rows in comparisons_of(table)}
    most = int(np.clip(_MOST_ROWS // len(everything), _FEWEST_FINDINGS, _MOST_FINDINGS))
    names = entry["sets"]["names"]
    titles = dict(zip(names, full_names(entry, names), strict=True))
    parts = (rows_of.get(tuple(labels.values())) for labels, _ in everything)
    return {
        "title": entry["params"]["sets"],
        "matching": entry["matching"],
        "warnings": [str(message) for message in entry["warnings"]],
        "comparisons": [None if rows is None else _findings(entry, table.iloc[rows], titles, most) for rows in parts],
    }


def _findings(entry: Mapping[str, Any], table: Any, titles: Mapping[str, str], most: int) -> dict[str, Any]:
    called = table[table["pvals_adj"] < FDR]
    top = distinct_sets(entry, called, most)
    rows = [
        {
            "name": titles[row.set],
            "direction": row.direction,
            "length": abs(row.scores) / top["scores"].abs().max(),
            "n_genes": row.n_genes,
            "effect": f"{row.logfoldchanges:.2f}",
            "fdr": f"{row.pvals_adj:.2g}",
            "leading": ", ".join(row.leading_genes.split(", ")[:_GENES_NAMED]),
            "n_similar": len(row.similar_sets),
            "similar": [titles[name] for name in row.similar_sets[:_SIMILAR_NAMED]],
        }
        for row in top.itertuples()
    ]
    n_shown = sum(1 + row["n_similar"] for row in rows)
    return {"tested": int(table["pvals"].count()), "called": len(called), "more": len(called) - n_shown, "rows": rows}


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
