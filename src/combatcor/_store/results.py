"""A stored result: its long table, and the record arrays that scanpy reads."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from .._core.arrays import Array
from .._design.hypothesis import NO_LEVEL
from .._limits import check_memory
from .._messages import option
from .record_arrays import savable
from .slots import new_entry

_SCANPY_COLUMNS = ("names", "scores", "logfoldchanges", "pvals", "pvals_adj")
#: A gene in a comparison: its estimate and test (40), its row of the table (132), scanpy's arrays (48) and
#: working copies.
_BYTES_PER_ROW = 252
#: For counts, the likelihood and what it is built from.
_MORE_FOR_COUNTS = 160
LAST_COLUMNS = ("logfoldchanges_shrunk", "mean_group", "mean_reference", "n_group", "n_reference")


def check_table_fits(n_comparisons: int, n_genes: int, *, counts: bool = False) -> None:
    """Refuse a result that would not fit in memory, before it is computed."""
    check_memory(
        (_BYTES_PER_ROW + _MORE_FOR_COUNTS * counts) * n_comparisons * n_genes,
        f"The results of {n_comparisons:,} comparisons of {n_genes:,} genes",
        f"Test some levels at a time, with {option('groups')}, or all in one F-test, with {option('joint', True)}.",
    )


def join_tables(tables: Mapping[str, pd.DataFrame], by_cell_type: bool) -> pd.DataFrame:
    parts, columns = list(tables.values()), dict[str, Any]()
    names = dict.fromkeys(name for part in parts for name in part.columns)
    for name in sorted(names, key=lambda name: name in LAST_COLUMNS):
        if name in ("group", "reference", "within"):
            labels = [part[name].array if name in part else pd.Categorical([""]).repeat(len(part)) for part in parts]
            columns[name] = union_categoricals(labels)
        else:
            pieces = [part[name] if name in part else pd.Series(np.nan, part.index) for part in parts]
            columns[name] = pd.concat(pieces, ignore_index=True)
        if name == "means" and by_cell_type:
            cell_types = pd.Categorical(list(tables), list(tables))
            columns["cell_type"] = cell_types.repeat([len(part) for part in parts])
    return pd.DataFrame(columns, copy=False)


def comparisons_of(table: pd.DataFrame) -> list[tuple[dict[str, str], Array]]:
    """Give the labels of each comparison in a table, and the positions of its rows."""
    by = [name for name in ("cell_type", "group", "reference", "within") if name in table]
    codes = np.column_stack([table[name].cat.codes.to_numpy() for name in by])
    bounds = [0, *(np.flatnonzero((codes[1:] != codes[:-1]).any(axis=1)) + 1), len(table)]
    return [({name: table[name].iat[start] for name in by}, np.arange(start, stop)) for start, stop in pairwise(bounds)]


def comparison_title(labels: Mapping[str, str], params: Mapping[str, Any]) -> str:
    group, reference, within = labels["group"], labels.get("reference", params["reference"]), labels.get("within")
    if params.get("spline"):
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
    return new_entry("test", params=params, table=table, **_record_arrays(table, bool(params.get("joint"))), **details)


def _record_arrays(table: pd.DataFrame, joint: bool) -> dict[str, Any]:
    """Rank the tested genes of each group by falling score, as scanpy does."""
    values = {column: table[column].to_numpy(dtype=object if column == "names" else None) for column in _SCANPY_COLUMNS}
    several = not joint and "reference" in table and len(table["reference"].cat.categories) > 1
    ranked = {}
    for labels, rows in comparisons_of(table):
        tested = rows[~np.isnan(values["pvals"][rows])].astype(np.min_scalar_type(len(table)))
        group = f"{labels['group']} vs {labels['reference']}" if several else labels["group"]
        field = " | ".join(filter(None, [labels.get("cell_type"), group, labels.get("within")]))
        field = field.replace(":", ";")  # zarr refuses colons
        while field in ranked:
            field += "'"
        ranked[field] = tested[np.argsort(-values["scores"][tested], kind="stable")]
    longest = max(ranked.values(), key=len)
    arrays = {
        column: np.recarray(len(longest), [(field, numbers.dtype) for field in ranked])
        for column, numbers in values.items()
    }
    for field, rows in ranked.items():
        for column, array in arrays.items():
            if len(rows) < len(longest):
                array[field] = values[column][longest] if column == "names" else np.nan
            array[field][: len(rows)] = values[column][rows]
        if len(rows) < len(longest):  # the fields share one length, so fill up with genes this group lacks
            spare = values["names"][longest][~pd.Index(values["names"][longest]).isin(values["names"][rows])]
            spare = spare[: len(longest) - len(rows)]
            arrays["names"][field][len(rows) : len(rows) + len(spare)] = spare
    return {column: savable(array) for column, array in arrays.items()}
