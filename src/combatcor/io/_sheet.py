"""The sample sheet."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import pandas as pd
from natsort import natsorted

from .._messages import either, listing, warn
from ._formats import distinct, geo_samples
from ._grid import parse_grid
from ._numbers import FILTERED, MISSING, Marks, is_number, to_number
from ._options import NAMED, Options
from ._spelling import spelt_alike
from ._text import Source
from ._vocabulary import is_spreadsheet_error

_CLS = re.compile(r"\d+\s+\d+\s+1\s*\n#|#numeric\s*\n#")
_SDRF_COLUMN = re.compile(
    r"(characteristics|factor ?value|parameter ?value|comment|(?P<unit>unit)) ?\[.*", re.IGNORECASE
)
_DATE_COLUMN = re.compile(r"(?<![a-z])date|Date|DATE")
_DAY_NUMBERS = 29_221, 73_051  # from 1980 to 2100


@dataclass(frozen=True)
class Notation:
    """How a file writes its numbers: the caller's decimal mark, and whether the kind of file has points."""

    decimal: str | None
    points: bool

    def mark(self, cells: Collection[str], where: str) -> str:
        """Give a column's mark. The caller's may be meant for the other file, so it settles only what is open."""
        marks = Marks().see(cells)
        if self.decimal is None:
            return marks.decide(where, points=self.points)
        if len(marks.proof) == 1:
            return next(iter(marks.proof))
        return "." if self.points and not marks.proof and "," not in marks.unsure else self.decimal


def read_sheet(source: Source, options: Options) -> tuple[pd.DataFrame, Notation]:
    """Give every cell as text."""
    # Submitters name the columns of their table by the samples' accessions, titles or descriptions.
    if (series := geo_samples(source, "title|description")) is not None:
        return series.reset_index(names="geo_accession"), Notation(options.decimal, True)
    if _CLS.match("\n".join(source.lines[:2])):
        raise ValueError(
            f"{source.where} is a CLS file of GSEA's, which gives classes but names no samples. Write a sample sheet "
            "with a row per sample: its name, and its class."
        )
    grid = parse_grid(source, ragged=True)
    names = pd.Index([name or f"column {i + 1}" for i, name in enumerate(grid.header)])
    if repeated := list(names[names.duplicated()].unique()):
        if used := [name for name in repeated if name in (*(options.strict or ()), options.sample_column)]:
            raise ValueError(
                f"{source.where} has several columns called {used[0]!r}. Rename all but one, or name one by its "
                f"number, such as {used[0] + '_1'!r}."
            )
        warn(f"{source.where} has several columns called {listing(repeated, NAMED)}. They are numbered.")
    sheet = pd.DataFrame(grid.rows(), columns=distinct(list(names)), dtype=object)
    filled = [bool(name) or (sheet.iloc[:, i] != "").any() for i, name in enumerate(grid.header)]
    return sheet.loc[:, filled], Notation(options.decimal, grid.points)


def typed(sheet: pd.DataFrame, notation: Notation, strict: Collection[str] | None) -> pd.DataFrame:
    """Make each column numbers or categories. An ambiguous one is refused if it is ``strict``, and else stays text."""
    columns, texts = {}, {name: _without_gaps(cells) for name, cells in sheet.items()}
    for (name, cells), following in zip_longest(texts.items(), list(texts.values())[1:]):
        where, matters = f"the sample sheet's column {name!r}", strict is None or name in strict
        try:
            if (units := _mixed_units(cells, following)) is not None:
                cells = (cells + " " + units).fillna(cells)
                raise ValueError(
                    f"In {where}, the values are in different units: {listing(cells[~units.duplicated()].dropna())}. "
                    f"Convert them to one, and say so in {units.name!r}."
                )
            columns[name] = _convert(cells, where, notation)
        except ValueError as error:
            if matters:
                unused = either(" If the model does not use it, list the columns that it does use in `strict`.", "")
                raise ValueError(f"{error}{unused if strict is None else ''}") from None
            columns[name] = _categories(cells)
        if matters and isinstance(numbers := columns[name], pd.Series):
            _warn_of_rounding(cells, numbers, where)
            if _DATE_COLUMN.search(str(name)) and numbers.between(*_DAY_NUMBERS).all():
                warn(f"In {where}, {cells.iloc[0]!r} looks like a spreadsheet's number for a day. It stays a number.")
    return pd.DataFrame(columns, index=sheet.index)


def _without_gaps(cells: pd.Series) -> pd.Series:
    cells = cells.astype(object).where(~cells.isin(MISSING))
    if _SDRF_COLUMN.match(str(cells.name)):  # "not applicable" stays, since it often marks the controls
        return cells.mask(cells.map(str).str.casefold() == "not available")
    return cells


def _mixed_units(cells: pd.Series, following: pd.Series | None) -> pd.Series | None:
    """Give the units that an SDRF has beside a column, if they are several. Zero is zero in any."""
    if following is None or not (header := _SDRF_COLUMN.match(str(following.name))) or not header["unit"]:
        return None
    units = following[cells.notna() & (cells != "0")].dropna()
    return following if len({unit.casefold().rstrip("s") for unit in units} - {"not applicable"}) > 1 else None


def _warn_of_rounding(cells: pd.Series, numbers: pd.Series, where: str) -> None:
    """A spreadsheet shows a number of 12 digits or more by its first few, and saves what it shows."""
    present = numbers.dropna()
    if present.duplicated().any() and (present >= 1e11).all() and all(float(f"{x:.5e}") == x for x in present.unique()):
        warn(
            f"In {where}, {listing(cells.dropna().unique(), 3)} look like long identifiers that a spreadsheet rounded, "
            "so that different ones may have become the same. Export the sheet again, with the column as text."
        )


def _is_stray(text: pd.Series, numbers: pd.Series) -> bool:
    """Whether the text of a column is slips among its numbers, and not a level like them, as "vehicle" among doses."""
    if len(numbers) < 3 or len(text) > max(0.3 * (len(text) + len(numbers)), 1):
        return False
    are_measurements = numbers.nunique() > min(6, 0.6 * len(numbers))
    return are_measurements or (len(text) == 1 and not re.fullmatch(r"\w*\d\w*", text.iloc[0]))


def _convert(cells: pd.Series, where: str, notation: Notation) -> object:
    present = cells.dropna()
    different = present.unique()
    if errors := list(filter(is_spreadsheet_error, different)):
        raise ValueError(
            f"In {where}, the sample {(present == errors[0]).idxmax()!r} has the spreadsheet's error {errors[0]!r}. "
            "Correct it."
        )
    is_code = any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in different)  # such as 007, or a barcode
    numeric = present.isin(list(filter(is_number, different)))
    if not is_code and (numeric.all() or _is_stray(present[~numeric], present[numeric])):
        mark = notation.mark(different, where)
        known = {cell: None if cell == FILTERED else to_number(cell, mark) for cell in different}
        numbers = present.map(known).astype(np.float64)
        if numbers.notna().all() and not _merges_labels(present, numbers):
            whole = len(present) == len(cells) and (np.abs(numbers) < 2**53).all() and not (numbers % 1).any()
            return cells.map(known).astype(np.int64 if whole else np.float64)
        if numbers.isna().any() and _is_stray(text := present[numbers.isna()], numbers.dropna()):
            raise ValueError(
                f"In {where}, the sample {text.index[0]!r} has the text {text.iloc[0]!r} among numbers. Correct it, or "
                "write NA for a missing value. If the numbers are labels too, put a letter before them."
            )
    if alike := spelt_alike(present.unique()):
        raise ValueError(
            f"In {where}, the levels {alike[0]!r} and {alike[1]!r} differ only in case, spacing or a full stop. "
            "Spell them alike, or give them names that differ clearly."
        )
    return _categories(cells)


def _merges_labels(text: pd.Series, numbers: pd.Series) -> bool:
    """Whether labels such as 1.1 and 1.10 would become one number."""
    fractional = numbers % 1 != 0
    return text[fractional].nunique() > numbers[fractional].nunique() and numbers.nunique() <= len(numbers) / 2


def _categories(cells: pd.Series) -> pd.Categorical:
    return pd.Categorical(cells, natsorted(cells.dropna().unique()))
