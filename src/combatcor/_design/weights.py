"""A contrast that is given as weights of the model's coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._messages import either, listing, option, unknown
from .design import Design
from .sums import written


def read_contrast(design: Design, contrast: Any, joint: bool, leading_intercept: bool) -> Array:
    """Give the (q, p) contrast matrix."""
    names = [coefficient.name for coefficient in design.coefficients[design.n_nuisance :]]
    if hasattr(contrast, "keys"):
        contrast = _by_position(design, dict(contrast), names)
    elif isinstance(contrast, list | tuple) and contrast and all(hasattr(row, "keys") for row in contrast):
        contrast = [_by_position(design, dict(row), names) for row in contrast]
    advice = f"Give a mapping from coefficient to weight, or {len(names)} weights, for {listing(names, 12)}."
    if any(coefficient.level for coefficient in design.coefficients[design.n_nuisance :]):
        example = either("`contrast={'my name': 'B - A'}`", "--contrast 'my name: B - A'")
        advice += (
            " The model always has an intercept, even after `~ 0 +`, so a factor's first level has no coefficient. "
            f"To weight the levels themselves, pass {option('groupby')} and {example}."
        )
    try:
        rows = np.atleast_2d(np.asarray(contrast, dtype=np.float64))
    except (TypeError, ValueError):
        raise TypeError(f"{option('contrast')} must hold numbers. {advice}") from None
    if leading_intercept and rows.ndim == 2 and rows.shape[1] == len(names) + 1 and not rows[:, 0].any():
        rows = rows[:, 1:]  # a leading zero for the intercept
    if rows.ndim != 2 or rows.shape[1] != len(names) or not np.isfinite(rows).all() or not rows.size:
        raise ValueError(f"{option('contrast')} has the wrong shape, or weights that are not finite. {advice}")
    if np.linalg.matrix_rank(rows) < len(rows):
        raise ValueError(f"{option('contrast')} is all zeros, or one of its rows follows from the others. {advice}")
    if len(rows) > 1 and not joint:
        raise ValueError(
            f"A {option('contrast')} with several rows is one F-test. "
            f"Pass {option('joint', True)}, or one row at a time."
        )
    return np.pad(rows, ((0, 0), (design.n_nuisance, 0)))


def _by_position(design: Design, weights: dict[str, Any], names: Sequence[str]) -> list[Any]:
    for name in weights:
        if name not in names and name not in design.redundant:
            raise KeyError(unknown(f"coefficient in {option('contrast')}:", name, [*names, *design.redundant]))
    row = [weights.get(name, 0) for name in names]
    # A baseline cell has no column. Its weight must be the one that the other weights imply.
    for name, implied in design.redundant.items():
        if not np.isclose(weights.get(name, 0), sum(weights.get(other, 0) * a for other, a in implied.items())):
            raise ValueError(
                f"This {option('contrast')} cannot be estimated: it is no difference between cells that have samples. "
                f"The weights of a term's cells, {name!r} among them, must add up to zero."
            )
    return row


def written_contrast(design: Design, rows: Array) -> str:
    names = [coefficient.name for coefficient in design.coefficients]
    return "; ".join(written({names[i]: row[i] for i in np.flatnonzero(row).tolist()}) for row in rows)


def side_sizes(design: Design, rows: Array) -> tuple[int, int]:
    """Count the samples with a positive and with a negative weight, if the levels of one factor are compared.

    Any other contrast has no sides, and counts all the samples as the first.
    """
    used = [design.coefficients[i] for i in np.flatnonzero(rows[0])]
    name = used[0].column
    interacts = any(name in c.factors and len(c.factors) > 1 for c in design.coefficients)
    if len(rows) > 1 or interacts or not all(c.level and c.column == name for c in used):
        return len(design.matrix), 0
    column, weights = design.sources[name], rows[0][rows[0] != 0]
    by_level = np.zeros(len(column.levels))
    by_level[[column.find(coefficient.level) for coefficient in used]] = weights
    by_level[0] = -weights.sum() if abs(weights.sum()) > 1e-9 * np.abs(weights).max() else 0
    return int(np.sum(by_level[column.values] > 0)), int(np.sum(by_level[column.values] < 0))
