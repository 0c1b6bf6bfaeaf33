"""Finding the comparison and the genes that a user names."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._design.columns import in_memory
from .._design.gene_ids import read_symbols
from .._messages import check_number, listing, unknown
from .._store.choice import resolve_key
from .._store.gene_sets import read_set_test
from .._store.results import LABELS, comparison_title, comparisons_of, distinct_genes, with_text
from .._store.selection import rows_of_comparisons, unknown_gene
from .._store.slots import read_entry
from ..get import de_table

_MOST_COMPARISONS = 100


def chosen_rows(adata: AnnData, key: str, **labels: Any) -> tuple[pd.DataFrame, Array]:
    """Give the stored table itself, which may be too long to copy, and flag the rows of the comparisons that fit."""
    entry = read_entry(adata, key, "test")
    return entry["table"], rows_of_comparisons(entry["table"], entry["params"], **labels)


def chosen_comparisons(adata: AnnData, key: str, **labels: Any) -> pd.DataFrame:
    """Give the labels of the comparisons that fit, a row for each."""
    table, kept = chosen_rows(adata, key, **labels)
    return pd.DataFrame([words for words, rows in comparisons_of(table) if kept[rows.start]])


def genes_or_sets(adata: AnnData, key: str | None, *, of_sets: bool) -> Mapping[str, Any]:
    return read_set_test(adata, key) if of_sets else read_entry(adata, resolve_key(adata, key), "test")


def set_name(name: str) -> str:
    return re.sub(r" \(GO:\d+\)$", "", name)


def several_comparisons(
    entry: Mapping[str, Any], *, as_grid: bool = False, **labels: Any
) -> list[tuple[dict[str, str], pd.DataFrame]]:
    """Give the labels and the rows of the comparisons that fit, for one plot of them all.

    ``as_grid`` says that the plot has cell types down and the comparisons of each across, and so takes more.
    """
    table = entry["table"]
    kept = rows_of_comparisons(table, entry["params"], **labels)
    chosen = [(words, rows) for words, rows in comparisons_of(table) if kept[rows.start]]
    questions = {question_title(words, entry["params"]) for words, _ in chosen} if as_grid else chosen
    check_count(max(len(questions), len({words.get("cell_type") for words, _ in chosen})))
    return [(words, with_text(table.iloc[rows])) for words, rows in chosen]


def check_count(n_comparisons: int) -> None:
    if not n_comparisons:
        raise ValueError("The result has no such comparison. Leave out `group` or `cell_type`.")
    if n_comparisons > _MOST_COMPARISONS:
        raise ValueError(
            f"{n_comparisons:,} comparisons are too many for one plot. "
            f"Choose up to {_MOST_COMPARISONS}, with `group`, `reference`, `within` or `cell_type`."
        )


def select(adata: AnnData, key: str, **labels: Any) -> pd.DataFrame:
    """Give the rows of the comparisons that fit, with a ``symbol`` for each gene."""
    table = de_table(adata, key, **labels)
    return table if "symbol" in table else table.assign(symbol=symbols_of(adata, pd.Index(table["names"])))


def only_comparison(table: pd.DataFrame) -> None:
    for name in LABELS:
        if name in table and table[name].nunique() > 1:
            raise ValueError(f"The result has several comparisons. Pass `{name}`: {listing(table[name].unique(), 12)}.")


def one_comparison(adata: AnnData, key: str, **labels: Any) -> tuple[pd.DataFrame, str]:
    """Give one comparison's tested genes, and its title."""
    only_comparison(chosen_comparisons(adata, key, **labels))
    table = select(adata, key, **labels)
    if table["pvals"].isna().all():
        raise ValueError("No gene was tested in this comparison. Choose another.")
    chosen = {name: table[name].iat[0] for name in LABELS if name in table}
    return table.dropna(subset="pvals"), comparison_title(chosen, read_entry(adata, key, "test")["params"])


def question_title(labels: Mapping[str, str], params: Mapping[str, Any]) -> str:
    """Give a comparison's title without its cell type."""
    return comparison_title({name: label for name, label in labels.items() if name != "cell_type"}, params)


def tell_apart(comparisons: Sequence[Mapping[str, str]], params: Mapping[str, Any]) -> tuple[str, list[str]]:
    """Split the titles of comparisons into what they all share, and a name for each."""
    cell_types = [labels.get("cell_type", "") for labels in comparisons]
    questions = [question_title(labels, params) for labels in comparisons]
    if len(set(cell_types)) == 1:
        return cell_types[0], questions
    if len(set(questions)) == 1:
        return questions[0], cell_types
    return "", [comparison_title(labels, params) for labels in comparisons]


def refuse_joint(table: pd.DataFrame) -> None:
    if table["logfoldchanges"].isna().all():
        raise ValueError("This result has no effects to plot, as in a joint test. Use `pl.pvalues`, or `pl.gene`.")


def symbols_of(adata: AnnData, names: pd.Index, key: str | None = None) -> Array:
    """Give the symbols of genes: those of the result ``key``, or else of ``var``. A gene with none keeps its id."""
    if key is not None and "symbol" in (table := read_entry(adata, key, "test")["table"]):
        genes = distinct_genes(table)
        known = pd.Series(genes["symbol"].to_numpy(dtype=object), genes["names"].to_numpy(dtype=object))
    else:
        known = pd.Series(read_symbols(in_memory(adata.var)), adata.var_names, dtype=object)
    symbols = known[~known.index.duplicated()].reindex(names).to_numpy()
    return np.where(pd.isna(symbols), names.to_numpy(dtype=object), symbols)


def find_genes(wanted: str | Sequence[str], names: pd.Index, symbols: Array, *, filtered: bool = False) -> Array:
    """Give the positions of genes that are named by id or, failing that, by symbol."""
    positions = []
    for gene in [wanted] if isinstance(wanted, str) else wanted:
        matches = np.flatnonzero(names == gene) if gene in names else np.flatnonzero(symbols == gene)
        if not len(matches):
            message = unknown_gene(gene, [*names, *symbols])
            raise KeyError(message + " Genes that the filter dropped cannot be shown." * filtered)
        if len(matches) > 1:
            advice = "Make `var_names` unique." if gene in names else f"Name one by its id: {listing(names[matches])}."
            raise ValueError(f"{len(matches)} genes are called {gene!r}. {advice}")
        positions.append(matches[0])
    if not positions:
        raise ValueError("`genes` is empty. Name a gene, or leave it out.")
    return np.array(positions)


def find_set(wanted: str, names: list[str]) -> int:
    """Find a set by its name, or by either part of "words (id)"."""
    if wanted in names:
        return names.index(wanted)
    matches = [i for i, name in enumerate(names) if name.startswith(f"{wanted} (") or name.endswith(f" ({wanted})")]
    if len(matches) > 1:
        raise ValueError(f"Several sets fit {wanted!r}. Name one in full: {listing(names[i] for i in matches)}.")
    if not matches:
        raise KeyError(f"{unknown('set', wanted, names)} Sets with too few or too many genes were not tested.")
    return matches[0]


def check_fdr(fdr: float) -> float:
    if check_number("fdr", fdr, allow_zero=True) > 1:
        raise ValueError(f"`fdr` is a share from 0 to 1, such as 0.05 for 5%, but it is {fdr!r}.")
    return float(fdr)
