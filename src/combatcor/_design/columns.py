"""Columns of ``obs`` and ``var``, read the same way whatever their dtype."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted

from .._core.arrays import Array
from .._messages import either, listing, option, unknown, warn

_QUANTITY = re.compile(r"(?P<bound>[<>≤≥~]=? ?)?[-+]?\d+([.,]\d+)? ?(?P<unit>[+%]|[^\W\d]\D*)?")
#: What makes a number a measurement beyond doubt. After other letters, as in "1A", it may well be a name.
_UNIT = re.compile(
    r"[+%]|(y|yrs?|years?|mo|months?|wks?|weeks?|days?|hrs?|hours?|min|[kmµμun]g|[cm]m|[mµμu]l)\b.*", re.I
)
#: Levels up to this many are usual for doses or time points.
FEW_LEVELS = 6


@dataclass(frozen=True)
class Column:
    """A factor, as codes into ``levels`` with the baseline first, or numbers if there are no levels."""

    name: str
    values: Array
    levels: tuple[str, ...] = ()

    @classmethod
    def constant(cls, n_samples: int) -> Column:
        """Make a factor with one level, to stand in where there are no batches or groups."""
        return cls("", np.zeros(n_samples, dtype=np.intp), ("all",))

    def find(self, level: object, what: str | None = None) -> int:
        """Give a level's code. The number 2 finds the label "2"."""
        code = self.levels.index(str(level)) if str(level) in self.levels else self.codes_of([label(level)])[0]
        if code < 0:
            raise ValueError(unknown(what or f"level of obs[{self.name!r}]:", level, self.levels))
        return code

    def codes_of(self, labels: Sequence[str]) -> list[int]:
        """Give each label's code, or -1. A float32 is the same level in either spelling, 0.1 or 0.10000000149011612."""
        exact = {level: code for code, level in enumerate(self.levels)}
        short = {_shortened(level): code for code, level in enumerate(self.levels)}
        return [exact.get(text, short.get(_shortened(text), -1)) for text in labels]

    def take(self, rows: Array) -> Column:
        return replace(self, values=self.values[rows])

    def as_categorical(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self.values, pd.Index(self.levels))

    def with_baseline(self, level: object) -> Column:
        first = self.find(level)
        order = [first, *(code for code in range(len(self.levels)) if code != first)]
        return replace(self, values=np.argsort(order)[self.values], levels=tuple(self.levels[i] for i in order))


def combinations_of(factors: Sequence[Column]) -> Column | None:
    """Give the factor whose levels are the combinations that occur of these factors' levels."""
    if not factors:
        return None
    sizes = [len(column.levels) for column in factors]
    present, codes = np.unique(np.ravel_multi_index([column.values for column in factors], sizes), return_inverse=True)
    levels = (
        " × ".join(column.levels[code] for column, code in zip(factors, combination, strict=True))
        for combination in zip(*np.unravel_index(present, sizes), strict=True)
    )
    return Column(" × ".join(column.name for column in factors), codes, tuple(levels))


def label(value: object) -> str:
    """Turn a value into its label; 2.0 and 2 have the same one."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def _shortened(text: str) -> str:
    """Give the usual label of a float32 that was written out as a float64. Any other label stays."""
    try:
        number = float(text)
    except ValueError:
        return text
    if number.is_integer() or str(number) != text or float(np.float32(number)) != number:
        return text
    return label(float(str(np.float32(number))))


def as_written(values: pd.Series | pd.Index) -> Array:
    """Give numbers as float64. A narrower float becomes the decimal that it is printed as, so that 0.1 stays 0.1."""
    numbers = values.to_numpy(dtype=np.float64, na_value=np.nan)
    if not _is_narrow_float(values):
        return numbers
    distinct, positions = np.unique(numbers, return_inverse=True)
    decimals = distinct.astype(_numpy_dtype(values)).astype(str).astype(np.float64)
    return np.where(distinct == np.round(distinct), distinct, decimals)[positions]


def _numpy_dtype(values: pd.Series | pd.Index) -> Any:
    return getattr(values.dtype, "numpy_dtype", getattr(values.dtype, "subtype", values.dtype))


def _is_narrow_float(values: pd.Series | pd.Index) -> bool:
    return _numpy_dtype(values) in (np.float16, np.float32) and pd.api.types.is_float_dtype(values)


def in_memory(frame: Any) -> pd.DataFrame:
    """Load ``obs`` or ``var`` if it is lazy."""
    return frame if isinstance(frame, pd.DataFrame) else frame.to_memory()


def series(adata: AnnData, name: str, axis: str = "obs") -> pd.Series:
    frame = getattr(adata, axis)
    if not isinstance(name, str):
        raise TypeError(f"Expected the name of one column of {axis}, but got {type(name).__name__} {name!r:.60}.")
    if name not in frame.columns:
        raise KeyError(unknown(f"{axis} column", name, frame.columns))
    column = frame[name] if isinstance(frame, pd.DataFrame) else frame[[name]].to_memory()[name]
    if column.ndim != 1:
        raise ValueError(f"{axis} has several columns called {name!r}. Rename all but one.")
    return column


def factorize(values: pd.Series) -> tuple[Array, tuple[str, ...]]:
    """Give codes, with -1 for a missing or blank label, and the labels in use, in order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, categories = values.cat.codes.to_numpy(), values.cat.categories
        labels = [label(value) for value in (as_written(categories) if _is_narrow_float(categories) else categories)]
        used = np.bincount(codes.astype(np.intp) + 1, minlength=len(labels) + 1)[1:] > 0
        ordered = [text for text, is_used in zip(labels, used, strict=True) if is_used]
    else:
        numeric = pd.api.types.is_numeric_dtype(values)
        codes, distinct = pd.factorize(as_written(values) if _is_narrow_float(values) else values, sort=numeric)
        labels = [label(value) for value in distinct]
        ordered = labels if numeric else natsorted(sorted(labels))
    levels = {text: code for code, text in enumerate(dict.fromkeys(text for text in ordered if text.strip()))}
    return np.array([*(levels.get(text, -1) for text in labels), -1])[codes], tuple(levels)


def is_numeric(values: pd.Series) -> bool:
    if values.dtype == object:
        return pd.api.types.infer_dtype(values) in {"integer", "floating", "mixed-integer-float"}
    return pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)


def read_column(adata: AnnData, name: str, *, categorical: bool | None = None) -> Column:
    """Read a column with no gaps. By default it is a factor unless it holds more than two different numbers."""
    values = series(adata, name)
    if is_numeric(values):
        numbers = values.to_numpy(dtype=np.float64, na_value=np.nan)
        _refuse_gaps(adata, name, ~np.isfinite(numbers))
        if categorical is False or (categorical is None and len(pd.unique(numbers)) > 2):
            return Column(name, numbers)
    elif categorical is False:
        raise TypeError(f"obs[{name!r}] must hold numbers, but {_why_no_numbers(values)}")
    codes, levels = factorize(values)
    _refuse_gaps(adata, name, codes < 0)
    return Column(name, codes, levels)


def _why_no_numbers(values: pd.Series) -> str:
    labels = pd.Series(factorize(values)[1], dtype=object)
    if len(words := labels[pd.to_numeric(labels, errors="coerce").isna()]):
        return f"has {listing(words, 3)}. Write plain numbers, all in one unit, with no letters."
    return f"holds them as labels, such as {listing(labels[:2])}. Convert it first, with `.astype(float)`."


def _refuse_gaps(adata: AnnData, name: str, gaps: Array) -> None:
    if gaps.any():
        mask = either(f"`mask_obs=adata.obs[{name!r}].notna()`", option("mask_obs", f"{name}!=NA"))
        raise ValueError(
            f"obs[{name!r}] is missing or infinite for the samples {listing(adata.obs_names[gaps])}. "
            f"Fill in the values, or drop those samples, as with {mask}."
        )


def check_measurement_as_text(adata: AnnData, column: Column) -> None:
    """Stop where a unit or a bound, as in "71 years" or "90+", would turn a slope into a level for each value.

    Warn about other text among numbers. Levels that an experiment was designed with, such as "24 h", are few or
    replicated.
    """
    n_lone = np.sum(np.bincount(column.values) == 1) if column.levels else 0
    if n_lone < 2 or len(column.levels) <= min(FEW_LEVELS, 0.6 * len(column.values)):
        return
    if sum(_QUANTITY.fullmatch(level) is not None for level in column.levels) <= len(column.levels) / 2:
        return
    values = series(adata, column.name)
    labels = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else column.levels
    matches = {text: _QUANTITY.fullmatch(text) for text in map(label, labels)}
    worded = {text for text, parts in matches.items() if parts is None or parts["bound"] or parts["unit"]}
    if not worded:
        return
    by_sample = zip(adata.obs_names, (column.levels[code] for code in column.values), strict=True)
    named = listing((f"{sample}: {text}" for sample, text in by_sample if text in worded), 3) or listing(sorted(worded))
    certain = any(parts and (parts["bound"] or _UNIT.fullmatch(parts["unit"] or "")) for parts in matches.values())
    text = (
        f"obs[{column.name!r}] {'seems to' if certain else 'may'} be a measurement, but has text ({named}), so each of "
        f"its {len(column.levels)} values {'would be' if certain else 'is'} a level of its own. For a measurement, "
        f"write plain numbers, and NA for a missing one. "
        f"If they are labels, say so with {option('covariates', f'~ C(`{column.name}`)')}."
    )
    if certain:
        raise ValueError(text)
    warn(text)


def read_weights(adata: AnnData, name: str) -> Array:
    weights = read_column(adata, name, categorical=False).values
    if (weights <= 0).any():
        raise ValueError(
            f"`weights` must be above zero, but obs[{name!r}] is not for the samples "
            f"{listing(adata.obs_names[weights <= 0])}. Drop those samples."
        )
    return weights


def read_mask(adata: AnnData, given: Any, axis: str = "var", argument: str | None = None) -> Array:
    """Turn ``mask_var`` or ``mask_obs``, the name of a column or a boolean array, into a mask."""
    names, argument = getattr(adata, f"{axis}_names"), option(argument or f"mask_{axis}")
    if given is None:
        return np.ones(len(names), dtype=bool)
    given = series(adata, given, axis) if isinstance(given, str) else given
    if isinstance(given, pd.Series) and names.is_unique and given.index.is_unique and names.isin(given.index).all():
        given = given[names]
    mask, what = np.asarray(given), "gene" if axis == "var" else "sample"
    if mask.shape != names.shape or pd.api.types.infer_dtype(mask, skipna=False) != "boolean":
        raise ValueError(
            f"{argument} must be {len(names):,} True or False values, or the name of such a column of {axis}. "
            f"For a list of {what}s, pass `adata.{axis}_names.isin({what}s)`."
        )
    if not mask.any():
        raise ValueError(f"{argument} selects no {what}. Select at least one.")
    return mask.astype(bool)


def cross_table(rows: Column, batch: Column) -> pd.DataFrame:
    """Count the samples of each level in each batch. A continuous variable is cut at its quartiles."""
    if not rows.levels:
        codes, labels = factorize(pd.qcut(pd.Series(rows.values), 4, duplicates="drop"))
        rows = Column(rows.name, codes, labels)
    counts = np.zeros((len(rows.levels), len(batch.levels)), dtype=np.int64)
    np.add.at(counts, (rows.values, batch.values), 1)
    return pd.DataFrame(counts, pd.Index(rows.levels, name=rows.name), pd.Index(batch.levels, name=batch.name))
