"""Writing to an AnnData: all at once, at the end of a call, and never into a view's parent."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd
from anndata import AnnData, ImplicitModificationWarning

from .._calls import if_cut_short
from .._matrix.access import is_lazy
from .._messages import unknown
from .migrations import migrated

FORMAT_VERSION = 4

_MAKERS = {
    "correction": "`pp.combat_cor` or `pp.remove_batch_effect`",
    "test": "`tl.de`, `tl.pseudobulk_de`, `tl.abundance`, `tl.gls_de` or `tl.pb_test`",
    "diagnosis": "`tl.diagnose`",
    "test of gene sets": "`tl.gene_sets`",
}


def kind_of(entry: object) -> str | None:
    """Say which of our records an ``uns`` entry is, if any."""
    return str(entry["kind"]) if isinstance(entry, Mapping) and {"kind", "format_version"} <= set(entry) else None


def keys_of(adata: AnnData, kind: str) -> list[str]:
    return [key for key, entry in adata.uns.items() if kind_of(entry) == kind]


def new_entry(kind: str, **content: Any) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "kind": kind, **content}


def read_entry(adata: AnnData, key: str, kind: str) -> Mapping[str, Any]:
    entry = adata.uns.get(key)
    if isinstance(entry, Mapping) and entry.get("format_version", 0) > FORMAT_VERSION:
        raise ValueError(
            f"uns[{key!r}] has format version {entry['format_version']}, and this combatcor reads up to "
            f"{FORMAT_VERSION}. Upgrade the package."
        )
    if kind_of(entry) != kind:
        others = keys_of(adata, kind)
        raise KeyError(
            f"{unknown('key', key, others) if others else f'There is no {kind} in uns[{key!r}].'} "
            f"Run {_MAKERS[kind]} first, and again after `anndata.concat`."
        )
    return migrated(_loaded(entry), FORMAT_VERSION)


def _loaded(value: Any) -> Any:
    """Load what ``read_lazy`` left on disk."""
    if hasattr(value, "to_memory"):
        return value.to_memory()
    if isinstance(value, Mapping):
        return {name: _loaded(part) for name, part in value.items()}
    return value.compute(scheduler="synchronous") if is_lazy(value) else value


def order_of(entry: Any) -> int:
    """Say how late an entry was stored among its AnnData's; 0 for one from before that was kept."""
    return int(entry.get("order", 0)) if kind_of(entry) else 0


def storable(frame: pd.DataFrame) -> pd.DataFrame:
    """Give a copy of ``obs`` or ``var`` that can be written from ``uns``, where AnnData does not tidy it."""
    frame = frame.loc[:, ~frame.columns.duplicated() & (frame.columns != "_index")].rename_axis(index=None)
    frame = frame.set_axis([str(name).replace("/", "∕") for name in frame.columns], axis=1)
    return frame.assign(**{name: _plain(column) for name, column in frame.items()}).set_axis(frame.index.astype(object))


def _plain(column: pd.Series) -> Any:
    """Turn text and dates into categories of plain strings, which every version of anndata writes."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = column.cat.categories
        return column.cat.rename_categories(labels.astype(object)) if labels.dtype.kind == "O" else column
    if column.dtype.kind not in "OmM":
        return column
    codes, labels = pd.factorize(column.astype(object).map(str, na_action="ignore"), sort=True)
    return pd.Categorical.from_codes(codes, labels.astype(object))


def check_target(adata: AnnData, key: str, kind: str | None, *, copy: bool) -> None:
    """Make sure, before any work, that the result can be stored under ``key``."""
    if not isinstance(key, str) or key.strip(".") == "" or "/" in key or "\\" in key:
        raise ValueError(f"`key_added` must be a name without slashes, which h5ad and zarr cannot store, not {key!r}.")
    if (held := kind_of(adata.uns.get(key))) not in (None, kind):
        raise ValueError(f"uns[{key!r}] holds a {held}, which this call would spoil. Choose another `key_added`.")
    if adata.isbacked and (copy or adata.is_view):
        raise ValueError(
            "A backed AnnData cannot be copied, nor written to as a view. Use the whole object with "
            "`copy=False`, or load it with `.to_memory()`."
        )


def store(adata: AnnData, *, copy: bool, **slots: Mapping[str, Any]) -> AnnData | None:
    """Assign ``slots``, such as ``layers={"name": array}``. A value of None removes a stale entry."""
    target = adata.copy() if copy else adata
    with all_or_nothing(target, frames=slots.keys() & {"obs", "var"}):
        if target.is_view:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ImplicitModificationWarning)
                target.uns = dict(target.uns)  # any assignment detaches a view from its parent
        for key, entry in slots.get("uns", {}).items():
            if kind_of(entry):  # h5ad and zarr do not keep the order of uns
                orders = (order_of(other) for name, other in target.uns.items() if name != key)
                entry["order"] = 1 + max(orders, default=0)
        for slot, entries in slots.items():
            for name, value in entries.items():
                _assign(target, slot, name, value)
    return target if copy else None


@contextmanager
def all_or_nothing(adata: AnnData, frames: Iterable[str] = ()) -> Iterator[None]:
    """Put an AnnData back as it was, a view as a view, if this block fails, or the rest of its call is interrupted.

    The block may replace whole entries, and columns of the ``frames`` that are named. No matrix is copied.
    """
    copies = {id(frame): frame.copy() for frame in (getattr(adata, name) for name in frames)}
    fields = {name: copies.get(id(value), value) for name, value in vars(adata).items()}
    mappings = [(value, dict(value)) for value in fields.values() if isinstance(value, dict)]

    def restore() -> None:
        for mapping, entries in [(vars(adata), fields), *mappings]:
            mapping.clear()
            mapping.update(entries)

    if_cut_short(restore)
    try:
        yield
    except BaseException:
        restore()
        raise


def _assign(adata: AnnData, slot: str, name: str, value: Any) -> None:
    if value is not None:
        getattr(adata, slot)[name] = value
    elif name in getattr(adata, slot):
        del getattr(adata, slot)[name]
