"""Finding the comparison and the genes that a user names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._design.columns import in_memory, read_symbols
from .._messages import check_number, listing, unknown
from .._store.results import comparison_title
from .._store.slots import read_entry
from ..get import de_table

_LABELS = ("cell_type", "group", "reference", "within")


def select(adata: AnnData, key: str, **labels: Any) -> pd.DataFrame:
    """Give the rows of the comparisons that fit, with a ``symbol`` for each gene."""
    table = de_table(adata, key, **labels)
    return table if "symbol" in table else table.assign(symbol=symbols_of(adata, pd.Index(table["names"])))


def only_comparison(table: pd.DataFrame) -> None:
    for name in _LABELS:
        if name in table and table[name].nunique() > 1:
            raise ValueError(f"The result has several comparisons. Pass `{name}`: {listing(table[name].unique(), 12)}.")


def one_comparison(adata: AnnData, key: str, **labels: Any) -> tuple[pd.DataFrame, str]:
    """Give one comparison's tested genes, and its title."""
    table = select(adata, key, **labels)
    only_comparison(table)
    if table["pvals"].isna().all():
        raise ValueError("No gene was tested in this comparison. Choose another.")
    chosen = {name: table[name].iat[0] for name in _LABELS if name in table}
    return table.dropna(subset="pvals"), comparison_title(chosen, read_entry(adata, key, "test")["params"])


def tell_apart(comparisons: Sequence[Mapping[str, str]], params: Mapping[str, Any]) -> tuple[str, list[str]]:
    """Split the titles of comparisons into what they all share, and a name for each."""
    cell_types = [labels.get("cell_type", "") for labels in comparisons]
    questions = [
        comparison_title({name: label for name, label in labels.items() if name != "cell_type"}, params)
        for labels in comparisons
    ]
    if len(set(cell_types)) == 1:
        return cell_types[0], questions
    if len(set(questions)) == 1:
        return questions[0], cell_types
    return "", [comparison_title(labels, params) for labels in comparisons]


def refuse_joint(table: pd.DataFrame) -> None:
    if table["logfoldchanges"].isna().all():
        raise ValueError("This result has no effects to plot, as in a joint test. Use `pl.pvalues`, or `pl.gene`.")


def symbols_of(adata: AnnData, names: pd.Index, entry: Mapping[str, Any] | None = None) -> Array:
    """Give the symbols of genes: those of the result ``entry``, or else of ``var``. A gene with none keeps its id."""
    if entry is not None and "symbol" in entry["table"]:
        known = pd.Series(entry["table"]["symbol"].to_numpy(dtype=object), entry["table"]["names"].to_numpy(object))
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
            start = str(gene)[:2].lower()
            choices = dict.fromkeys([*symbols, *names])
            message = unknown("gene", gene, [c for c in choices if str(c).lower().startswith(start)] or names[:12])
            raise KeyError(message + " Genes that the filter dropped cannot be shown." * filtered)
        if len(matches) > 1:
            advice = "Make `var_names` unique." if gene in names else f"Name one by its id: {listing(names[matches])}."
            raise ValueError(f"{len(matches)} genes are called {gene!r}. {advice}")
        positions.append(matches[0])
    if not positions:
        raise ValueError("`genes` is empty. Name a gene, or leave it out.")
    return np.array(positions)


def check_fdr(fdr: float) -> float:
    if check_number("fdr", fdr, allow_zero=True) > 1:
        raise ValueError(f"`fdr` is a share from 0 to 1, such as 0.05 for 5%, but it is {fdr!r}.")
    return float(fdr)
