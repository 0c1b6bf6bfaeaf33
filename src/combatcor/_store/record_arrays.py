"""Record arrays with a field per comparison, which can be saved however many comparisons there are.

HDF5 keeps the description of a record in one message of 64 kB, which holds 600 to 1,000 fields. A wider array stays a
record array in memory and in zarr, as scanpy wants it, and goes into h5ad as a mapping from field to values.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from .._core.arrays import Array

#: In HDF5's file format: the largest message, less its own header; and what describes a field, beside its name.
_MESSAGE_BYTES, _FIELD_BYTES = 2**16 - 16, 52


class WideRecords(np.recarray):
    """A record array with more fields than HDF5 can describe."""

    def __setstate__(self, state: Any) -> None:
        _register_writers()  # it may have been pickled by another process
        super().__setstate__(state)


def savable(records: Array) -> Array | dict[str, Array]:
    """Give a record array in a form that anndata writes to h5ad and to zarr."""
    names = (len(name.encode()) // 8 * 8 + 8 for name in records.dtype.names or ())  # ended by a zero, and padded
    if sum(size + _FIELD_BYTES for size in names) <= _MESSAGE_BYTES:
        return records
    return records.view(WideRecords) if _register_writers() else _by_field(records)


def _by_field(records: Array) -> dict[str, Array]:
    return {name.replace("/", "∕"): np.asarray(records[name]) for name in records.dtype.names or ()}


def _write_mapping(group: Any, key: str, records: Array, *, _writer: Any, dataset_kwargs: Mapping[str, Any]) -> None:
    _writer.write_elem(group, key, _by_field(records), dataset_kwargs=dataset_kwargs)


def _write_records(group: Any, key: str, records: Array, *, _writer: Any, dataset_kwargs: Mapping[str, Any]) -> None:
    _writer.write_elem(group, key, records.view(np.recarray), dataset_kwargs=dataset_kwargs)


@cache
def _register_writers() -> bool:
    """Tell anndata how to write the class, and say whether that worked.

    Its registry is not public, but there is no other way. A plain record array cannot go into h5ad, and scanpy cannot
    list the groups of a plain mapping, as released programs ask it to. Should the registry move, they get the mapping.
    """
    try:
        import h5py
        import zarr
        from anndata._io.specs import _REGISTRY, IOSpec

        for storage, write in ((h5py.Group, _write_mapping), (zarr.Group, _write_records)):
            _REGISTRY.register_write(storage, WideRecords, IOSpec("rec-array", "0.2.0"))(write)
    except (ImportError, AttributeError, TypeError):
        return False
    return True
