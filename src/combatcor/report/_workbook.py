"""The workbook: an overview, a tab per comparison, the gene sets, the samples and the methods."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core import progress
from .._messages import either, warn
from .._store.results import LABELS, comparison_title, comparisons_of
from .._store.slots import read_entry
from .._store.studies import has_studies, read_studies
from ..pl._results import symbols_of, tell_apart
from ..pl._style import without_shared_start
from ..pl._units import adjusted_name, effect_name, threshold_claim, value_name
from ..pl._view import View
from ._abundance import open_abundance
from ._abundance_tabs import TABS, abundance_passages, add_abundance_tabs, write_abundance_alone
from ._account import comparisons_in, sides
from ._comparisons import FDR, call_of
from ._gene_sets import set_tests
from ._methods import paragraph
from ._references import cited
from ._sheets import LONGEST_NAME, new_book
from ._trust import LEVEL_NAMES, Assessment, Level, assess
from ._words import counted

_FIRST = ("symbol", "names", "call", "logfoldchanges", "ci_low", "ci_high", "pvals", "pvals_adj")
_MEANINGS = {
    "symbol": "The gene's symbol.",
    "names": "The gene's name in the data.",
    "call": "Whether the gene differs{claim}, at {fdr} FDR, and in which direction. Empty if that was not shown.",
    "logfoldchanges": "The effect: the {effect}. Positive means {positive}.",
    "ci_low": "The lower end of the effect's 95% interval; -inf if there is none, as when the group has no reads.",
    "ci_high": "The upper end of the effect's 95% interval; inf if there is none, as when the reference has no reads.",
    "pvals": "The p-value. Empty for a gene that could not be tested.",
    "pvals_adj": "The p-value, adjusted for the false discovery rate (FDR) over the genes of this comparison.",
    "scores": "The test statistic.",
    "se": "The standard error of the effect.",
    "df": "The degrees of freedom of the test.",
    "means": "The mean {value} over all samples.",
    "logfoldchanges_shrunk": "The effect, drawn towards zero as far as it is uncertain. Rank genes by this.",
    "mean_group": "The group's mean {adjusted}.",
    "mean_reference": "The reference's mean {adjusted}.",
    "n_group": "The number of samples in the group.",
    "n_reference": "The number of samples in the reference.",
    "pvals_adj_global": "The p-value, adjusted for the FDR over all the comparisons and cell types at once.",
    "pct_group": "The share of the group's cells that have a count of the gene.",
    "pct_reference": "The share of the reference's cells that have a count of the gene.",
    "converged": "Whether the gene's fit converged.",
    "cell_type": "The cell type that was tested.",
    "group": "The level or the variable that was tested, or the contrast's name.",
    "reference": "The level that it was compared against; 0 for a slope or a contrast.",
    "within": "The level in which the effect is taken, or the two levels whose effects are subtracted.",
    "contrast": "The sum that was tested. Its group is what is added, and its reference what is subtracted.",
}
_SET_MEANINGS = {
    "call": "Whether the set moves more than the other genes, at {fdr} FDR, and in which direction.",
    "direction": "How the set moves against the other genes, whether or not that was shown.",
    "n_genes": "The number of the set's genes that were tested.",
    "logfoldchanges": "The mean of its genes' effects. Its sign need not be that of the direction.",
    "pvals_adj": "The p-value, adjusted for the FDR over the sets of this collection and comparison.",
    "leading_genes": "Up to ten of its genes that move its way, the clearest first.",
}
_QUALITY = {
    "n_cells": "Cells",
    "library_size": "Library size",
    "effective_size": "Normalised size",
    "weight": "Weight",
    "variance": "Relative variance",
}
_VERDICT_COLORS = {Level.GOOD: "#1B7F4B", Level.CHECK: "#9A6200", Level.STOP: "#B2182B"}


def write_workbook(adata: AnnData, key: str, path: Path) -> None:
    abundance = open_abundance(adata, key)
    if abundance is not None and abundance.view.stored.key == key:
        write_abundance_alone(abundance, path)
        return
    entry = read_entry(adata, key, "test")
    table, params = entry["table"], entry["params"]
    views = [View(stored) for stored in read_studies(adata, key)] if has_studies(entry) else []
    assessment = assess(adata, key, entry, [view.stored.record for view in views]) if views else None
    comparisons, summaries, shown = comparisons_of(table), [], dict[str, None]()
    with new_book(path, len(comparisons)) as book:
        for name in ("Overview", "Checks", "Gene sets", "Samples", "Methods", *TABS * (abundance is not None)):
            book.claim(name)
        overview = book.add_tab("Overview")
        if assessment is not None:
            checks = pd.DataFrame(_checks(assessment), columns=["Level", "About", "Cell types", "Note"])
            book.add_table("Checks", _without_empty(checks), wrap=True)
        if abundance is not None:
            add_abundance_tabs(book, abundance)
        tabs = [book.claim(name) for name in _tab_names([labels for labels, _ in comparisons], params)]
        for tab, (labels, rows) in progress.counted(list(zip(tabs, comparisons, strict=True)), "Writing the workbook"):
            genes = _genes(adata, table.iloc[rows])
            book.add_table(tab, genes)
            summaries.append({"Comparison": comparison_title(labels, params), **_counts(genes)})
            shown |= dict.fromkeys(genes.columns)
        summary = pd.DataFrame(summaries)
        if tests := set_tests(adata, key):
            book.add_table("Gene sets", _gene_sets(tests))
        if views:
            book.add_table("Samples", _samples(entry, views))
            in_table = comparisons_in(table, [view.stored.record for view in views])
            sizes = [sides(recorded, joint=bool(params["joint"])) for *_, recorded in in_table]
            summary.insert(summary.shape[1] - 1, "Samples", sizes)
        passages = [*_account(adata, entry, views), *_meanings(list(shown), params)]
        if tests:
            passages += [(f"Gene sets: {name}", text.format(fdr=f"{FDR:.0%}")) for name, text in _SET_MEANINGS.items()]
        book.add_passages("Methods", [*passages, *(abundance_passages(abundance) if abundance else ())])
        lines = list(_headlines(params, assessment, book.omissions))
        if abundance is not None:
            lines.append((f"The tab {TABS[0]} says which cell types differ in number.", {}))
        overview.set_row(0, 24)
        for row, (text, style) in enumerate(lines):
            book.write_text(overview, row, 0, text, book.style(**style))
        book.write_table(overview, _without_empty(summary), top=len(lines) + 1, links=tabs)
    if book.omissions:
        warn(f"{' '.join(book.omissions)} The whole table is {either('from `get.de_table`', 'results.tsv')}.")


def _tab_names(comparisons: Sequence[Mapping[str, str]], params: Mapping[str, Any]) -> list[str]:
    """Where a title does not fit a tab, keep what tells the comparisons apart. A tab's last column has any sum."""
    is_named = "contrast" in comparisons[0] and params["groupby"] is not None and not params["joint"]
    titles = tell_apart(comparisons, params)[1]
    names = [title.replace(": ", " = ", 1) if is_named else title.replace(" against ", " vs ") for title in titles]
    is_mangled = is_named and any(set(name) & set("/*") for name in names)  # Excel allows neither
    if max(map(len, names)) <= LONGEST_NAME and not is_mangled:
        return names
    telling = [name for name in comparisons[0] if _is_telling(name, comparisons) or (is_named and name == "group")]
    columns = [[labels[name] for labels in comparisons] for name in telling]
    if not is_named:
        columns = list(map(without_shared_start, columns))
    joiner = " vs " if telling == ["group", "reference"] else ", "
    return [joiner.join(filter(None, words)) for words in zip(*columns, strict=True)] or names


def _is_telling(name: str, comparisons: Sequence[Mapping[str, str]]) -> bool:
    return name != "contrast" and any(labels[name] != comparisons[0][name] for labels in comparisons)


def _without_empty(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[:, [bool((column.notna() & (column != "")).any()) for _, column in table.items()]]


def _genes(adata: AnnData, rows: pd.DataFrame) -> pd.DataFrame:
    """Give a comparison's tab: what is read most comes first, and the columns that name the comparison last."""
    rows = rows.assign(call=call_of(rows["logfoldchanges"], rows["pvals_adj"]))
    if "symbol" not in rows and ((symbols := symbols_of(adata, pd.Index(rows["names"]))) != rows["names"]).any():
        rows = rows.assign(symbol=symbols)
    others = [name for name in rows if name not in (*_FIRST, *LABELS)]
    needed = ("call", "pvals", "pvals_adj")
    order = [name for name in (*_FIRST, *others, *LABELS) if name in rows]
    return rows[[name for name in order if name in needed or rows[name].notna().any()]]


def _gene_sets(tests: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """List the sets of every collection and comparison, laid out as the genes are."""
    tables = [
        test["table"].assign(collection=test["params"]["sets"] or f"Collection {number}")
        for number, test in enumerate(tests, 1)
    ]
    sets = pd.concat(tables, ignore_index=True)
    sets.insert(1, "call", np.where(sets["pvals_adj"] < FDR, sets["direction"], ""))
    last = [name for name in (*LABELS, "collection") if name in sets]
    return sets[[*sets.columns.drop(last), *last]]


def _counts(genes: pd.DataFrame) -> dict[str, Any]:
    called = genes[genes["call"] != ""]
    signed = "logfoldchanges" in genes
    return {
        "Genes that differ": len(called),
        "Up": (called["call"] == "up").sum() if signed else np.nan,
        "Down": (called["call"] == "down").sum() if signed else np.nan,
        "Tested": genes["pvals"].count(),
        "Strongest evidence": ", ".join(map(str, called["symbol" if "symbol" in called else "names"].head(3))),
    }


def _headlines(
    params: Mapping[str, Any], assessment: Assessment | None, omissions: Sequence[str]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Give the lines above the overview's table, and their styles."""
    by = f" by {params['groupby']}" if params["groupby"] else ""
    yield f"Differential expression{by}", {"bold": True, "font_size": 14}
    claim = " ".join(filter(None, ["Genes that differ", threshold_claim(params)]))
    yield f"{claim}, at a false discovery rate (FDR) of {FDR:.0%} in each comparison. Click one for its genes.", {}
    if assessment is not None:
        style = {"bold": True, "font_color": _VERDICT_COLORS[assessment.verdict.level]}
        skipped = f" {counted(len(assessment.skipped), 'cell type')} could not be tested." if assessment.skipped else ""
        yield f"{assessment.verdict.headline}.{skipped} The tab Checks says more.", style
    if omissions:
        more = f" There are {len(omissions) - 1:,} more such cuts." if len(omissions) > 1 else ""
        yield omissions[0] + more, {"bold": True, "font_color": _VERDICT_COLORS[Level.STOP]}


def _checks(assessment: Assessment) -> Iterator[tuple[str, str, str, str]]:
    for note in assessment.notes:
        yield LEVEL_NAMES[note.level], note.title, ", ".join(note.cell_types), note.text
    for cell_type, reason in assessment.skipped:
        yield "Note", "Not tested", cell_type, reason
    for text in assessment.read:
        yield "Note", "Reading the files", "", text
    if assessment.verdict.text:
        yield "Note", "Simulation", "", assessment.verdict.text
    if assessment.too_small:
        text = "There are too few genes or samples for all the checks of outliers and duplicates."
        yield "Note", "Checks of the samples", ", ".join(assessment.too_small), text


def _samples(entry: Mapping[str, Any], views: Sequence[View]) -> pd.DataFrame:
    """List the samples with the model's variables as they were tested, and then those that were left out."""
    parts = [_tested_samples(view) for view in views]
    parts.append(pd.DataFrame({"Sample": [str(name) for name in entry["masked_samples"]], "Left out": "masked"}))
    if "left_out" in entry:
        titles = {"sample": "Sample", "cell_type": "Cell type", "n_cells": "Cells", "reason": "Left out"}
        dropped = entry["left_out"][list(titles)].rename(columns=titles)
        told = (dropped["Left out"] == "masked") & dropped["Sample"].isin(parts[-1]["Sample"])
        parts.append(dropped[~told])
    return _without_empty(pd.concat([part for part in parts if len(part)], ignore_index=True))


def _tested_samples(view: View) -> pd.DataFrame:
    record = view.stored.record
    described: dict[str, Any] = {"Sample": view.names(np.arange(len(record.samples))), "Cell type": record.cell_type}
    measures = {title: record.quality[name].to_numpy() for name, title in _QUALITY.items() if name in record.quality}
    for factor in range(int(record.params.get("n_hidden", 0))):
        measures[f"Hidden factor {factor + 1}"] = record.design.matrix[:, factor]
    measures["Outlier"] = view.outliers
    for column in (*record.design.sources.values(), *record.subjects):
        if column.values.ndim == 1:
            clashes = column.name in ("Sample", "Cell type", "Left out", *measures)
            values = np.array(column.levels, dtype=object)[column.values] if column.levels else column.values
            described[f"{column.name} (in the model)" if clashes else column.name] = values
    return pd.DataFrame(described | measures)


def _account(adata: AnnData, entry: Mapping[str, Any], views: Sequence[View]) -> Iterator[tuple[str, str]]:
    if not views:  # a single step keeps only its settings
        settings = ((name, value) for name, value in entry["params"].items() if isinstance(value, str | int | float))
        yield "Settings", ", ".join(f"{name}={value!r}" for name, value in settings)
        return
    methods = paragraph(adata, views[0].stored.key, entry, [view.stored.record for view in views])
    yield "For your paper", methods
    yield "To repeat this analysis", str(entry["call"])
    yield "Stamp of the result", str(entry["stamp"])
    for reference in cited(methods):
        yield "Reference", f"{reference.authors}. {reference.source}. doi:{reference.doi}"


def _meanings(columns: Sequence[str], params: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    claim = threshold_claim(params)
    words = {"claim": claim and f" {claim}", "fdr": f"{FDR:.0%}", "effect": effect_name(params)}
    words["adjusted"] = adjusted_name(params)
    words["positive"] = "higher in the group than in the reference"
    if "contrast" in columns or params["groupby"] is None:
        words["positive"] = "that the contrast's sum is above zero"
    elif params.get("slope"):
        words["positive"] = f"higher with more {params['groupby']}"
    for name in columns:
        if name in _MEANINGS:
            yield f"Column: {name}", _MEANINGS[name].format(value=value_name(params), **words)
