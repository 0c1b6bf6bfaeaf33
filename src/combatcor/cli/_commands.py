"""``combatcor demo`` and ``combatcor run``."""

import logging
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count
from pathlib import Path

import pandas as pd

from .. import datasets, get, tl
from ._analysis import Analysis, analyse, choose_method, read_input
from ._arguments import build_parser
from ._hints import with_hint
from ._outputs import DATA, REPORT, RESULTS, check_free, write_all, write_data, write_table
from ._report import comparisons, render


def run(args: Namespace) -> None:
    method = choose_method(args)
    check_free(args.out, [RESULTS, DATA] if args.no_report else [RESULTS, DATA, REPORT], force=args.force)
    with _shown_warnings() as messages:
        analysis = analyse(read_input(args), args, method)
        if args.no_report and (args.out / REPORT).exists():
            warnings.warn(
                f"{args.out / REPORT} is from an earlier run, and does not describe these results.", stacklevel=1
            )
    written = _write(analysis, messages)
    for title, _, table in comparisons(analysis):
        called = (table["pvals_adj"] < 0.05).sum()
        print(f"{title}: {called:,} of {table['pvals'].count():,} genes at 5% FDR, by {method}.")
    if (found := analysis.diagnoses.get("")) and found.recommendation != method:
        print(f"The diagnosis recommends --method {found.recommendation}. {found.reason}")
    print(written)


def demo(args: Namespace) -> None:
    folders = (Path("combatcor-demo" + (f"-{i}" if i > 1 else "")) for i in count(1))
    folder = args.out or next(path for path in folders if args.force or not path.exists())
    check_free(folder, [RESULTS, DATA, REPORT], force=args.force)
    request = build_parser().parse_args(["run", "bladder", "--batch=batch", "--groupby=status", f"--out={folder}"])
    request.force, adata = args.force, datasets.bladder()
    with _shown_warnings() as messages:
        analysis = analyse(adata, request, "combat_cor")
        tl.gls_de(adata, "status", method="naive", key_added="naive")
    written = _write(analysis, messages)
    top = analysis.table.head(10)[["names", "logfoldchanges", "pvals", "pvals_adj"]]
    print(f"The bladder cancer study of Dyrskjøt et al. (2004): {adata.n_obs} samples, {adata.n_vars:,} probes.\n")
    print(f"Design\n{pd.crosstab(adata.obs['status'], adata.obs['batch'])}\n")
    print(f"Top genes, cancer against control\n{top.to_string(index=False, float_format='{:.3g}'.format)}\n")
    print("Genes called at 5% FDR")
    for name, key in (("ComBat, then a naive test", "naive"), ("ComBat+Cor", "gls_de")):
        print(f"  {name:<27}{(get.de_table(adata, key)['pvals_adj'] < 0.05).sum():,}")
    print(f"\n{written}")


@contextmanager
def _shown_warnings() -> Iterator[list[str]]:
    """Print each warning once, without its source line, and keep it for the report."""
    messages: list[str] = []

    def show(message: object, *_: object, **__: object) -> None:
        if (text := with_hint(message)) not in messages:
            messages.append(text)
            print(f"combatcor: warning: {text}", file=sys.stderr)

    def divert(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            show(record.getMessage())
        return record.levelno < logging.WARNING

    logger = logging.getLogger("combatcor")
    logger.addFilter(divert)
    with warnings.catch_warnings(), ExitStack() as stack:
        stack.callback(logger.removeFilter, divert)
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield messages


def _write(analysis: Analysis, messages: list[str]) -> str:
    args = analysis.args
    writers: dict[str, Callable[[Path], object]] = {RESULTS: partial(write_table, analysis.table)}
    if not args.no_report:
        writers[REPORT] = partial(Path.write_text, data=render(analysis, messages), encoding="utf-8")
    writers[DATA] = partial(write_data, analysis.adata)
    write_all(args.out, writers, force=args.force)
    return f"Wrote {', '.join(writers)} to {args.out}."
