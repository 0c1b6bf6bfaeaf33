"""The results that are too large for a report or a workbook."""

from collections.abc import Mapping
from typing import Any

from .._limits import LimitError
from .._messages import either

#: The page and the workbook have a part for each comparison.
MOST_GROUPS = 1_001
#: The time of a diagnosis grows with the cube of the groups. Past these, it is made only on request.
MOST_DIAGNOSED = 101
#: So many take about a quarter of an hour to write.
MOST_WORKBOOK_ROWS = 5_000_000

_INSTEAD = (
    "Query the result with `get.de_table`, and draw single comparisons with `pl.volcano`.",
    "Pass --no-report, and leave out --xlsx: results.tsv has every comparison.",
)


def check_groups(n_groups: int) -> None:
    if n_groups > MOST_GROUPS:
        raise LimitError(
            f"A report or a workbook has a limit of {MOST_GROUPS - 1:,} groups beside the reference, and this study "
            f"has {n_groups - 1:,}. {either(*_INSTEAD)}"
        )


def _n_groups(entry: Mapping[str, Any]) -> int:
    columns = (column for study in entry.get("studies", {}).values() for column in study["columns"].values())
    return max((len(column["levels"]) for column in columns if column["name"] == entry["params"]["groupby"]), default=0)


def check_diagnosis_is_quick(entry: Mapping[str, Any]) -> None:
    if _n_groups(entry) > MOST_DIAGNOSED:
        raise LimitError(
            f"With over {MOST_DIAGNOSED - 1} groups beside the reference it takes minutes to hours, so it is made only "
            "by `tl.diagnose`."
        )


def check_size(entry: Mapping[str, Any], *, workbook: bool) -> None:
    """Refuse a stored result before any of the work on it."""
    check_groups(_n_groups(entry))
    if workbook and (n_rows := len(entry["table"])) > MOST_WORKBOOK_ROWS:
        raise LimitError(
            f"A workbook has a limit of {MOST_WORKBOOK_ROWS:,} rows in all, and this result has {n_rows:,}. "
            f"{either('Export a part of `get.de_table`.', 'Leave out --xlsx: results.tsv has them all.')}"
        )
