"""formulaic's operators and bases, made to refuse a formula that is too large before they have built it."""

from collections.abc import Callable, Iterable
from functools import cache, partial, wraps
from numbers import Real
from typing import Any

import numpy as np
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term
from formulaic.transforms import TRANSFORMS

from .._limits import MAX_COEFFICIENTS, LimitError, check_coefficients, check_memory

#: A part of a formula may pass the limit, since terms can be subtracted from it.
_MOST_TERMS = 2 * MAX_COEFFICIENTS
_SPLINE = ("df", "knots")
#: The arguments of a transform, from the second on, that set its number of columns.
_SIZES = {"bs": (*_SPLINE, "degree"), "cr": _SPLINE, "cs": _SPLINE, "cc": _SPLINE, "poly": ("degree",)}
_SIZES["hashed"] = ("levels",)


def check_terms(n_terms: int, most: int = MAX_COEFFICIENTS) -> None:
    if n_terms > most:
        raise LimitError(
            f"The formula expands to over {most:,} terms, past the limit of {MAX_COEFFICIENTS:,} coefficients. "
            "Name fewer variables, or cross fewer: (a + b + c)**2 has only the pairs of a*b*c."
        )


def _cross(left: Iterable[Term], right: Iterable[Term]) -> OrderedSet[Term]:
    products: dict[Term, None] = {}
    for term in left:
        products |= dict.fromkeys(term * other for other in right)
        check_terms(len(products), _MOST_TERMS)
    return OrderedSet(products)


def _expand(operator: Operator, left: Any, right: Any) -> Any:
    if operator.symbol in ("**", "^") and (power := str(next(iter(right), ""))).isdecimal() and int(power):
        # One crossing at a time, where formulaic would list every sequence of terms. Further ones change nothing.
        terms = left
        for _ in range(min(int(power) - 1, len(left))):
            terms = _cross(terms, left)
        return terms
    if operator.symbol in ("*", ":") and len(left) * len(right) > _MOST_TERMS:
        _cross(left, right)
    terms = operator.to_terms(left, right)
    check_terms(len(terms), _MOST_TERMS)
    return terms


class _Resolver(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        return [_bounded(known) if known.arity == 2 and not known.structural else known for known in super().operators]


def _bounded(operator: Operator) -> Operator:
    return Operator(
        operator.symbol,
        arity=2,
        precedence=operator.precedence,
        associativity=operator.associativity,
        to_terms=partial(_expand, operator),
    )


@cache
def parser() -> DefaultFormulaParser:
    return DefaultFormulaParser(operator_resolver=_Resolver())


def bounded_transforms(term: str) -> dict[str, Callable[..., Any]]:
    """Give the transforms that make many columns. They check their sizes, however those are written."""

    def bound(name: str) -> Callable[..., Any]:
        @wraps(TRANSFORMS[name])
        def transform(values: Any, *args: Any, **kwargs: Any) -> Any:
            given = dict(zip(_SIZES[name], args, strict=False)) | kwargs
            for size in map(given.get, _SIZES[name]):
                n_columns = int(float(size)) if isinstance(size, Real) else np.size(size)  # type: ignore[arg-type]
                check_coefficients(n_columns, term, "Give it fewer degrees of freedom.")
                check_memory(4 * 8 * len(values) * n_columns, repr(term), "Give it fewer degrees of freedom.")
            return TRANSFORMS[name](values, *args, **kwargs)

        return transform

    return {name: bound(name) for name in _SIZES}
