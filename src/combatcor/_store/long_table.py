"""A table of millions of rows, which goes into a file as a mapping of its columns.

anndata needs four times a data frame's memory to read one, as pandas gathers the columns into blocks.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from .writers import register_writers


class LongTable(pd.DataFrame):
    """What is derived from it is a plain data frame. Only a copy of its AnnData keeps the class."""

    def __reduce__(self) -> tuple[Any, ...]:
        return long_table, (_columns(self),)

    def __deepcopy__(self, memo: object = None) -> pd.DataFrame:
        return long_table({name: values.copy() for name, values in _columns(self).items()})


def long_table(columns: Mapping[str, Any]) -> pd.DataFrame:
    """Give a table that shares the columns."""
    is_known = register_writers(LongTable, ("dict", "0.1.0"), _write, _write)
    return (LongTable if is_known else pd.DataFrame)(columns, copy=False)


def of_file(columns: Mapping[str, Any], order: Iterable[str]) -> pd.DataFrame:
    """Put a table together again. ``read_lazy`` leaves categories on disk, in a class of xarray's."""
    lazy = {
        name: values.get_duck_array().array for name, values in columns.items() if hasattr(values, "get_duck_array")
    }
    return long_table({str(name): lazy.get(name, columns[name]) for name in order})


def _columns(table: pd.DataFrame) -> dict[str, Any]:
    return {str(name): column.values for name, column in table.items()}


def _write(group: Any, key: str, table: LongTable, *, _writer: Any, dataset_kwargs: Mapping[str, Any]) -> None:
    _writer.write_elem(group, key, _columns(table), dataset_kwargs=dataset_kwargs)
