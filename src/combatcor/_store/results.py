"""A stored result: its long table, and the record arrays that scanpy reads."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from .._core.inference import adjust_together
from .._design.hypothesis import NO_LEVEL
from .._limits import check_memory
from .._messages import option
from .long_table import long_table
from .record_arrays import ranked_records
from .slots import new_entry

#: The columns that say which comparison a row belongs to.
LABELS = ("cell_type", "group", "reference", "within", "contrast")
_GENE_COLUMNS = ("names", "symbol")
#: A longer table is a ``LongTable``, with those columns as categories: from a file, each row would get its own strings.
#: A shorter one is a plain data frame with text, on which programs that read ``uns`` may rely.
_MOST_PLAIN_ROWS = 5_000_000
#: A gene in a comparison: its row of the table (148), scanpy's arrays (40), and at the peak its estimate and copies.
_BYTES_PER_ROW = 230
#: For counts, the likelihood and what it is built from.
_MORE_FOR_COUNTS = 160
LAST_COLUMNS = ("logfoldchanges_shrunk", "mean_group", "mean_reference", "n_group", "n_reference")
#: From cells, these follow.
PCT_COLUMNS = ("pct_group", "pct_reference")


def check_table_fits(n_comparisons: int, n_genes: int, *, counts: bool = False) -> None:
    """Refuse a result that would not fit in memory, before it is computed."""
    check_memory(
        (_BYTES_PER_ROW + _MORE_FOR_COUNTS * counts) * n_comparisons * n_genes,
        f"The results of {n_comparisons:,} comparisons of {n_genes:,} genes",
        f"Test some levels at a time, with {option('groups')}, or all in one F-test, with {option('joint', True)}.",
    )


def as_categories(labels: Any) -> pd.Categorical:
    """Give genes' names or symbols as codes, which are quick to repeat for each comparison."""
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return pd.Categorical(labels)
    codes, levels = pd.factorize(np.asarray(labels, dtype=object))
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object), validate=False)


def with_text(table: pd.DataFrame) -> pd.DataFrame:
    """Give a table whose genes are named by plain text. It shares the other columns."""
    coded = [name for name in _GENE_COLUMNS if name in table and table[name].dtype == "category"]
    texts = {name: np.asarray(table[name].array, dtype=object) for name in coded}
    return pd.DataFrame(dict(table.items()) | texts, table.index, copy=False) if texts else table


def _stored(table: pd.DataFrame) -> dict[str, Any]:
    if len(table) <= _MOST_PLAIN_ROWS:
        return {"table": with_text(table)}
    columns = dict(table.items())
    for name in table.columns.intersection(_GENE_COLUMNS):
        genes = as_categories(table[name])
        columns[name] = genes.reorder_categories(sorted(genes.categories, key=str))  # to sort as text does
    return {"table": long_table(columns), "table_columns": list(columns)}  # a file does not keep a mapping's order


def join_tables(tables: Mapping[str, pd.DataFrame], by_cell_type: bool) -> pd.DataFrame:
    """Put tables end to end. They are used up column by column, so that the rows are never held twice."""
    parts, columns = list(tables.values()), dict[str, Any]()
    names = dict.fromkeys(name for part in parts for name in part.columns)
    for name in sorted(names, key=lambda name: name in (*LAST_COLUMNS, *PCT_COLUMNS, "contrast")):
        if name in (*LABELS, *_GENE_COLUMNS):
            labels = [part.pop(name) if name in part else pd.Categorical([""]).repeat(len(part)) for part in parts]
            columns[name] = union_categoricals(list(map(as_categories, labels)))
        else:
            pieces = [part.pop(name).to_numpy() if name in part else np.full(len(part), np.nan) for part in parts]
            columns[name] = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
        if name == "means" and by_cell_type:
            cell_types = pd.Categorical(list(tables), list(tables))
            columns["cell_type"] = cell_types.repeat([len(part) for part in parts])
    return pd.DataFrame(columns, copy=False)


def with_global_fdr(table: pd.DataFrame) -> pd.DataFrame:
    """Add the adjustment over all the rows, after the last of the columns that every result has."""
    columns, adjusted = list(table.items()), adjust_together(table["pvals"].to_numpy())
    columns.insert(list(table).index(LAST_COLUMNS[-1]) + 1, ("pvals_adj_global", adjusted))
    return pd.DataFrame(dict(columns), copy=False)


def comparisons_of(table: pd.DataFrame) -> list[tuple[dict[str, str], slice]]:
    """Give the labels of each comparison in a table, and its rows."""
    by = {name: table[name].array for name in LABELS if name in table}
    is_first = np.zeros(len(table), dtype=bool)
    is_first[:1] = True
    for column in by.values():
        is_first[1:] |= column.codes[1:] != column.codes[:-1]
    starts = np.flatnonzero(is_first).tolist()
    labels = zip(*(column[starts].tolist() for column in by.values()), strict=True)
    return [
        (dict(zip(by, words, strict=True)), slice(*bounds))
        for words, bounds in zip(labels, pairwise([*starts, len(table)]), strict=True)
    ]


def distinct_genes(table: pd.DataFrame) -> pd.DataFrame:
    """Give the ``names`` and any ``symbol`` of a table's genes. A study's first comparison has all of its genes."""
    firsts = {labels.get("cell_type"): rows for labels, rows in reversed(comparisons_of(table))}
    columns = table.columns.intersection(_GENE_COLUMNS)
    return with_text(pd.concat([table.iloc[rows][columns] for rows in reversed(firsts.values())]).drop_duplicates())


def comparison_title(labels: Mapping[str, str], params: Mapping[str, Any]) -> str:
    group, reference, within = labels["group"], labels.get("reference", params["reference"]), labels.get("within")
    if text := labels.get("contrast"):
        if params.get("joint"):
            title = f"Any of the contrasts {text}"
        elif params["groupby"] is None:
            title = f"The contrast {text}"
        else:
            title = text if text == group else f"{group}: {text}"
    elif params.get("spline"):
        title = f"Any change along {group}"
    elif params.get("joint"):
        title = f"Any effect of {group}"
    elif params["groupby"] is None:
        title = "The contrast"
    else:
        title = (
            f"Slope of {group}"
            if params.get("slope", reference == NO_LEVEL and params["groupby"] == group)
            else f"{group} against {reference}"
        )
    return (f"{labels['cell_type']}, " if "cell_type" in labels else "") + title + (f" ({within})" if within else "")


def result_entry(table: pd.DataFrame, params: Mapping[str, Any], **details: Any) -> dict[str, Any]:
    params = {"use_raw": False, **params, "corr_method": "benjamini-hochberg"}
    arrays = ranked_records(table, as_categories(table["names"]), _fields(table, bool(params.get("joint"))))
    return new_entry("test", params=params, **_stored(table), **arrays, **details)


def _fields(table: pd.DataFrame, joint: bool) -> dict[str, slice]:
    """Give each comparison's rows, under its name as one of scanpy's groups."""
    several = not joint and "reference" in table and len(table["reference"].cat.categories) > 1
    fields: dict[str, slice] = {}
    for labels, rows in comparisons_of(table):
        group = f"{labels['group']} vs {labels['reference']}" if several else labels["group"]
        field = " | ".join(filter(None, [labels.get("cell_type"), group, labels.get("within")]))
        field = field.replace(":", ";")  # zarr refuses colons
        while field in fields:
            field += "'"
        fields[field] = rows
    return fields
