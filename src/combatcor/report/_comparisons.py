"""Each comparison's numbers: its counts, its rows of the table, and what its figures draw."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._store.results import comparison_title
from ..pl._results import question_title
from ..pl._view import View, top_genes, z_scores
from ._account import comparisons_in, sides

FDR = 0.05
#: The comparisons share this many rows of the table, and this many cells of heatmaps, which bounds the file's size.
MOST_ROWS, _MOST_CELLS = 40_000, 60_000
_FEWEST_ROWS, _HEAT_GENES = 50, 10


def rounded(values: Any, digits: int = 3) -> list[Any]:
    """Give numbers for JSON: None for NaN, and rounded to ``digits`` digits of a typical one."""
    values = np.asarray(values, dtype=np.float64)
    finite = np.isfinite(values)
    sizes = np.abs(values[finite & (values != 0)])
    values = values.round(max(digits - 1 - int(np.floor(np.log10(np.median(sizes)))), 0) if sizes.size else 0)
    return (values if finite.all() else np.where(finite, values.astype(object), np.array(None))).tolist()


def call_of(effects: Any, adjusted: Any) -> Array:
    """Say "up", "down" or, in a joint test, "differs" of what passes the FDR; and nothing of the rest."""
    return np.where(adjusted < FDR, np.select([effects > 0, effects < 0], ["up", "down"], "differs"), "")


def _height(p: pd.Series) -> Array:
    return -np.log10(np.maximum(p.to_numpy(), 1e-300)) + 0.0


def describe_comparisons(entry: Mapping[str, Any], views: Mapping[str, View]) -> dict[str, Any]:
    """Give the ``comparisons``, and the ``ids`` and ``symbols`` that their rows point into."""
    table, listed = entry["table"], []
    recorded_comparisons = list(comparisons_in(table, [view.stored.record for view in views.values()]))
    most_rows = max(MOST_ROWS // len(recorded_comparisons), _FEWEST_ROWS)
    most_samples = int(np.clip(_MOST_CELLS // (2 * _HEAT_GENES * len(recorded_comparisons)), 24, 200))
    has_shrunk = "logfoldchanges_shrunk" in table and table["logfoldchanges_shrunk"].notna().any()
    described, studies = [], {label: i for i, label in enumerate(views)}
    for labels, rows, record, recorded in recorded_comparisons:
        label, whole = labels.get("cell_type", ""), table.iloc[rows]
        tested = whole[whole["pvals"].notna()]
        called, top = tested[tested["pvals_adj"] < FDR], tested.head(most_rows)
        listed.append(top)
        described.append(
            {
                "title": comparison_title(labels, entry["params"]),
                "question": question_title(labels, entry["params"]),
                "cell_type": label,
                "study": studies[label],
                "samples": sides(recorded, joint=record.hypothesis.joint),
                "tested": len(tested),
                "untested": len(whole) - len(tested),
                "called": len(called),
                "up": int((called["logfoldchanges"] > 0).sum()),
                "down": int((called["logfoldchanges"] < 0).sum()),
                "best": _names(called.head(5)),
                "signed": bool(tested["logfoldchanges"].notna().any()),
                "rows": {
                    "effect": rounded(top["logfoldchanges"]),
                    "shrunk": rounded(top["logfoldchanges_shrunk"]) if has_shrunk else None,
                    "low": rounded(top["ci_low"]),
                    "high": rounded(top["ci_high"]),
                    "p": _height(top["pvals"]).round(3).tolist(),
                    "fdr": _height(top["pvals_adj"]).round(3).tolist(),
                    "mean": rounded(top["means"]),
                },
                "rest": _thinned(tested.iloc[most_rows:], 8_000 // len(recorded_comparisons)),
                "histogram": np.histogram(tested["pvals"], 20, (0, 1))[0].tolist(),
                "heatmap": _heatmap(views[label], tested, most_samples),
            }
        )
    everything = pd.concat(listed)
    codes, ids = pd.factorize(everything["names"])
    for comparison, part in zip(described, np.split(codes, np.cumsum([len(top) for top in listed])), strict=False):
        comparison["rows"]["gene"] = part.tolist()
    symbols = _names(everything.drop_duplicates("names")) if "symbol" in table else None
    return {"comparisons": described, "ids": [str(name) for name in ids.tolist()], "symbols": symbols}


def _names(table: pd.DataFrame) -> list[str]:
    return [str(name) for name in table["symbol" if "symbol" in table else "names"].tolist()]


def _thinned(table: pd.DataFrame, budget: int) -> dict[str, list[Any]]:
    """Give the genes beyond the table as points, one for each place on a grid over the volcano or the MA plot."""
    points = np.column_stack(
        [table["logfoldchanges"], _height(table["pvals"]), table["means"], table["pvals_adj"] < FDR]
    )
    points = points[np.isfinite(points).all(axis=1)]
    if len(points):
        side = np.clip(np.sqrt(3 * budget), 20, 120)
        effect, *others = (np.round(side * (axis - axis.min()) / (np.ptp(axis) or 1)) for axis in points.T[:3])
        points = points[np.union1d(*(np.unique(1000 * effect + axis, return_index=True)[1] for axis in others))]
    effect, height, mean, called = points.T
    return {
        "effect": rounded(effect),
        "p": rounded(height),
        "mean": rounded(mean),
        "called": called.astype(int).tolist(),
    }


def by_cell_type(comparisons: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    """Lay out several comparisons in several cell types as a grid. A place holds a comparison's position, or None."""
    places = {(comparison["cell_type"], comparison["question"]): i for i, comparison in enumerate(comparisons)}
    cell_types, questions = (list(dict.fromkeys(labels)) for labels in zip(*places, strict=True))
    if len(cell_types) < 2 or len(questions) < 2:
        return None
    rows = {label: [places.get((label, question)) for question in questions] for label in cell_types}
    return {"questions": questions, "rows": rows}


def _heatmap(view: View, table: pd.DataFrame, most_samples: int) -> dict[str, Any] | None:
    genes = view.stored.record.genes[view.genes]
    lone = ~genes.duplicated(keep=False)
    top = top_genes(table[["logfoldchanges"]].reset_index(drop=True), 5 * _HEAT_GENES).index.sort_values()
    top = table.iloc[top]
    top = top_genes(top[genes[lone].get_indexer(top["names"]) >= 0], _HEAT_GENES)
    if top.empty or not len(view.samples):
        return None
    samples, shown = view.in_order(most_samples), view.groups
    try:
        values = view.values(samples, view.genes[lone][genes[lone].get_indexer(top["names"])])[1]
    except (KeyError, ValueError):  # the adjusted values are gone, which the section on the correction says
        return None
    return {
        "genes": _names(top),
        "samples": view.names(samples),
        "group": shown.values[samples].tolist(),
        "batch": (view.batch or view.everyone).values[samples].tolist(),
        "z": rounded(z_scores(values).T.round(1)),
    }
