"""scanpy's record arrays, with a field per comparison, which can be saved however many comparisons there are.

HDF5 keeps the description of a record in one message of 64 kB, which holds 600 to 1,000 fields. A wider array stays a
record array in memory and in zarr, as scanpy wants it, and goes into h5ad as a mapping from field to values.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.tiles import slices
from .writers import register_writers

#: In HDF5's file format: the largest message, less its own header; and what describes a field, beside its name.
_MESSAGE_BYTES, _FIELD_BYTES = 2**16 - 16, 52
_NUMBERS = ("scores", "logfoldchanges", "pvals", "pvals_adj")
#: Fields lie side by side, so one alone is slow to fill. This many fill whole lines of the cache.
_FIELDS_AT_ONCE = 16
#: HDF5 writes and reads text of a fixed width several times as fast. Past this width, the padding would cost more.
_WIDEST_FIXED = 64
_CHUNK_BYTES = 2**26


def ranked_records(table: pd.DataFrame, names: pd.Categorical, fields: Mapping[str, slice]) -> dict[str, Any]:
    """Rank the tested genes in each field's rows by falling score, as scanpy does."""
    numbers, spans = {column: table[column].to_numpy() for column in _NUMBERS}, list(fields.values())
    ranks = [_ranks(numbers["scores"][rows], numbers["pvals"][rows]) for rows in spans]
    longest = max((names.codes[rows][order] for rows, order in zip(spans, ranks, strict=True)), key=len)

    labels = np.append(names.categories.to_numpy(dtype=object), np.nan)  # the last is for the code -1
    arrays = {"names": np.zeros(len(longest), [(field, object) for field in fields])}
    for field, rows, order in zip(fields, spans, ranks, strict=True):
        arrays["names"][field] = labels[_filled_up(names.codes[rows][order], longest)]
    for column, values in numbers.items():
        grid = np.empty((len(longest), len(fields)))
        for some in slices(len(fields), _FIELDS_AT_ONCE):
            block = np.full((len(spans[some]), len(longest)), np.nan)
            for line, rows, order in zip(block, spans[some], ranks[some], strict=True):
                line[: len(order)] = values[rows].take(order)
            grid[:, some] = block.T
        arrays[column] = grid.view([(field, grid.dtype) for field in fields])[:, 0]
    return {column: savable(array.view(np.recarray)) for column, array in arrays.items()}


def _ranks(scores: Array, pvals: Array) -> Array:
    tested = np.flatnonzero(~np.isnan(pvals))
    falling = -scores[tested]
    order = np.argsort(falling)
    if not (falling[order[1:]] > falling[order[:-1]]).all():  # ties keep their order, which takes a slower sort
        order = np.argsort(falling, kind="stable")
    return tested[order].astype(np.min_scalar_type(len(scores)))


def _filled_up(genes: Array, longest: Array) -> Array:
    """The fields share one length, so a shorter one goes on with genes that it lacks."""
    if len(genes) == len(longest):
        return genes
    known = np.concatenate([genes, longest[~np.isin(longest, genes)]])[: len(longest)]
    return np.concatenate([known, longest[len(known) :]])


class WideRecords(np.recarray):
    """A record array with more fields than HDF5 can describe."""

    def __setstate__(self, state: Any) -> None:
        _register_writers()  # it may have been pickled by another process
        super().__setstate__(state)


def savable(records: Array) -> Array | dict[str, Array]:
    """Give a record array in a form that anndata writes to h5ad and to zarr."""
    names = (len(name.encode()) // 8 * 8 + 8 for name in records.dtype.names or ())  # ended by a zero, and padded
    if isinstance(records, WideRecords) or sum(size + _FIELD_BYTES for size in names) <= _MESSAGE_BYTES:
        return records
    return records.view(WideRecords) if _register_writers() else _by_field(records)


def _by_field(records: Array) -> dict[str, Array]:
    return {name.replace("/", "∕"): np.asarray(records[name]) for name in records.dtype.names or ()}


def _write_mapping(group: Any, key: str, records: Array, *, _writer: Any, dataset_kwargs: Mapping[str, Any]) -> None:
    """Write to h5ad what anndata would write for a mapping, without its checks of each of thousands of fields."""
    import h5py

    _writer.write_elem(group, key, {}, dataset_kwargs=dataset_kwargs)
    mapping = group[key]
    for name, values in _by_field(records).items():
        if is_text := values.dtype.kind == "O":
            width = max(map(len, labels := values.tolist()), default=0)
            is_plain = 0 < width <= _WIDEST_FIXED and "".join(labels).isascii()
            values = values.astype(h5py.string_dtype(length=width if is_plain else None))
        field = mapping.create_dataset(name, data=values, **dataset_kwargs)
        field.attrs.update({"encoding-type": "string-array" if is_text else "array", "encoding-version": "0.2.0"})


def _write_records(group: Any, key: str, records: Array, *, _writer: Any, dataset_kwargs: Mapping[str, Any]) -> None:
    """Write to zarr in large chunks, since each costs time for every field, and one at a time, since text grows."""
    records, fields = np.asarray(records), records.dtype.names or ()
    dtype = records.dtype
    if dtype[0].kind == "O":
        dtype = np.dtype([(name, "U", max(map(len, records[name].tolist()), default=1)) for name in fields])
    size = max(min(_CHUNK_BYTES // dtype.itemsize, len(records)), 1)
    _writer.write_elem(group, key, records[:size].astype(dtype), dataset_kwargs={"chunks": (size,), **dataset_kwargs})
    stored = group[key]
    for start in range(size, len(records), size):
        stored.append(records[start : start + size].astype(dtype))


def _register_writers() -> bool:
    """A plain record array cannot go into h5ad, and scanpy cannot list the groups of a plain mapping."""
    return register_writers(WideRecords, ("rec-array", "0.2.0"), _write_mapping, _write_records)
