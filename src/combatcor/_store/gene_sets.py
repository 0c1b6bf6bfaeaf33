"""What ``tl.gene_sets`` stores, and which such entry a call means."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._core.sets.collection import first_of_groups, membership
from .choice import resolve_key
from .lineage import derived_from, read_derived
from .slots import keys_of, kind_of

KIND = "test of gene sets"


def default_key(key: str) -> str:
    return f"{key}_gene_sets"


def sets_entry(names: Array, members: Any, genes: pd.Index) -> dict[str, Array]:
    return {
        "names": names,
        "sizes": np.diff(members.indptr),
        "members": members.indices.astype(np.int32),
        "genes": genes.to_numpy(dtype=object),
    }


def stored_members(entry: Mapping[str, Any], names: Any) -> Any:
    """Give the named sets, over the entry's genes."""
    sets = entry["sets"]
    members = membership(np.asarray(sets["members"]), np.asarray(sets["sizes"]), len(sets["genes"]))
    return members[pd.Index(sets["names"], dtype=object).get_indexer(pd.Index(names, dtype=object))]


def full_names(entry: Mapping[str, Any], names: Iterable[str]) -> list[str]:
    """Put the words before each name that is a bare id."""
    table = entry["table"]
    words = dict(table[["set", "description"]].drop_duplicates().to_numpy()) if "description" in table else {}
    return [f"{words[name]} ({name})" if words.get(name) else name for name in names]


def read_set_test(adata: AnnData, key: str | None) -> Mapping[str, Any]:
    """Read the entry under ``key``, or else the latest of the result that ``key`` means."""
    stored = keys_of(adata, KIND)
    if key not in stored and (key is not None or keys_of(adata, "test")):
        key = resolve_key(adata, key)
        if kind_of(adata.uns.get(key)) == "test":
            key = [default_key(key), *derived_from(adata, key, KIND)][-1]
    elif key is None:
        key = stored[0] if len(stored) == 1 else default_key("de")
    return read_derived(adata, str(key), KIND, "Run `tl.gene_sets` again.")


def distinct_sets(entry: Mapping[str, Any], table: pd.DataFrame, most: int | None = None) -> pd.DataFrame:
    """Keep the first of each group of overlapping sets in one comparison, and name the others in ``similar_sets``."""
    names = table["set"].to_numpy(dtype=object)
    firsts = first_of_groups(stored_members(entry, names), table["direction"].to_numpy(dtype=object) == "up", most)
    kept = np.flatnonzero(firsts == np.arange(len(names)))
    return table.iloc[kept].assign(similar_sets=[names[firsts == first][1:].tolist() for first in kept])
