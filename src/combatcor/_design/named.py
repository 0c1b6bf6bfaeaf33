"""Comparisons that the user names and writes as sums, and the combined column whose levels they may use."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
from anndata import AnnData

from .._messages import listing, option
from .columns import Column, combinations_of, read_column
from .sums import read_sum

#: Among more combinations, one without samples is an unknown level like any other.
_MOST_COMBINATIONS = 100_000


@dataclass(frozen=True)
class NamedContrast:
    name: str
    text: str
    #: By level, once the text has been read.
    weights: Mapping[str, float] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return self.text if self.name == self.text else f"{self.name}: {self.text}"


def named_contrasts(contrast: Any) -> tuple[NamedContrast, ...]:
    """Give the sums in the argument ``contrast``; none if it holds numbers. A sum without a name is its own."""
    if isinstance(contrast, str):
        contrast = [contrast]
    if hasattr(contrast, "keys"):
        pairs = list(contrast.items())
    elif isinstance(contrast, list | tuple):
        pairs = [(text, text) for text in contrast]
    else:
        return ()
    if not any(isinstance(text, str) for _, text in pairs):
        return ()
    if others := [name for name, text in pairs if not isinstance(text, str) or not text.strip()]:
        raise TypeError(
            f"{option('contrast')} has sums of levels, but not for {listing(others)}. Write each as text, such as "
            "'B - A'."
        )
    named = tuple(NamedContrast(str(name).strip(), text.strip()) for name, text in pairs)
    names = [contrast.name for contrast in named]
    if repeated := [name for i, name in enumerate(names) if not name or name in names[:i]]:
        raise ValueError(f"Each {option('contrast')} needs a name of its own, and {listing(repeated)} is none.")
    return named


def with_weights(
    named: Sequence[NamedContrast], sheet: AnnData, column: Column, combined: Sequence[str]
) -> tuple[NamedContrast, ...]:
    """Read the sums. ``combined`` are the columns that ``column`` is made of, if it is."""
    empty, read = _empty_combinations(sheet, combined, column), []
    for contrast in named:
        what = f"the contrast {contrast.title!r:.200}"
        weights = read_sum(contrast.text, [*column.levels, *empty], what, column.levels)
        if lacking := [empty[level] for level in weights if level in empty]:
            raise ValueError(
                f"The contrast {contrast.title!r} cannot be estimated: no sample has {lacking[0]}. Write it with the "
                f"combinations that have samples: {listing(column.levels, 12)}."
            )
        read.append(replace(contrast, weights=weights))
    return tuple(read)


def combined_name(names: Sequence[str]) -> str:
    return " × ".join(names)


def combined_column(sheet: AnnData, names: Sequence[str]) -> Column:
    """Give the factor of the combinations that occur, each named by its levels with "_" between them."""
    columns = [read_column(sheet, name, categorical=True) for name in names]
    column = combinations_of(columns)
    assert column is not None
    examples = np.unique(column.values, return_index=True)[1]
    levels = ["_".join(part.levels[part.values[sample]] for part in columns) for sample in examples]
    if len(set(levels)) < len(levels):
        twice = next(level for i, level in enumerate(levels) if level in levels[:i])
        alike = (label for label, level in zip(column.levels, levels, strict=True) if level == twice)
        raise ValueError(
            f"The combinations {listing(alike)} of {listing(names)} would all be called {twice!r}. Rename a level."
        )
    return Column(combined_name(names), column.values, tuple(levels))


def _empty_combinations(sheet: AnnData, names: Sequence[str], column: Column) -> dict[str, str]:
    """Describe each, under the name that it would have as a level."""
    choices = [read_column(sheet, name, categorical=True).levels for name in names]
    if not names or prod(map(len, choices)) > _MOST_COMBINATIONS:
        return {}
    present = set(column.levels)
    return {
        "_".join(levels): " and ".join(f"{name} {level!r}" for name, level in zip(names, levels, strict=True))
        for levels in product(*choices)
        if "_".join(levels) not in present
    }
