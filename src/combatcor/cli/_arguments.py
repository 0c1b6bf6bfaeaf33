"""The commands and their options."""

import argparse
from pathlib import Path
from typing import Any

from .. import __version__
from . import _input

#: The arguments whose flag is not simply their name with dashes.
_RENAMED = {
    "batch_key": "--batch",
    "subject_key": "--subject",
    "cell_type_key": "--cell-type",
    "sets": "--gene-sets",
    "n_cells_key": "--n-cells",
}

#: Abbreviations of the flags of ``run`` that worked before a newer flag began with the same letters.
_ABBREVIATIONS = {
    "--encoding": ("--e",),
    "--genes-in": ("--ge", "--gen", "--gene"),
    "--gene-symbols": ("--gene-", "--gene-s"),
    "--groupby": ("--gr", "--gro", "--grou", "--group"),
    "--help": ("--h",),
    "--layer": ("--l",),
    "--long": ("--lo",),
    "--mask-obs": ("--ma",),
    "--min-cells": ("--mi", "--min", "--min-", "--min-c"),
    "--no-report": ("--n", "--no", "--no-"),
}

_EXAMPLES = """examples:
  a first look    combatcor run counts.tsv --samples sheet.xlsx --out de
  counts          combatcor run counts.tsv --samples sheet.xlsx --batch run --groupby status --out de
  three groups    combatcor run counts.tsv --samples sheet.csv --batch run --groupby dose --pairwise --out de
  your own sums   combatcor run counts.tsv --samples sheet.csv --groupby dose --contrast 'top: high - low' --out de
  paired samples  combatcor run expr.csv --samples sheet.csv --subject patient --groupby tissue --out de
  time x arm      combatcor run expr.csv --samples sheet.csv --subject donor --groupby time --interaction arm --out de
  time course     combatcor run counts.tsv --samples sheet.csv --groupby hours --spline 3 --out de
  markers         combatcor run cells.h5ad --sample-key donor --groupby type --reference rest --min-lfc 1 --out de
  single cells    combatcor run cells.h5ad --sample-key sample --cell-type type --batch run --groupby status --out de
  cell numbers    combatcor run cells.h5ad --sample-key sample --cell-type type --groupby status --abundance --out de
  proteomics      combatcor run proteins.tsv --samples sheet.csv --values intensity --groupby status --out de
"""


class _Once(argparse.Action):
    """Store a value, but never over an earlier one."""

    def __call__(self, parser: argparse.ArgumentParser, namespace: Any, values: Any, flag: str | None = None) -> None:
        given = vars(namespace).setdefault("_given", set())
        if self.dest in given:
            parser.error(f"{flag} is given twice, or with an option that says the same. Give it once.")
        given.add(self.dest)
        setattr(namespace, self.dest, self.const if self.nargs == 0 else values)


def _command(commands: Any, name: str, **text: Any) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(name, **text)
    for action in (None, "store"):
        parser.register("action", action, _Once)
    return parser


def parse(words: list[str]) -> argparse.Namespace:
    whole = (
        {short: flag for flag, shorter in _ABBREVIATIONS.items() for short in shorter} if words[:1] == ["run"] else {}
    )
    parts = [word.partition("=") for word in words]
    return build_parser().parse_args([whole.get(flag, flag) + equals + value for flag, equals, value in parts])


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="combatcor", description="Differential expression across batches and donors.")
    parser.add_argument("--version", action="version", version=f"combatcor {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    demo = _command(
        commands,
        "demo",
        help="analyse the two real studies that ship with combatcor",
        description="Compare three tests on the bladder cancer study. Then take the airway study from counts to genes "
        "and pathways. Writes the results and a report for each, airway's in a folder of that name.",
    )
    demo.add_argument("--out", type=Path, metavar="DIR", help="the folder to write to (default: a new combatcor-demo)")
    demo.add_argument("--force", action="store_true", help="replace the output files if they exist")
    run = _command(
        commands,
        "run",
        help="analyse your own files",
        description="Allow for batches and test every gene. Writes results.tsv, adjusted.h5ad and report.html.\n"
        "With nothing to test, it writes samples.html: a look at the samples.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    _add_run_options(run)
    apply = _command(
        commands,
        "apply",
        help="adjust new samples by an earlier correction",
        description="Put new samples on the scale of an earlier run. Writes adjusted.tsv and adjusted.h5ad.",
    )
    add = _add_files(apply)
    add("--fitted", type=Path, required=True, metavar="FILE", help="an h5ad or zarr that holds the correction")
    add("--key", help="the result or correction there (default: the run's result, or else combat_cor)")
    _input.add_file_options(apply)
    _add_output(apply)
    apply.set_defaults(sample_key=None, annotation=None)
    return parser


def _base(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def flags(args: argparse.Namespace) -> dict[str, str]:
    """Give the flag of every argument that a message may name."""
    return {name: f"--{name.replace('_', '-')}" for name in vars(args)} | _RENAMED


def _add_files(command: argparse.ArgumentParser) -> Any:
    add = command.add_argument_group("input").add_argument
    add(
        "expression",
        type=Path,
        metavar="EXPRESSION",
        help="a table (CSV, TSV, xlsx, GCT, GEO), a folder with a file per sample, h5ad, zarr, 10x, loom or MuData",
    )
    add("--samples", type=Path, metavar="SHEET", help="a table with a row per sample (CSV, TSV, xlsx, SDRF, GEO)")
    add("--layer", help="the layer of an h5ad or zarr input to use, in place of X")
    return add


def _add_output(command: argparse.ArgumentParser) -> Any:
    add = command.add_argument_group("output").add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    add("--force", action="store_true", help="replace the output files if they exist")
    return add


def _method(name: str) -> str:
    from .._engine.methods import AUTO, METHODS  # not at the top, so that --help need not wait for them

    if name != AUTO and name not in METHODS:
        raise argparse.ArgumentTypeError(f"invalid choice: {name!r} (choose from {', '.join([AUTO, *METHODS])})")
    return name


def _count_or_word(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _add_switch(add: Any, name: str, on: str, off: str) -> None:
    for flag, value, text in ((f"--{name}", True, on), (f"--no-{name}", False, off)):
        add(flag, dest=name.replace("-", "_"), nargs=0, const=value, help=text)


def _add_run_options(run: argparse.ArgumentParser) -> None:
    add = _add_files(run)
    add("--use-raw", action="store_true", help="take the values from .raw of an h5ad or zarr input")
    kinds = ("auto", "counts", "log", "tpm", "intensity", "beta")
    add("--values", choices=kinds, default="auto", metavar="KIND", help=f"what the values are: {', '.join(kinds)}")
    add("--counts", dest="values", nargs=0, const="counts", help="short for --values counts")
    add(
        "--log-base", type=_base, metavar="BASE", help="the base of log values, such as 2, e or 10, for effects in log2"
    )
    add("--min-count", type=float, default=10, metavar="N", help="the count that makes a gene expressed (default: 10)")
    add(
        "--mask-obs",
        action="append",
        metavar="RULE",
        help="the samples to use: COL=A,B, COL!=C, COL!=NA, or a column of TRUE and FALSE; repeat it for several",
    )
    add("--annotation", type=Path, metavar="FILE", help="a GTF, GFF3 or table that gives the genes' symbols")
    add("--gene-symbols", metavar="COL", help="the table's column of gene symbols (default: one with a usual name)")

    add = run.add_argument_group("what is tested").add_argument
    add(
        "--groupby",
        action="append",
        metavar="COL",
        help="the column to test; repeat it for combined levels, such as drug_7. Without it, see the samples",
    )
    add(
        "--reference",
        metavar="LEVEL",
        help="the level to compare against, or rest (default: the first in natural order)",
    )
    add("--groups", nargs="+", action="extend", metavar="LEVEL", help="the levels to test (default: all)")
    add("--pairwise", action="store_true", help="compare every pair of levels")
    add("--joint", action="store_true", help="give one F-test of all the comparisons")
    add("--interaction", metavar="COL", help="give the effect in each level of this column, and their differences")
    add(
        "--contrast",
        nargs="+",
        action="append",
        metavar="'NAME: SUM'",
        help="sums of the levels of --groupby, such as 'treated: (low + high)/2 - none', or a file of them. Or, in "
        "place of --groupby, weights of coefficients: 'dose[T.high]=1' 'dose[T.low]=-1'; repeat that with --joint",
    )
    add("--spline", type=int, metavar="DF", help="test for any change along a smooth curve in --groupby; 3 is usual")
    add("--min-lfc", type=float, default=0, metavar="LOG2", help="test that the fold change is larger than this")

    add = run.add_argument_group("model").add_argument
    add("--batch", action="append", metavar="COL", help="the column of batches; repeat it for several")
    add("--subject", action="append", metavar="COL", help="the column of donors or animals; repeat it for several")
    add("--covariates", nargs="+", action="append", metavar="COL", help="further columns, or a formula: '~ age + sex'")
    add(
        "--hidden",
        type=_count_or_word,
        metavar="N",
        help="allow for unrecorded batches: auto, or a number of factors",
    )
    add("--controls", metavar="GENES", help="genes that do not change: a file of names, or a column of TRUE and FALSE")
    add("--size-factors", metavar="COL", help="normalise counts by tmm, or by a column such as the spike-ins' total")
    add("--weights", metavar="COL", help="a column of precision weights")
    add(
        "--method",
        type=_method,
        metavar="M",
        help="auto (mixed with --subject, else calibrated), or a method by name, such as combat_cor, "
        "calibrated, one_step, nygaard, naive, mixed, pb_t or pb_wilcoxon. The default is auto, but combat_cor for log "
        "values with one --batch",
    )
    _add_switch(add, "moderate", "share variance information across genes", "fit each gene's variance alone")
    _add_switch(add, "equal-var", "assume that all groups are equally variable", "fit a variance for each group")

    add = run.add_argument_group("gene sets").add_argument
    add("--gene-sets", metavar="SETS", help="also test gene sets: go (human, offline), or a file such as GMT")
    add("--min-size", type=int, metavar="N", help="the fewest tested genes in a set (default: 10)")
    add("--max-size", type=int, metavar="N", help="the most tested genes in a set (default: 500)")

    add = run.add_argument_group("single cells").add_argument
    add("--sample-key", action="append", metavar="COL", help="the rows are cells: sum them by this column; or several")
    add("--cell-type", metavar="COL", help="test each cell type of this column")
    add("--min-cells", type=int, default=10, metavar="N", help="the fewest cells in a pseudobulk sample (default: 10)")
    add("--min-pct", type=float, default=0, metavar="SHARE", help="test only genes seen in this share of cells, as 0.1")
    add("--n-cells", dest="n_cells_key", metavar="COL", help="the rows are sums already, of so many cells")
    add(
        "--abundance",
        action="store_true",
        help="also test the numbers of cells; see abundance.tsv. Without --sample-key, the input is a table of them",
    )
    add("--abundance-only", action="store_true", help="test the numbers of cells, and no genes")

    _input.add_file_options(run)

    add = _add_output(run)
    add("--xlsx", action="store_true", help="also write an Excel workbook, as results.xlsx")
    add("--adjusted-table", action="store_true", help="also write the adjusted log2 values, as adjusted.tsv")
    add(
        "--adjusted-counts",
        action="store_true",
        help="also write counts adjusted by ComBat-seq, as adjusted_counts.tsv",
    )
    add("--no-h5ad", action="store_true", help="skip adjusted.h5ad, which is large and takes a third of a big run")
    add("--no-report", action="store_true", help="skip the diagnosis and report.html")
