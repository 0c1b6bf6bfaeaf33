"""The tested variable as a natural spline, in place of a slope."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._core.spline import natural_basis, place_knots
from .._limits import check_coefficients, check_memory
from .._messages import option, warn
from .columns import Column, read_column
from .formula import Factor, Term

#: An arm that lacks more than this share of the whole range covers other times than the rest.
_LACKING = 0.1


def read_axis(adata: AnnData, name: str, df: int) -> Column:
    """Read the numbers along which a spline runs."""
    column = read_column(adata, name, categorical=False)
    if (n_distinct := len(np.unique(column.values))) <= df:
        remedy = f"Use {option('spline', n_distinct - 1)}" if n_distinct > 2 else f"Leave out {option('spline')}"
        raise ValueError(
            f"{option('spline', df)} needs {df + 1} different values of obs[{name!r}], and there are {n_distinct}. "
            f"{remedy}."
        )
    check_coefficients(df, f"spline({name})", advice := f"Lower {option('spline')}.")
    check_memory(4 * 8 * len(column.values) * df, "The spline", advice)
    return column


def with_spline(adata: AnnData, terms: Sequence[Term], name: str, df: int) -> tuple[list[Term], Array]:
    """Put the spline wherever the terms have the column itself. Give its knots too."""
    column = read_axis(adata, name, df)
    for factor in (factor for term in terms for factor in term):
        if (factor.name != name or factor.levels) and any(source.name == name for source in factor.sources):
            raise ValueError(
                f"{option('spline')} makes a curve of {name!r}, and {option('covariates')} has it in another form too. "
                "Take it out there. For a curve along its logarithm, store that as a column, and test that."
            )
    knots = place_knots(column.values, df)
    curve = Factor(f"spline({name})", (column,), natural_basis(knots, column.values))
    return [tuple(curve if factor.name == name else factor for factor in term) for term in terms], knots


def warn_of_uneven_ranges(axis: Column, arms: Column) -> None:
    """A spline only comes near a gene's true course, and misses it differently over different ranges."""
    ranges = pd.Series(axis.values).groupby(arms.values).agg(["min", "max"])
    spans = ranges["max"] - ranges["min"]
    if spans.min() >= (1 - _LACKING) * np.ptp(axis.values):
        return
    (low, high), start, end = ranges.loc[spans.idxmin()], ranges["min"].max(), ranges["max"].min()
    remedy = f"Keep the range that all share, {start:g} to {end:g}, with {option('mask_obs')}"
    warn(
        f"The levels of {arms.name!r} cover different ranges of {axis.name!r}: {arms.levels[int(spans.idxmin())]!r} "
        f"has only {low:g} to {high:g}, of {axis.values.min():g} to {axis.values.max():g}. A gene with the same course "
        f"in all of them can then seem to differ between them. {remedy if start < end else 'Do not compare them'}."
    )
