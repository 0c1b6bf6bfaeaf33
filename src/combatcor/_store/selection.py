"""Which comparisons of a result a call means. Every reader of a table picks them by the same words."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._design.columns import Column
from .results import with_text


def select_comparisons(
    table: pd.DataFrame,
    params: Mapping[str, Any],
    *,
    group: Any = None,
    reference: Any = None,
    within: Any = None,
    cell_type: Any = None,
) -> pd.DataFrame:
    """Give a copy of the rows that fit. Each word is a label or a list of labels, or None for all."""
    if isinstance(group, str) and group == params["groupby"] and table["group"].nunique() == 1:
        group = None  # a transformed variable answers to its column's name too
    kept = np.ones(len(table), dtype=bool)
    for name, wanted in (("group", group), ("cell_type", cell_type)):
        if wanted is not None:
            levels = tuple(table[name].cat.categories) if name in table else ()
            chosen = _find(wanted, levels, name.replace("_", " "))
            kept &= table[name].isin(chosen).to_numpy()
    # These two narrow down the comparisons of a group, so the choices are those that are left.
    for name, wanted in (("reference", reference), ("within", within)):
        if wanted is None:
            continue
        if name in table:
            chosen = _find(wanted, tuple(table[name][kept].unique()), f"`{name}`")
            kept &= table[name].isin(chosen).to_numpy()
        else:  # a single step has one reference, and no column for it
            _find(wanted, (str(params["reference"]),) if name == "reference" else (), f"`{name}`")
    return with_text(table[kept].reset_index(drop=True))


def _find(wanted: Any, levels: tuple[str, ...], what: str) -> list[str]:
    column = Column(what, np.empty(0), levels)
    if not levels:
        column.find(wanted, what)
    return [levels[column.find(level, what)] for level in np.atleast_1d(np.array(wanted, dtype=object))]
