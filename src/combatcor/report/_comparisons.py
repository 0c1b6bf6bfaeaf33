"""Each comparison's numbers: its counts, and its rows of the table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._store.results import comparison_title
from ..pl._abundance import compared_levels
from ..pl._results import question_title
from ..pl._view import View
from ._account import comparisons_in, sides
from ._genes import Genes
from ._packing import packed, packed_flags
from ._room import rows_to_list

FDR = 0.05
#: The page's names for the table's columns.
_COLUMNS = {
    "effect": "logfoldchanges",
    "low": "ci_low",
    "high": "ci_high",
    "shrunk": "logfoldchanges_shrunk",
    "mean": "means",
}
#: Genes that are not listed are drawn on a grid of so many places a side, each smaller than a dot.
_GRID = 208


@dataclass(frozen=True)
class Ranking:
    """One comparison's genes, best first, and those without a p-value last."""

    labels: Mapping[str, str]
    study: int
    samples: str
    table: pd.DataFrame
    #: Where each row's gene is in the study's record.
    positions: Array
    n_tested: int
    n_called: int


def call_of(effects: Any, adjusted: Any) -> Array:
    """Say "up", "down" or, in a joint test, "differs" of what passes the FDR; and nothing of the rest."""
    return np.where(adjusted < FDR, np.select([effects > 0, effects < 0], ["up", "down"], "differs"), "")


def minus_log10(p: pd.Series) -> Array:
    with np.errstate(divide="ignore"):
        return -np.log10(p.to_numpy(float)) + 0.0


def rankings_of(table: pd.DataFrame, views: Sequence[View]) -> Iterator[Ranking]:
    records = [view.stored.record for view in views]
    studies = {record.cell_type: i for i, record in enumerate(records)}
    for labels, rows, record, recorded in comparisons_in(table, records):
        part = table.iloc[rows]
        yield Ranking(
            labels,
            studies[record.cell_type],
            sides(recorded, joint=record.hypothesis.joint),
            part,
            record.positions_of(part),
            int(part["pvals"].count()),
            int((part["pvals_adj"] < FDR).sum()),
        )


def describe_comparisons(
    rankings: Sequence[Ranking], views: Sequence[View], genes: Genes, share: float
) -> dict[str, Any]:
    """Give the ``comparisons``, and the ``rows`` of them all, with that ``share`` of the genes that do not differ."""
    comparisons, parts, start = [], [], 0
    for ranking in rankings:
        n_listed = rows_to_list(ranking.n_tested, ranking.n_called, share)
        kept = np.r_[:n_listed, ranking.n_tested : len(ranking.table)]
        numbers = ranking.table.iloc[kept].filter([*_COLUMNS.values(), "pvals", "pvals_adj"])
        parts.append(numbers.assign(gene=genes.of_study[ranking.study][ranking.positions[kept]]))
        comparisons.append(
            _summary(ranking, views[ranking.study])
            | {
                "span": [start, start + len(kept)],
                "listed": n_listed,
                "unlisted": _places(ranking.table.iloc[n_listed : ranking.n_tested]),
            }
        )
        start += len(kept)
    table = pd.concat(parts)
    rows = {
        "gene": packed(table["gene"], "int32"),
        "p": packed(minus_log10(table["pvals"]), "float32"),
        "fdr": packed(minus_log10(table["pvals_adj"]), "float32"),
    }
    for name, column in _COLUMNS.items():
        if column in table and (name != "shrunk" or table[column].notna().any()):
            rows[name] = packed(table[column], "float32")
    return {"comparisons": comparisons, "rows": rows}


def _summary(ranking: Ranking, view: View) -> dict[str, Any]:
    labels, params = dict(ranking.labels), view.stored.params
    tested, called = ranking.table.head(ranking.n_tested), ranking.table.head(ranking.n_called)
    return {
        "title": comparison_title(labels, params),
        "question": question_title(labels, params),
        "cell_type": labels.get("cell_type", ""),
        "study": ranking.study,
        "samples": ranking.samples,
        "levels": compared_levels(view, [labels]),
        "tested": ranking.n_tested,
        "called": ranking.n_called,
        "up": int((called["logfoldchanges"] > 0).sum()),
        "down": int((called["logfoldchanges"] < 0).sum()),
        "best": [str(name) for name in called["symbol" if "symbol" in called else "names"].head(5).tolist()],
        "signed": bool(tested["logfoldchanges"].notna().any()),
        "histogram": np.histogram(tested["pvals"], 20, (0, 1))[0].tolist(),
    }


def _places(table: pd.DataFrame) -> dict[str, Any] | None:
    """Flag the places in the volcano and in the MA plot at which some genes lie. The grid covers their ranges."""
    points = np.array([table["logfoldchanges"], minus_log10(table["pvals"]), table["means"]])
    points = points[:, np.isfinite(points).all(axis=0)]
    if not points.size:
        return None
    low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
    effect, p, mean = np.rint((_GRID - 1) * (points - low) / np.where(high > low, high - low, 1)).astype(int)
    taken = np.zeros((2, _GRID, _GRID), dtype=bool)
    taken[0, effect, p] = taken[1, effect, mean] = True
    ranges = dict(zip(("effect", "p", "mean"), np.hstack([low, high]).tolist(), strict=True))
    return ranges | {"side": _GRID, "taken": packed_flags(taken)}


def by_cell_type(comparisons: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    """Lay out several comparisons in several cell types as a grid. A place holds a comparison's position, or None."""
    places = {(comparison["cell_type"], comparison["question"]): i for i, comparison in enumerate(comparisons)}
    cell_types, questions = (list(dict.fromkeys(labels)) for labels in zip(*places, strict=True))
    if len(cell_types) < 2 or len(questions) < 2:
        return None
    rows = {label: [places.get((label, question)) for question in questions] for label in cell_types}
    return {"questions": questions, "rows": rows}
