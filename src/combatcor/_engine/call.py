"""The call that repeats an analysis, as text that can be run."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._design.columns import read_mask, series
from .._design.formula import as_names
from .._matrix.access import source_of, var_of
from .inputs import read_controls

#: A longer list is kept beside the call, which then says where.
MOST_SPELLED_OUT = 500


def with_lists(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Turn generators into lists: the analysis would use them up, and leave nothing to record."""
    return {name: list(value) if isinstance(value, Iterator) else value for name, value in arguments.items()}


def call_entry(function: Callable[..., object], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Give the ``call``, with the arguments that are not at their defaults, and the ``long_lists`` that it reads."""
    given, long_lists = ["adata"], {}
    for name, parameter in inspect.signature(function).parameters.items():
        value = arguments[name]
        if name in ("adata", "copy"):
            continue
        if name in ("mask_obs", "controls") and value is not None and not isinstance(value, str):
            test, members = _as_membership(*(_samples if name == "mask_obs" else _genes)(arguments))
            listed = repr(members)
            if len(members) > MOST_SPELLED_OUT:
                long_lists[name] = members
                listed = f"adata.uns[{str(arguments['key_added'])!r}]['long_lists'][{name!r}]"
            given.append(f"{name}={test}({listed})")
        elif (text := repr(_plain(value, keyed=name == "contrast"))) != repr(parameter.default):
            given.append(text if name == "groupby" else f"{name}={text}")
    return {"call": f"cc.tl.{function.__name__}({', '.join(given)})", "long_lists": long_lists}


def _plain(value: Any, *, keyed: bool) -> Any:
    """Give Python's own types, whose text needs no import. ``keyed`` is for where the index of a Series matters."""
    if isinstance(value, np.ndarray):
        value = np.asarray(value)[()]
    if value is None:
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if keyed and hasattr(value, "keys"):
        return {str(name): _plain(weight, keyed=False) for name, weight in dict(value).items()}
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        items = [_plain(item, keyed=keyed) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    return str(value)  # a level, such as a date, is found by its label


def _samples(arguments: Mapping[str, Any]) -> tuple[Array, dict[str, pd.Index]]:
    """Give the mask of samples or cells, and the labels that may describe it, by the code that gives them."""
    adata: AnnData = arguments["adata"]
    keys = ("sample_key", "cell_type_key", "interaction", "groupby") if "sample_key" in arguments else ()
    columns = [name for key in keys for name in as_names(arguments[key])]
    labels = {f"adata.obs[{name!r}].astype(str)": pd.Index(series(adata, name).astype(str)) for name in columns}
    return read_mask(adata, arguments["mask_obs"], "obs"), labels | _names("adata.obs_names", adata.obs_names)


def _genes(arguments: Mapping[str, Any]) -> tuple[Array, dict[str, pd.Index]]:
    adata: AnnData = arguments["adata"]
    var = var_of(adata, source_of(arguments["layer"], arguments["use_raw"]))
    mask = read_controls(adata, var, arguments["controls"])
    assert mask is not None
    return mask, _names("adata.raw.var_names" if arguments["use_raw"] else "adata.var_names", var.index)


def _names(code: str, names: pd.Index) -> dict[str, pd.Index]:
    """Positions come last, for names that are repeated."""
    return {code: names, f"{code}.to_series().reset_index(drop=True).index": pd.RangeIndex(len(names))}


def _as_membership(mask: Array, labels: Mapping[str, pd.Index]) -> tuple[str, list[Any]]:
    """Say a mask by the first labels that settle it, listing those inside it or, if fewer, those outside."""
    code, index = next(
        (code, index)
        for code, index in labels.items()
        if not index.hasnans and not index[~mask].isin(index[mask]).any()
    )
    inside, outside = index[mask].unique().tolist(), index[~mask].unique().tolist()
    return (f"{code}.isin", inside) if len(inside) < len(outside) else (f"~{code}.isin", outside)
