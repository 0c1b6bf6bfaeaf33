"""``combatcor run`` and ``combatcor apply``."""

import logging
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from anndata import AnnData

from .. import io, pp
from .._bars import make_way
from .._messages import merged_by_cell_type, warn
from .._store.lineage import derived_from
from .._store.results import comparison_title
from .._store.studies import adjusted_layer, read_studies
from ._abundance import KEY as ABUNDANCE_KEY
from ._abundance import (
    abundance_summary,
    add_abundance,
    check_abundance_options,
    drop_abundance,
    tests_abundance,
    tests_genes,
)
from ._call import analyse, mark_factors, model_columns, model_options, preserved, samples_of
from ._gene_sets import read_sets, set_summary, write_sets
from ._input import read_files
from ._look import look
from ._outputs import (
    ABUNDANCE,
    ADJUSTED,
    COUNTS,
    DATA,
    REPORT,
    RESULTS,
    SETS,
    WORKBOOK,
    Writers,
    check_free,
    write_all,
    write_data,
    write_matrix,
    write_table,
)
from ._single_steps import CORRECTION, correction_to_apply, with_single_steps


def run(args: Namespace) -> None:
    if args.groupby is None and args.contrast is None:
        with kept_warnings(show_warning) as messages:
            print(look(args, messages))
        return
    with kept_warnings(show_warning) as messages:
        adata, key = analyse_and_write(args, None, messages)
        lines = [*(_summary(adata, key) if tests_genes(args) else ())]
        text = "\n".join([*lines, *(abundance_summary(adata) if tests_abundance(args) else ())])
    print(f"{text}\nWrote {', '.join(output_names(args))} to {args.out}.")


def _outputs(args: Namespace) -> dict[str, bool]:
    return {
        RESULTS: tests_genes(args),
        ABUNDANCE: tests_abundance(args),
        SETS: args.gene_sets is not None,
        ADJUSTED: args.adjusted_table,
        COUNTS: args.adjusted_counts,
        REPORT: not args.no_report,
        WORKBOOK: args.xlsx,
        DATA: not args.no_h5ad,
    }


def output_names(args: Namespace) -> list[str]:
    return [name for name, wanted in _outputs(args).items() if wanted]


def analyse_and_write(args: Namespace, adata: AnnData | None, messages: list[str]) -> tuple[AnnData, str]:
    """Analyse the files, or ``adata`` in their place, and write the output. The report lists ``messages``."""
    options, names = model_options(args), output_names(args)
    check_abundance_options(args)
    check_free(args.out, names, force=args.force)
    sets = read_sets(args)
    adata = read_files(args, model_columns(args, options)) if adata is None else adata
    if args.sample_key:
        drop_abundance(adata)
    if tests_abundance(args):  # first, as it takes a moment and may well be refused
        add_abundance(adata, args, options)
    if tests_genes(args):
        adata, key = analyse(adata, args, options)
        writers = dict(_writers(adata, key, args, options, messages))
    else:
        adata, key = samples_of(adata, ABUNDANCE_KEY), ABUNDANCE_KEY
        adata.uns[key]["warnings"] = list(messages)
        writers = dict.fromkeys([REPORT, WORKBOOK], partial(_write_file, adata, key))
        writers[DATA] = partial(write_data, adata)
    writers[ABUNDANCE] = lambda path: write_table(adata.uns[ABUNDANCE_KEY]["table"], path)
    writers[SETS] = partial(write_sets, adata, key, sets, args)
    write_all(args.out, {name: writers[name] for name in names}, force=args.force)
    for name in _outputs(args):
        if name not in names and (args.out / name).exists():
            warn(f"{args.out / name} is from an earlier run, and does not describe these results.")
    return adata, key


def _writers(adata: AnnData, key: str, args: Namespace, options: dict[str, Any], messages: list[str]) -> Writers:
    """Give each file's step. All the work that follows the test is inside one, so that it fails only that file."""
    entry = adata.uns[key]
    of_abundance = adata.uns[ABUNDANCE_KEY]["warnings"] if tests_abundance(args) else ()
    told_there = [message for message in of_abundance if message not in entry["warnings"]]
    entry |= {"warnings": [message for message in messages if message not in told_there], "call": args.command_line}

    def counts(path: Path) -> None:
        if entry["params"]["values"] != "counts":
            raise ValueError("--adjusted-counts is for counts. For other values, use --adjusted-table.")
        mark_factors(adata, options)
        pp.combat_seq(adata, args.batch[0], covariates=preserved(args, options), layer=args.layer)
        entry["warnings"] = list(messages)
        write_matrix(adata, "combat_seq", path)

    def data(path: Path) -> None:
        mark_factors(adata, options)
        write_data(with_single_steps(adata, key, args, options), path)

    return {
        RESULTS: partial(write_table, entry["table"]),
        ADJUSTED: partial(write_matrix, adata, adjusted_layer(key)),
        COUNTS: counts,
        REPORT: partial(_write_report, adata, key),
        WORKBOOK: partial(_write_file, adata, key),
        DATA: data,
    }


def _write_report(adata: AnnData, key: str, path: Path) -> None:
    from .. import report, tl
    from .._engine.diagnosis.study import quick_size
    from ..report._size import check_diagnosis_is_quick, check_size

    check_size(adata.uns[key], workbook=False)
    studies = read_studies(adata, key)
    try:
        check_diagnosis_is_quick(adata.uns[key])
        tl.diagnose(adata, key=key, n_genes=min(quick_size(stored, len(studies)) for stored in studies))
    except ValueError as error:
        adata.uns.pop("diagnose", None)
        warn(f"There is no diagnosis. {error}")
    report.write(adata, path, key=key)


def _write_file(adata: AnnData, key: str, path: Path) -> None:
    from .. import report

    report.write(adata, path, key=key)


def _summary(adata: AnnData, key: str) -> Iterator[str]:
    from ..pl._units import threshold_claim
    from ..report._account import comparisons_in, left_out, log_unit, sides

    entry, records = adata.uns[key], [stored.record for stored in read_studies(adata, key)]
    for labels, rows, record, comparison in comparisons_in(entry["table"], records):
        table, title = entry["table"].iloc[rows], comparison_title(labels, entry["params"])
        effects = table["logfoldchanges"][table["pvals_adj"] < 0.05]
        called = f"{len(effects):,} of {table['pvals'].count():,} genes at 5% FDR, by {record.params['method']}"
        ways = f" Genes: {(effects > 0).sum():,} up, {(effects < 0).sum():,} down." if effects.count() else ""
        yield f"{title}: {called}. Samples: {sides(comparison, joint=record.hypothesis.joint)}.{ways}"
    if claim := threshold_claim(entry["params"]):
        yield f"The test asked whether genes differ {claim}."
    yield from set_summary(adata, key)
    yield from left_out(entry)
    if entry["params"]["values"] == "log":
        yield log_unit(entry["params"])
    notes = [
        (study.cell_type, advice) for study in records for advice in study.findings.query("level == 'note'")["advice"]
    ]
    warned = {*entry["warnings"], *(entry["cell_type_warnings"]["warning"] if "cell_type_warnings" in entry else ())}
    notes = [(cell_type, advice) for cell_type, advice in notes if advice not in warned]
    if records[0].cell_type:
        yield from (f"Note on {line}" for line in merged_by_cell_type(notes))
    else:
        yield from (f"Note: {advice}" for _, advice in notes)
    for diagnosis in (adata.uns[name] for name in derived_from(adata, key, "diagnosis")[-1:]):
        if diagnosis.get("recommendation") != diagnosis.get("method"):
            yield f"The diagnosis recommends --method {diagnosis['recommendation']}. {diagnosis['reason']}"


def apply(args: Namespace) -> None:
    check_free(args.out, [ADJUSTED, DATA], force=args.force)
    with kept_warnings(show_warning):
        adata = read_files(args, ())
        fitted = io.read(args.fitted)
        key, layer = args.key or correction_to_apply(fitted), args.key or CORRECTION
        pp.apply_correction(adata, fitted, key=key, layer=args.layer, key_added=layer)
        writers: Writers = {ADJUSTED: partial(write_matrix, adata, layer), DATA: partial(write_data, adata)}
        write_all(args.out, writers, force=args.force)
    print(f"Adjusted {adata.n_obs:,} samples, to the scale of {key!r}.\nWrote {', '.join(writers)} to {args.out}.")


def show_warning(text: str) -> None:
    make_way()
    print(f"combatcor: warning: {text}", file=sys.stderr)


@contextmanager
def kept_warnings(announce: Callable[[str], None]) -> Iterator[list[str]]:
    """Announce each warning once, without its source line, and keep it for the report."""
    messages: list[str] = []

    def show(message: object, *_: object, **__: object) -> None:
        if (text := str(message)) not in messages:
            messages.append(text)
            announce(text)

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
