"""What is derived from a result knows which, and so can tell when that result has been replaced.

To add a kind of derived entry, store ``source=link_to(adata, key)`` in it, and read it with :func:`read_derived`.
"""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .slots import keys_of, kind_of, order_of, read_entry


def table_stamp(table: pd.DataFrame, call: str = "") -> str:
    stamp = zlib.crc32(call.encode())
    for name in ("pvals", "logfoldchanges"):
        stamp = zlib.crc32(np.ascontiguousarray(table[name].to_numpy()).data, stamp)
    return f"{stamp:08x}"


def stamp_of(adata: AnnData, key: str) -> str:
    """Give what tells a result or a correction from any other that has had its key."""
    entry = adata.uns[key]
    return str(entry["stamp"]) if "stamp" in entry else table_stamp(read_entry(adata, key, "test")["table"])


def link_to(adata: AnnData, key: str) -> dict[str, str]:
    return {"key": key, "stamp": stamp_of(adata, key)}


def is_outdated(adata: AnnData, entry: Mapping[str, Any]) -> bool:
    """Whether something else has taken the place of an entry's source. One that is merely gone misleads nobody."""
    source = entry.get("source")
    if source is None or not source["stamp"]:  # older diagnoses of corrections have no stamp
        return False
    key = str(source["key"])
    return kind_of(adata.uns.get(key)) in ("test", "correction") and stamp_of(adata, key) != source["stamp"]


def read_derived(adata: AnnData, key: str, kind: str, remedy: str) -> Mapping[str, Any]:
    """Read an entry, and refuse it if its source has been replaced."""
    entry = read_entry(adata, key, kind)
    if is_outdated(adata, entry):
        raise ValueError(
            f"uns[{key!r}] belongs to an earlier analysis: uns[{str(entry['source']['key'])!r}] has been replaced "
            f"since. {remedy}"
        )
    return entry


def derived_from(adata: AnnData, key: str, kind: str) -> list[str]:
    """Name the entries of a kind that belong to what ``key`` holds now, the latest last."""
    stamp = stamp_of(adata, key)
    sources = {name: read_entry(adata, name, kind).get("source", {}) for name in keys_of(adata, kind)}
    derived = (name for name, source in sources.items() if source.get("stamp") == stamp)
    return sorted(derived, key=lambda name: order_of(adata.uns[name]))
