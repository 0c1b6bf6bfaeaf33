"""What was done with the samples and the values, in the words that the paragraph and the console share."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from .._design.hypothesis import Comparison
from .._store.log_base import name_of
from .._store.results import comparisons_of
from .._store.studies import StudyRecord
from ._words import counted, joined

#: More samples than this are counted, and not named.
_MOST_NAMED = 20


def left_out(entry: Mapping[str, Any]) -> Iterator[str]:
    names = [str(name) for name in entry["masked_samples"]]
    if names:
        more = [f"{len(names) - _MOST_NAMED:,} more"] if len(names) > _MOST_NAMED else []
        verb = "was" if len(names) == 1 else "were"
        yield f"{counted(len(names), 'sample')} {verb} left out of the analysis: {joined(names[:_MOST_NAMED] + more)}."
    if "left_out" in entry:
        cells = entry["left_out"]
        if count := int(cells["n_cells"][cells["reason"] == "masked"].sum()):
            yield f"The selection of cells left out {count:,} of them."


def log_unit(params: Mapping[str, Any]) -> str:
    """Say which base was taken for values that came as logs."""
    if params["log_base_origin"] == "scaled":
        return "The values were scaled, so effects are in standard deviations."
    if not params["log_base"]:
        return "The values were taken as logarithms, and effects are differences of them, in the same base."
    converted = "are in log2" if params["log2_factor"] == 1 else "were converted to log2"
    return f"The values were taken as {name_of(params['log_base'])}, and effects {converted}."


def sides(comparison: Comparison, *, joint: bool) -> str:
    """Give a comparison's numbers of samples: "3 against 5"; their total in a joint test; nothing, if not stored."""
    counts = [comparison.n_group + comparison.n_reference] if joint else [comparison.n_group, comparison.n_reference]
    return " against ".join(f"{count:,}" for count in counts if count)


def comparisons_in(
    table: pd.DataFrame, records: Sequence[StudyRecord]
) -> Iterator[tuple[dict[str, str], slice, StudyRecord, Comparison]]:
    """Give each comparison in a table: its labels and rows, and its study and itself in the record."""
    known = {
        (record.cell_type, comparison.group, comparison.reference, comparison.within): (record, comparison)
        for record in records
        for comparison in record.hypothesis.comparisons
    }
    for labels, rows in comparisons_of(table):
        yield (
            labels,
            rows,
            *known[labels.get("cell_type", ""), labels["group"], labels["reference"], labels.get("within", "")],
        )
