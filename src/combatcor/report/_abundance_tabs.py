"""The workbook's tabs for a test of numbers of cells."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from .._store.results import LABELS, comparison_title, with_text
from ..pl._units import effect_name, threshold_claim
from ._abundance import MEANING, UNCHECKED, Abundance
from ._comparisons import FDR, call_of
from ._references import cited
from ._sheets import Book, new_book
from ._trust import LEVEL_NAMES

TABS = ("Abundance", "Numbers of cells")
_FIRST = ("names", "call", "logfoldchanges", "ci_low", "ci_high", "mean_group", "mean_reference", "pvals", "pvals_adj")


def add_abundance_tabs(book: Book, abundance: Abundance) -> None:
    """The results of all the comparisons, under what they mean and any warnings; and the numbers that were tested."""
    params, table = abundance.entry["params"], with_text(abundance.entry["table"])
    table = table.assign(call=call_of(table["logfoldchanges"], table["pvals_adj"]))
    order = [*_FIRST, *(name for name in table if name not in (*_FIRST, *LABELS)), *table.columns.intersection(LABELS)]
    table = table[order].dropna(axis=1, how="all")
    titles = [comparison_title(labels, params) for labels, rows, _ in abundance.comparisons() for _ in rows.index]
    table.insert(0, "comparison", titles)

    claim = " ".join(filter(None, ["Cell types that differ in number", threshold_claim(params)]))
    lines = [f"{claim}, at a false discovery rate (FDR) of {FDR:.0%} in each comparison.", MEANING]
    lines += [f"{LEVEL_NAMES[note.level]}: {note.text}" for note in abundance.notes]
    sheet = book.add_tab(TABS[0])
    for row, text in enumerate(lines):
        book.write_text(sheet, row, 0, text, book.style(bold=not row))
    book.write_table(sheet, table, top=len(lines) + 1)

    view = abundance.view
    holder, groups = view.stored.holder, np.array(view.groups.levels, dtype=object)[view.groups.values]
    samples = pd.DataFrame({"Sample": holder.obs_names, "Group": groups, "All cells": holder.X.sum(axis=1)})
    book.add_table(TABS[1], pd.concat([samples, pd.DataFrame(holder.X, columns=holder.var_names)], axis=1))


def abundance_passages(abundance: Abundance) -> Iterator[tuple[str, str]]:
    effect = effect_name(abundance.entry["params"])
    yield "Abundance: for your paper", abundance.methods
    yield "Abundance: to repeat it", str(abundance.entry["call"])
    yield "Abundance: not checked", UNCHECKED
    yield "Abundance: logfoldchanges", f"The {effect} of a type's number of cells, against the bulk of the types."
    yield "Abundance: ci_low, ci_high", "Its 95% interval. An end is inf or -inf where a side has no cell of the type."
    yield "Abundance: mean_group", "The type's mean share of a sample's cells, from 0 to 1. So is mean_reference."
    yield "Abundance: pvals_adj", "The p-value, adjusted for the FDR over the cell types of this comparison."


def write_abundance_alone(abundance: Abundance, path: Path) -> None:
    with new_book(path, len(TABS) + 1) as book:
        add_abundance_tabs(book, abundance)
        papers = [("Reference", f"{r.authors}. {r.source}. doi:{r.doi}") for r in cited(abundance.methods)]
        book.add_passages("Methods", [*abundance_passages(abundance), *papers])
