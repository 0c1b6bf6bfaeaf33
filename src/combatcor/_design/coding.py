"""From terms to named columns. The model is the one that R builds; only its parameters differ."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import prod
from typing import Self

import numpy as np
from scipy import linalg

from .. import _limits as limits
from .._core.arrays import Array
from .columns import Column
from .formula import Factor, Term

Names = frozenset[str]
#: A column and its level. The level is "" for a number; each column of a transform stands under its own name.
Part = tuple[str, str]


@dataclass(frozen=True)
class Coefficient:
    name: str
    column: str = ""  # the obs column whose main effect this is, if any
    level: str = ""  # its level, if it is a factor
    parts: tuple[Part, ...] = ()  # what is multiplied in its column
    factors: tuple[str, ...] = ()  # the column or the transform that each part is of
    inputs: tuple[str, ...] = ()  # the obs columns from which its numeric parts are worked out

    @classmethod
    def of_number(cls, name: str, factor: str, inputs: tuple[str, ...] = ()) -> Self:
        return cls(name, inputs[0] if len(inputs) == 1 else "", "", ((name, ""),), (factor,), inputs)

    @classmethod
    def of_level(cls, name: str, column: str, level: str) -> Self:
        return cls(name, column, level, ((column, level),), (column,))

    @classmethod
    def of_product(cls, terms: Sequence[Self]) -> Self:
        if len(terms) == 1:
            return terms[0]
        return cls(
            ":".join(term.name for term in terms),
            parts=tuple(part for term in terms for part in term.parts),
            factors=tuple(factor for term in terms for factor in term.factors),
            inputs=tuple(dict.fromkeys(name for term in terms for name in term.inputs)),
        )


def names_of(term: Term) -> Names:
    return frozenset(factor.name for factor in term)


def code_term(term: Term, present: Collection[Names]) -> Iterator[tuple[Coefficient, Array]]:
    """Yield a term's columns, given the terms of the whole model."""
    names, centred = names_of(term), _centred(term, present)
    # As in R, a factor keeps its baseline column only where the term without it is absent.
    coded = [_code(f, full=names - {f.name} not in present, centre=f.name in centred) for f in term]
    for parts in product(*coded):
        yield Coefficient.of_product([part for part, _ in parts]), prod(values for _, values in parts)  # type: ignore[misc]


def _centred(term: Term, present: Collection[Names]) -> set[str]:
    """Name the variables whose origin does not matter here, as lower terms take up all that a shift adds."""
    names = names_of(term)
    free = {f.name for f in term if not f.levels and names - {f.name} in present}
    subsets = (set(some) for size in range(2, len(free) + 1) for some in combinations(free, size))
    return free if all(names - some in present for some in subsets) else set()


def _code(factor: Factor, *, full: bool, centre: bool) -> list[tuple[Coefficient, Array]]:
    if factor.levels:
        column, mark = factor.sources[0], "" if full else "T."
        return [
            (Coefficient.of_level(f"{column.name}[{mark}{level}]", column.name, level), (column.values == code) * 1.0)
            for code, level in enumerate(column.levels)
            if code or full
        ]
    values = factor.sources[0].values[:, None] if factor.transformed is None else factor.transformed
    names = [factor.name] if values.shape[1] == 1 else [f"{factor.name}[{i + 1}]" for i in range(values.shape[1])]
    if centre:
        values = values - values[0]
    inputs = tuple(column.name for column in factor.sources)
    coefficients = (Coefficient.of_number(name, factor.name, inputs) for name in names)
    return [(coefficient, x - centre * x.mean()) for coefficient, x in zip(coefficients, values.T, strict=True)]


def check_factor(column: Column, *, screened: bool = False) -> None:
    """In a screen, the controls may be the only level with replicates."""
    if len(column.levels) < 2:
        raise ValueError(
            f"obs[{column.name!r}] has only one level, {column.levels[0]!r}, so it has no effect to estimate. "
            "Leave it out, or include samples of another level."
        )
    if screened and len(column.levels) == len(column.values) > 10:
        raise ValueError(
            f"obs[{column.name!r}] has {len(column.levels):,} levels for as many samples, so there are no replicates. "
            "If it identifies samples, name the groups instead. In a screen, the control needs several samples."
        )
    if not screened or len(column.levels) > limits.MAX_BATCHES:
        limits.check_levels(column.name, len(column.levels), len(column.values))


def may_repeat_lower_terms(term: Term, present: Collection[Names]) -> bool:
    """Whether the coding is redundant by construction: all cells of two factors, or a basis that sums to one."""
    n_full = sum(bool(f.levels) and names_of(term) - {f.name} not in present for f in term)
    bases = (f.transformed for f in term if f.transformed is not None and f.transformed.shape[1] > 1)
    return n_full > 1 or any(np.allclose(basis.sum(axis=1), 1) for basis in bases)


def own_columns(columns: Array, lower: Array) -> Array:
    """Flag the columns that add to the span of ``lower``. Of a redundant set, the first goes, as a baseline does."""
    scale = np.linalg.norm(lower, axis=0)
    basis, kept = linalg.orth(lower / np.where(scale > 0, scale, 1), 1e-9), np.zeros(columns.shape[1], dtype=bool)
    for j in reversed(range(len(kept))):
        rest = columns[:, j] - basis @ (basis.T @ columns[:, j])
        if (length := np.linalg.norm(rest)) > 1e-7 * np.linalg.norm(columns[:, j]):
            kept[j], basis = True, np.column_stack([basis, rest / length])
    return kept
