"""``combatcor run`` with nothing to test: a look at the samples."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from pathlib import Path

from .._engine.pseudobulk.aggregation import aggregate
from .._engine.pseudobulk.existing_sums import layer_of_sums
from .._engine.survey import survey
from .._matrix.access import source_of
from .._messages import option
from ._call import chosen_samples
from ._input import read_files
from ._outputs import LOOK, LOOK_TABLE, Writers, check_free, write_all, write_table

#: With any of these, a test was meant.
_OF_A_TEST = [
    "reference",
    "groups",
    "pairwise",
    "joint",
    "interaction",
    "spline",
    "min_lfc",
    "min_pct",
    "abundance",
    "abundance_only",
    "covariates",
    "hidden",
    "controls",
    "weights",
    "size_factors",
    "method",
    "gene_sets",
    "min_size",
    "max_size",
    "xlsx",
    "adjusted_table",
    "adjusted_counts",
    "no_report",
]


def look(args: Namespace, messages: list[str]) -> str:
    """Write the page and its table, and give what to print. The page lists ``messages``."""
    from ..report._look import look_page, look_table

    given = [name for name in _OF_A_TEST if getattr(args, name)]
    if given := given + [name for name in ("moderate", "equal_var") if getattr(args, name) is not None]:
        raise ValueError(
            f"{option(given[0])} is for a test. Pass --groupby or --contrast, to say what is tested; or leave it out, "
            "for a look at the samples."
        )
    if args.cell_type and not args.sample_key:
        raise ValueError("--cell-type needs --sample-key, the column that says which sample a cell is from.")
    check_free(args.out, [LOOK, LOOK_TABLE], force=args.force)
    adata, first = read_files(args, (), needs_sheet=False), [*(args.batch or ()), *(args.subject or ())]
    mask = chosen_samples(adata, args)
    if args.sample_key:
        source = {"layer": args.layer, "use_raw": args.use_raw, "min_cells": args.min_cells, "mask_obs": mask}
        source |= {"layer": layer_of_sums(adata, args.layer, args.use_raw), "n_cells_key": args.n_cells_key}
        looked = survey(aggregate(adata, args.sample_key, args.cell_type, **source), None, "counts")
    else:
        values = "log" if args.log_base is not None and args.values == "auto" else args.values
        looked = survey(adata, source_of(args.layer, args.use_raw), values, mask)

    def page(path: Path) -> None:
        path.write_text(look_page(looked, first, messages, args.command_line), encoding="utf-8", newline="\n")

    writers: Writers = {LOOK: page, LOOK_TABLE: partial(write_table, look_table(looked))}
    write_all(args.out, writers, force=args.force)
    return (
        f"No gene was tested. Wrote {LOOK} and {LOOK_TABLE} to {args.out}: a look at {len(looked.obs):,} samples.\n"
        "To test, name a column of the samples in --groupby."
    )
