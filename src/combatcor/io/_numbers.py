"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

import numpy as np

MISSING = ("", "NA", "NaN", "nan", "NAN", "N/A", "n/a", "na", "#N/A", "null", "NULL", "<NA>")

_NUMBER = re.compile(r"[-+−]?(inf|(\d[\d.,' ’]*|[.,]\d+)(e[-+]?\d+)?)", re.IGNORECASE)
_OTHER = {".": ",", ",": "."}
_GROUPED = {mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in _OTHER}
_VALID = {
    mark: re.compile(
        rf"[-+]?(inf|((\d+|[1-9]\d{{0,2}}([{other}' ’]\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)(e[-+]?\d+)?)", re.IGNORECASE
    )
    for mark, other in _OTHER.items()
}


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def decimal_mark(cells: Iterable[str], where: str, delimiter: str) -> str:
    """Tell a decimal mark from a thousands mark, or refuse to guess."""
    numbers = [cell for cell in cells if is_number(cell)]
    marked = {mark: [cell for cell in numbers if mark in cell] for mark in _OTHER}
    for cell in marked["."]:
        if "," in cell:
            return max(_OTHER, key=cell.rindex)
    for mark, own in marked.items():
        if any(cell.count(mark) == 1 and not _GROUPED[mark].fullmatch(cell) for cell in own):
            if any(not _GROUPED[_OTHER[mark]].fullmatch(cell) for cell in marked[_OTHER[mark]]):
                raise ValueError(
                    f"{where} mixes decimal points and commas, as in {own[0]!r} and {marked[_OTHER[mark]][0]!r}. "
                    "Use one of them throughout."
                )
            return mark
    # Every mark that is left is followed by exactly three digits.
    for mark, own in marked.items():
        if any(cell.count(mark) > 1 for cell in own):
            return _OTHER[mark]
    mark = "," if marked[","] else "."
    if not marked[mark] or (mark == "." and delimiter == ","):
        return "."
    if len(marked[mark]) == len(numbers) and (mark == "." or delimiter != ","):
        return mark
    raise ValueError(
        f"In {where}, the {mark!r} of {marked[mark][0]!r} could mark decimals or thousands. Say which is the "
        "decimal mark, with `decimal='.'` or `decimal=','` (--decimal on the command line)."
    )


def to_number(text: str, mark: str) -> float | None:
    """Give the number, NaN for a missing value, or None for text."""
    text = text.strip().replace("−", "-")
    if text in MISSING:
        return np.nan
    if not _VALID[mark].fullmatch(text):
        return None
    return float(re.sub(f"[{_OTHER[mark]}' ’]", "", text).replace(",", "."))
