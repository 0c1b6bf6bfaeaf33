"""Writing an h5ad file, such that a full disk is an ordinary error."""

import io
import posixpath
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData, settings
from anndata.experimental import write_dispatched


class _PatientFile(io.FileIO):
    """A file that keeps its first fault to itself. HDF5 cannot close a file after one, and crashes at the exit."""

    fault: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.fault is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.fault = error
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.fault = self.fault or error
            return size or 0


def write_h5ad(adata: AnnData, path: Path) -> None:
    written: dict[int, tuple[Any, str]] = {}  # each part is kept, so that no other gets its id

    def write_part(
        write: Callable[..., None], group: Any, key: str, part: Any, *, dataset_kwargs: Mapping[str, Any], **_: Any
    ) -> None:
        place = posixpath.join(group.name, key)  # newer versions of anndata give the key within its group
        if file.fault is None and place.startswith("/uns/") and id(part) in written:
            group[key] = group[written[id(part)][1]]  # a result's copy shares its tables, in the file too
        elif file.fault is None and not (part is None and key == "/raw"):
            write(group, key, part, dataset_kwargs=dataset_kwargs)
            if place.startswith("/uns/") and isinstance(part, pd.DataFrame | np.recarray):
                written[id(part)] = part, place
        if file.fault is not None:
            raise file.fault

    adata.strings_to_categoricals()
    if adata.raw is not None:
        adata.strings_to_categoricals(adata.raw.var)
    # An input from a newer pandas has nullable strings.
    with _PatientFile(path, "w+") as file, settings.override(allow_write_nullable_strings=True):
        with h5py.File(file, "w") as root:
            write_dispatched(root, "/", adata, write_part)
        if file.fault is not None:
            raise file.fault
