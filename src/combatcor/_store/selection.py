"""Which comparisons of a result a call means. Every reader of a table picks them by the same words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._design.columns import Column
from .._messages import unknown
from .results import as_categories, with_text


def select_comparisons(
    table: pd.DataFrame,
    params: Mapping[str, Any],
    *,
    group: Any = None,
    reference: Any = None,
    within: Any = None,
    cell_type: Any = None,
    genes: Any = None,
) -> pd.DataFrame:
    """Give a copy of the rows that fit. Each word is a label or a list of labels, or None for all."""
    kept = rows_of_comparisons(table, params, group=group, reference=reference, within=within, cell_type=cell_type)
    if genes is not None:
        kept &= _rows_of_genes(table, genes)
    if not kept.any():  # pandas takes the type of text from its values
        return with_text(table.iloc[:1]).iloc[:0].copy()
    rows = np.flatnonzero(kept)
    return with_text(pd.DataFrame({name: column.values[rows] for name, column in table.items()}, copy=False))


def rows_of_comparisons(
    table: pd.DataFrame,
    params: Mapping[str, Any],
    *,
    group: Any = None,
    reference: Any = None,
    within: Any = None,
    cell_type: Any = None,
) -> Array:
    """Flag the rows that fit, and copy nothing."""
    if isinstance(group, str) and group == params["groupby"] and table["group"].nunique() == 1:
        group = None  # a transformed variable answers to its column's name too
    kept = np.ones(len(table), dtype=bool)
    for name, wanted in (("group", group), ("cell_type", cell_type)):
        if wanted is not None:
            levels = tuple(table[name].cat.categories) if name in table else ()
            chosen = find_labels(wanted, levels, name.replace("_", " "))
            kept &= _is_among(table[name], chosen)
    # These two narrow down the comparisons of a group, so the choices are those that are left.
    for name, wanted in (("reference", reference), ("within", within)):
        if wanted is None:
            continue
        if name in table:
            chosen = find_labels(wanted, tuple(table[name].array[kept].unique()), f"`{name}`")
            kept &= _is_among(table[name], chosen)
        else:  # a single step has one reference, and no column for it
            find_labels(wanted, (str(params["reference"]),) if name == "reference" else (), f"`{name}`")
    return kept


def _is_among(column: pd.Series, labels: Sequence[str]) -> Array:
    values = as_categories(column)
    return np.append(values.categories.isin(labels), False)[values.codes]


def _rows_of_genes(table: pd.DataFrame, genes: Any) -> Array:
    """Flag the rows of genes that are named by id or, failing that, by symbol."""
    wanted, kept = pd.Index(np.atleast_1d(np.array(genes, dtype=object))), np.zeros(len(table), dtype=bool)
    choices: list[str] = []
    for name in table.columns.intersection(["names", "symbol"]):
        if len(wanted):
            column = pd.Series(as_categories(table[name]))
            kept |= _is_among(column, wanted.tolist())
            wanted = wanted[~wanted.isin(column.cat.categories)]
            choices += column.cat.categories.tolist()
    if len(wanted):
        raise KeyError(f"{unknown_gene(wanted[0], choices)} Genes that the filter dropped have no rows.")
    return kept


def unknown_gene(gene: object, choices: Sequence[str]) -> str:
    """Suggest only genes that start alike, as it takes seconds to compare them all."""
    start = str(gene)[:2].lower()
    alike = [choice for choice in dict.fromkeys(choices) if str(choice).lower().startswith(start)]
    return unknown("gene", gene, alike or list(dict.fromkeys(choices[:24]))[:12])


def find_labels(wanted: Any, levels: tuple[str, ...], what: str) -> list[str]:
    column = Column(what, np.empty(0), levels)
    if not levels:
        column.find(wanted, what)
    return [levels[column.find(level, what)] for level in np.atleast_1d(np.array(wanted, dtype=object))]
