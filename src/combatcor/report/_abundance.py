"""A test of numbers of cells, as the page and the workbook show it: alone, or beside the test of genes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._store.choice import abundance_beside
from .._store.results import comparison_title
from .._store.slots import read_entry
from .._store.studies import is_abundance, read_studies
from ..pl._abundance import cell_shares, compared_levels
from ..pl._units import effect_name, threshold_claim
from ..pl._view import View
from ._account import comparisons_in, sides
from ._comparisons import FDR, call_of
from ._methods import paragraph
from ._packing import rounded
from ._trust import Note, gather_notes

MEANING = (
    "Shares sum to one, so when one type grows, every other's share falls. A type counts as changed only if it moves "
    "against the bulk of the types, which is taken to stay put. So a share can fall while the effect is zero."
)
UNCHECKED = (
    "Cell types are too few to check the samples for outliers or duplicates. A type can also change with how the "
    "tissue was taken and dissociated."
)
#: The page draws so many types of each comparison, and so many samples.
_MOST_TYPES, _MOST_SAMPLES = 12, 400


@dataclass(frozen=True)
class Abundance:
    entry: Mapping[str, Any]
    view: View
    notes: list[Note]
    methods: str

    def comparisons(self) -> Iterator[tuple[dict[str, str], pd.DataFrame, str]]:
        """Give each one's labels, its rows, and its numbers of samples in words."""
        table, record = self.entry["table"], self.view.stored.record
        for labels, rows, _, recorded in comparisons_in(table, [record]):
            yield labels, table.iloc[rows], sides(recorded, joint=record.hypothesis.joint)


def open_abundance(adata: AnnData, key: str) -> Abundance | None:
    """Open the result under ``key``; or, if that is of genes, any test of abundance that goes with it."""
    own = key if is_abundance(read_entry(adata, key, "test")["params"]) else abundance_beside(adata, key)
    if own is None:
        return None
    entry, (stored,) = read_entry(adata, own, "test"), read_studies(adata, own)
    notes = gather_notes(entry, [stored.record], {}, ())
    return Abundance(entry, View(stored), notes, paragraph(adata, own, entry, [stored.record]))


def describe_abundance(abundance: Abundance) -> tuple[dict[str, Any], dict[str, Any]]:
    """Give what the template writes, and what the script draws."""
    view, params, shares = abundance.view, abundance.entry["params"], cell_shares(abundance.view)
    samples, written, drawn = view.in_order(_MOST_SAMPLES), [], []
    for labels, table, sizes in abundance.comparisons():
        tested, title = table.dropna(subset="pvals"), comparison_title(labels, params)
        top, called = tested.head(_MOST_TYPES), tested[tested["pvals_adj"] < FDR]
        rows = [_in_words(row) for row in table.to_dict("records")]
        written.append({"title": title, "samples": sizes, "tested": len(tested), "called": len(called), "rows": rows})
        drawn.append(
            {
                "types": top["names"].tolist(),
                "levels": compared_levels(view, [labels]),
                "called": min(len(called), len(top)),
                **{name: rounded(top[name]) for name in ("logfoldchanges", "ci_low", "ci_high")},
            }
        )
    types = list(dict.fromkeys(name for comparison in drawn for name in comparison["types"]))
    means = shares.groupby(view.groups.values).mean()
    data = {
        "comparisons": drawn,
        "effect": effect_name(params),
        "samples": view.names(samples),
        "levels": list(view.groups.levels),
        "sizes": np.bincount(view.groups.values).tolist(),
        "groups": view.groups.values[samples].tolist(),
        "subjects": view.subject and view.subject.values[samples].tolist(),
        "shares": [[name, _four_digits(shares[name].iloc[samples]), _four_digits(means[name])] for name in types],
    }
    words = {
        "comparisons": written,
        "effect": effect_name(params),
        "claim": threshold_claim(params),
        "signed": not params["joint"],
        "meaning": MEANING,
        "unchecked": UNCHECKED,
        "notes": abundance.notes,
        "methods": abundance.methods,
        "call": abundance.entry["call"],
        "most_types": _MOST_TYPES,
        "some_samples": len(samples) if len(samples) < len(shares) else 0,
    }
    return words, data


def _four_digits(values: pd.Series) -> list[float]:
    return [float(f"{value:.4g}") for value in values]


def _in_words(row: Mapping[Any, Any]) -> dict[str, str]:
    def number(value: float, form: str) -> str:
        return "" if np.isnan(value) else format(value, form)

    def percent(share: float) -> str:
        return "" if np.isnan(share) else np.format_float_positional(100 * share, 3, fractional=False, trim="-")

    low, high = row["ci_low"], row["ci_high"]
    interval = "" if np.isnan(low) else f"{low:.2f} to {high:.2f}"
    if np.isinf(low) or np.isinf(high):
        interval = f"{low:.2f} or more" if np.isfinite(low) else f"{high:.2f} or less" if np.isfinite(high) else "any"
    return {
        "name": row["names"],
        "call": call_of(row["logfoldchanges"], row["pvals_adj"]).item(),
        "effect": number(row["logfoldchanges"], ".2f"),
        "interval": interval,
        "group": percent(row["mean_group"]),
        "reference": percent(row["mean_reference"]),
        "fdr": number(row["pvals_adj"], ".2g"),
    }
