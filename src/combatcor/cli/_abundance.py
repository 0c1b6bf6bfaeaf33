"""``--abundance``: the numbers of cells, beside the genes or alone."""

from __future__ import annotations

import inspect
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from anndata import AnnData

from .. import tl
from .._messages import option
from .._store.choice import abundance_keys
from .._store.results import comparison_title, comparisons_of
from ._call import chosen_samples, one_or_list

KEY = "abundance"
#: These would be ignored where no gene is tested.
_OF_GENES = [
    "use_raw",
    "log_base",
    "min_pct",
    "hidden",
    "controls",
    "size_factors",
    "weights",
    "method",
    "gene_sets",
    "annotation",
    "gene_symbols",
    "adjusted_table",
    "adjusted_counts",
]


def tests_abundance(args: Namespace) -> bool:
    return bool(args.abundance or args.abundance_only)


def tests_genes(args: Namespace) -> bool:
    """Without ``--sample-key``, the input of ``--abundance`` is a table of cell types, and has no genes."""
    return not (args.abundance_only or (args.abundance and not args.sample_key))


def check_abundance_options(args: Namespace) -> None:
    if tests_abundance(args) and args.sample_key and not args.cell_type:
        raise ValueError("To count the cells of each type, --abundance needs --cell-type, the column of cell types.")
    given = [name for name in _OF_GENES if getattr(args, name)]
    given += [name for name in ("moderate", "equal_var") if getattr(args, name) is not None]
    given += ["values"] * (args.values not in ("auto", "counts"))
    if given and not tests_genes(args):
        raise ValueError(f"{option(given[0])} is for genes, and this run tests only numbers of cells. Leave it out.")


def drop_abundance(cells: AnnData) -> None:
    """A test that the input brings along is no part of this run, and must not get into its report."""
    for key in abundance_keys(cells):
        del cells.uns[key]


def add_abundance(adata: AnnData, args: Namespace, options: dict[str, Any]) -> None:
    design = {name: value for name, value in options.items() if name in inspect.signature(tl.abundance).parameters}
    source = {"layer": args.layer}
    if args.sample_key:
        source = {"sample_key": one_or_list(args.sample_key), "cell_type_key": args.cell_type}
    tl.abundance(adata, mask_obs=chosen_samples(adata, args), n_cells_key=args.n_cells_key, **source, **design)
    adata.uns[KEY]["call"] = args.command_line


def abundance_summary(adata: AnnData) -> Iterator[str]:
    entry = adata.uns[KEY]
    for labels, rows in comparisons_of(entry["table"]):
        table = entry["table"].iloc[rows]
        called = table[table["pvals_adj"] < 0.05]
        ways = (" (up)" if effect > 0 else " (down)" if effect < 0 else "" for effect in called["logfoldchanges"])
        best = ", ".join(f"{name}{way}" for name, way in zip(called["names"][:3], ways, strict=False))
        yield (
            f"Numbers of cells, {comparison_title(labels, entry['params'])}: {len(called):,} of "
            f"{table['pvals'].count():,} cell types at 5% FDR{f', led by {best}' * bool(best)}."
        )
