"""The options that say how to read the files, and the call that reads them."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Collection
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from anndata import AnnData


def add_file_options(run: ArgumentParser) -> None:
    add = run.add_argument_group("ambiguous files").add_argument
    add("--genes-in", choices=("rows", "columns"), help="the orientation of the table")
    add("--sample-column", metavar="COL", help="the sheet's column of sample names")
    add(
        "--quantity",
        metavar="TEXT",
        help="what to read if each sample has several: 'LFQ intensity', a column, a strand, a modality",
    )
    add("--long", nargs=3, metavar=("SAMPLE", "FEATURE", "VALUE"), help="the columns of a table with a row per value")
    add("--tab", metavar="NAME", help="the table's tab, in a workbook")
    add("--samples-tab", metavar="NAME", help="the sheet's tab, in a workbook")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", metavar="NAME", help="the encoding, if it is not UTF-8, UTF-16 or cp1252")


def read_files(args: Namespace, model_columns: Collection[str], *, needs_sheet: bool = True) -> AnnData:
    from .. import io

    adata = io.read(
        args.expression,
        args.samples,
        genes_in=args.genes_in,
        sample_column=args.sample_column,
        quantity=args.quantity,
        long=args.long,
        tab=args.tab,
        samples_tab=args.samples_tab,
        decimal=args.decimal,
        encoding=args.encoding,
        annotation=args.annotation,
        strict=model_columns,
        backed=args.sample_key is not None,
    )
    if needs_sheet and adata.obs.columns.empty:
        raise ValueError(f"{args.expression} says nothing about its samples. Pass a sample sheet with --samples.")
    return adata
