"""The test of gene sets in every comparison of a result, as it is stored."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._calls import watched
from ..._core.progress import counted
from ..._core.sets.collection import Collection
from ..._matrix.jobs import one_blas_thread
from ..._messages import DataError, listing, logger, option, warn
from ..._store.gene_sets import sets_entry
from ..._store.results import comparison_title, comparisons_of
from ..._store.studies import StoredStudy
from .matching import Match, match_sets
from .testing import Sets, check_study, test_sets

#: Under this share, both of the tested genes and of the sets' genes, matches may be accidents.
_FEW_MATCH = 0.1
#: As in GO:0009615, REAC:R-HSA-913531, hsa04110 and WP254.
_BARE_ID = re.compile(r"([A-Za-z]+[:-])*[A-Za-z]{0,4}_?\d+")


@watched("Testing gene sets")
@one_blas_thread()
def analyse_sets(
    studies: Sequence[StoredStudy],
    gene_table: pd.DataFrame,
    var_names: pd.Index,
    collection: Collection,
    min_size: int,
    max_size: int,
) -> dict[str, Any]:
    for stored in studies:
        check_study(stored)
    by_mean = gene_table["means"][gene_table["se"] > 0].sort_values(ascending=False, kind="stable").index
    genes = gene_table.filter(["names", "symbol"]).loc[by_mean].drop_duplicates()
    match = match_sets(collection, genes, var_names)
    order = np.argsort(collection.names)  # so that ties do not depend on the order of the sets
    order = order[np.diff(match.members.indptr)[order] >= min_size]
    sets = Sets(collection.names[order], match.members[order], match.column, match.genes, min_size, max_size)
    repeated = len(genes) > match.n_genes or any(stored.record.genes.has_duplicates for stored in studies)
    matching = _describe(match, repeated=repeated)
    table = _test_comparisons(studies, gene_table, sets, matching)
    _warn_of_poor_match(match, matching)
    table = _with_descriptions(table, collection, genes)
    used = pd.Index(sets.names).isin(table["set"].cat.categories)
    params = {
        **{name: studies[0].params[name] for name in ("groupby", "reference", "slope")},
        "sets": collection.title,
        "gene_ontology": collection.is_gene_ontology,
        "min_size": min_size,
        "max_size": max_size,
        "n_sets": len(collection.names),
        "matched_by": match.column,
        "share_of_genes": len(match.genes) / match.n_genes,
        "share_of_set_genes": match.n_set_genes_found / match.n_set_genes,
    }
    stored_sets = sets_entry(sets.names[used], sets.members[used], match.genes)
    return {"params": params, "table": table, "sets": stored_sets, "matching": matching}


def _test_comparisons(
    studies: Sequence[StoredStudy], gene_table: pd.DataFrame, sets: Sets, matching: str
) -> pd.DataFrame:
    remaining, parts, lacking = iter(comparisons_of(gene_table)), [], []
    for stored in counted(studies, "Gene sets by cell type"):
        comparisons = [next(remaining) for _ in stored.record.hypothesis.comparisons]
        tables = test_sets(stored, (gene_table.iloc[rows] for _, rows in comparisons), sets)
        for (labels, _), part in zip(counted(comparisons, "Gene sets by comparison"), tables, strict=True):
            if len(part):
                parts.append(part.assign(**labels)[["set", *labels, *part.columns[1:]]])
            else:
                lacking.append(comparison_title(labels, stored.params))
    sizes = f"from {sets.min_size:,} to {sets.max_size:,} tested genes"
    if not parts:
        raise DataError(
            f"No set has {sizes}, and leaves others to compare them with. {matching} "
            f"Change {option('min_size')} or {option('max_size')}, or use other sets."
        )
    if lacking:
        warn(f"No set has {sizes} in {listing(lacking)}, so the table of sets lacks that.")
    table = pd.concat(parts, ignore_index=True)
    for name in ("set", *labels, "direction"):
        codes, levels = pd.factorize(table[name].to_numpy(dtype=object))
        table[name] = pd.Categorical.from_codes(codes, list(levels))
    if n_untested := int(table["pvals"].isna().sum()):
        warn(f"{n_untested:,} sets have no p-value: the model could not be fitted to their scores.")
    return table.astype({"leading_genes": object})


def _with_descriptions(table: pd.DataFrame, collection: Collection, genes: pd.DataFrame) -> pd.DataFrame:
    """Add the words for sets whose names are bare ids. A description that is a gene was probably meant as one."""
    if collection.descriptions is None:
        return table
    pairs, tested = list(zip(collection.names, collection.descriptions, strict=True)), set(genes.to_numpy().ravel())
    if lost := [text for name, text in pairs if text in tested and text.casefold() not in name.casefold()]:
        warn(
            f"The sets' descriptions {listing(lost, 3)} are names of tested genes, but do not count as genes of their "
            "sets. If they should, put a description, such as na, after each set's name."
        )
    words = {name: text for name, text in pairs if _BARE_ID.fullmatch(name) and text != name and "://" not in text}
    descriptions = [words.get(name, "") for name in table["set"].tolist()]
    return table.assign(description=pd.Categorical(descriptions)) if any(descriptions) else table


def _describe(match: Match, *, repeated: bool) -> str:
    by = "symbol" if match.column == "symbol" else "name"
    sentences = [
        f"Genes were matched by {by}: {len(match.genes):,} of the {match.n_genes:,} tested "
        f"({len(match.genes) / match.n_genes:.0%}) are in a set, and {match.n_set_genes_found:,} of the sets' "
        f"{match.n_set_genes:,} ({match.n_set_genes_found / match.n_set_genes:.0%}) were tested."
    ]
    if match.versions_dropped:
        sentences.append("Ensembl versions were ignored.")
    if match.by_entrez:
        sentences.append("Numbers were taken as Entrez ids.")
    if match.n_by_case:
        sentences.append(f"Letter case was ignored for {match.n_by_case:,} of them.")
    if repeated:
        sentences.append(f"Of genes that share a {by}, that with the highest mean was used.")
    return " ".join(sentences)


def _warn_of_poor_match(match: Match, matching: str) -> None:
    logger.info("%s", matching)
    if 2 * match.n_by_case > len(match.genes):
        warn(
            f"{match.n_by_case:,} of {len(match.genes):,} genes match the sets only if letter case is ignored, so the "
            "sets seem to be of another species. Genes of one name are mostly orthologues, but those with other names "
            "are missed. For sets of your own species, download a GMT file, as from MSigDB, and name it in their place."
        )
    elif max(len(match.genes) / match.n_genes, match.n_set_genes_found / match.n_set_genes) < _FEW_MATCH:
        warn(f"Few genes match the sets. {matching} Check that the sets are of this species and kind of name.")
