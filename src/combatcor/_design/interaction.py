"""An ``interaction`` that is a measurement, such as an age: it is taken as labels, where one slope was likely meant."""

from __future__ import annotations

import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import either, option, warn
from .columns import FEW_LEVELS, Column, combinations_of, is_numeric, read_column, series


def warn_of_measured_interaction(sheet: AnnData, groupby: Sequence[str], name: str) -> None:
    """The doses or times that an experiment was designed with are few, and have replicates."""
    if not is_numeric(series(sheet, name)) or not all(key in sheet.obs for key in groupby):
        return
    other, tested = read_column(sheet, name, categorical=True), [read_column(sheet, key) for key in groupby]
    crossed = combinations_of([other, *(column for column in tested if column.levels)])
    assert crossed is not None
    if len(other.levels) > FEW_LEVELS or (len(other.levels) > 2 and np.median(np.bincount(crossed.values)) < 2):
        slope = advice_on_slope(tested[0], other) if len(tested) == 1 else ""
        as_labels = either(" If labels were meant, say so with `.astype('category')`.", "")
        warn(
            f"{option('interaction')} takes labels, so each of the {len(other.levels)} values of {name!r} gets an "
            "effect "
            f"of its own, and so does each pair of them. {slope}".strip()
            + as_labels
        )


def advice_on_slope(tested: Column, other: Column) -> str:
    """Say how to ask whether an effect changes along ``other``, if its levels are numbers."""
    if len(other.levels) < 3 or pd.to_numeric(pd.Series(other.levels), errors="coerce").isna().any():
        return ""
    first, second = (name if name.isidentifier() else f"`{name}`" for name in (tested.name, other.name))
    formula = f"~ {first} * {second}"
    term = (
        f"{tested.name}[T.{tested.levels[1]}]:{other.name}" if len(tested.levels) > 1 else f"{tested.name}:{other.name}"
    )
    call = either(
        f"`covariates={formula!r}, contrast={{{term!r}: 1}}`",
        shlex.join(["--covariates", formula, "--contrast", f"{term}=1"]),
    )
    effect = f"of {tested.levels[1]!r} against {tested.levels[0]!r} " if len(tested.levels) > 1 else ""
    return (
        f"For one slope, the change in the effect {effect}per unit of {other.name!r}, pass {call} in place of "
        f"{option('groupby')}, {option('reference')} and {option('interaction')}."
    )
