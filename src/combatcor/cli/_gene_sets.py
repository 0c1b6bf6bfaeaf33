"""``--gene-sets``."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from anndata import AnnData

from .. import get, tl
from .._core.sets.collection import Collection
from .._engine.gene_sets.testing import check_method
from .._engine.methods import DEFAULT, METHODS
from .._store.gene_sets import KIND, full_names
from .._store.lineage import derived_from
from .._store.results import comparison_title, comparisons_of
from ..io._gene_sets import open_sets
from ._outputs import write_table


def _sizes(args: Namespace) -> dict[str, Any]:
    return {name: size for name in ("min_size", "max_size") if (size := getattr(args, name)) is not None}


def read_sets(args: Namespace) -> Collection | None:
    """Find any fault of the request before the analysis, which may be long."""
    if args.gene_sets is None:
        if _sizes(args):
            raise ValueError("--min-size and --max-size are sizes of gene sets, so they need --gene-sets.")
        return None
    check_method(METHODS.get(args.method, DEFAULT), joint=args.joint)
    return open_sets(args.gene_sets)


def write_sets(adata: AnnData, key: str, sets: Any, args: Namespace, path: Path) -> None:
    tl.gene_sets(adata, sets, key=key, **_sizes(args))
    write_table(get.gene_set_table(adata, key), path)


def set_summary(adata: AnnData, key: str) -> Iterator[str]:
    for entry in (adata.uns[name] for name in derived_from(adata, key, KIND)[-1:]):
        yield f"Gene sets: {entry['matching']}"
        for labels, rows in comparisons_of(entry["table"]):
            table = entry["table"].iloc[rows]
            called = table[table["pvals_adj"] < 0.05]
            leader = full_names(entry, called["set"][:1])
            best = f", led by {leader[0]} ({called['direction'].iat[0]})" if leader else ""
            title = comparison_title(labels, entry["params"])
            yield f"{title}: {len(called):,} of {table['pvals'].count():,} sets at 5% FDR{best}."
