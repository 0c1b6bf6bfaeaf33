"""From ``covariates``, as names or as a formula, to terms made of evaluated factors."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._limits import LimitError, check_coefficients
from .._messages import either, listing, option
from .columns import Column, as_written, check_measurement_as_text, is_numeric, read_column, series

Covariates = str | Sequence[str]

#: Transforms whose columns depend on the samples at hand.
_BASES = ("bs", "cr", "cs", "cc", "poly")


@dataclass(frozen=True)
class Factor:
    """One part of a term: a column as it is, or the (n, k) values of a transform of columns."""

    name: str
    sources: tuple[Column, ...]
    transformed: Array | None = None

    @property
    def levels(self) -> tuple[str, ...]:
        return self.sources[0].levels if self.transformed is None else ()

    @property
    def width(self) -> int:
        return max(len(self.levels), 1) if self.transformed is None else self.transformed.shape[1]


Term = tuple[Factor, ...]


def is_formula(covariates: Covariates | None) -> bool:
    return isinstance(covariates, str) and covariates.lstrip().startswith("~")


def as_names(covariates: Covariates | None) -> list[str]:
    """Give one name, or several, as a list without repeats."""
    if covariates is None:
        return []
    if isinstance(covariates, str):
        return [covariates]
    if not isinstance(covariates, list | tuple | pd.Index | np.ndarray) or not all(
        isinstance(name, str) for name in covariates
    ):
        raise TypeError(f"Expected the name of an obs column or a list of names, but got {covariates!r:.80}.")
    return list(dict.fromkeys(map(str, covariates)))


def as_stored(covariates: Covariates | None) -> str | list[str]:
    """Give covariates in a form that h5ad and zarr keep."""
    return str(covariates) if is_formula(covariates) else as_names(covariates)


def plain_term(column: Column) -> Term:
    return (Factor(column.name, (column,)),)


def read_terms(adata: AnnData, covariates: Covariates | None) -> list[Term]:
    if not is_formula(covariates):
        return [(factor,) for name in as_names(covariates) if (factor := _look_up(adata, name)).width]
    # The batch means, or an intercept, are always in the model, so "1" and "0" change nothing.
    terms = [[f for f in term.factors if f.eval_method.value != "literal"] for term in _parse(str(covariates))]
    forced = {name for term in terms for factor in term if (name := _forced_factor(factor))}
    for name in forced & {factor.expr for term in terms if len(term) > 1 for factor in term}:
        raise ValueError(f"The formula has {name!r} both in C() and in an interaction without it. Write it one way.")
    evaluated = _evaluate_terms(adata, [term for term in terms if term], forced)
    evaluated = [term for term in evaluated if all(factor.width for factor in term)]
    present = {frozenset(factor.name for factor in term) for term in [(), *evaluated]}

    def as_in_r(factor: Factor, term: Term) -> Factor:
        # Two numbers serve as a factor only where that is the same model: beside the term without them.
        alone = frozenset(other.name for other in term) - {factor.name} not in present
        if alone and factor.levels and factor.name not in forced and is_numeric(series(adata, factor.name)):
            return replace(factor, transformed=read_column(adata, factor.name, categorical=False).values[:, None])
        return factor

    return distinct_terms([tuple(as_in_r(factor, term) for factor in term) for term in evaluated])


def distinct_terms(terms: Sequence[Term]) -> list[Term]:
    return list({frozenset(factor.name for factor in term): term for term in terms if term}.values())


def _look_up(adata: AnnData, name: str, *, categorical: bool | None = None) -> Factor:
    """Read a column of ``obs``, or else the columns of an entry of ``obsm``."""
    if name in adata.obs.columns or name not in adata.obsm:
        column = read_column(adata, name, categorical=categorical)
        if categorical is None:
            check_measurement_as_text(adata, column)
        return plain_term(column)[0]
    entry = adata.obsm[name]
    check_coefficients(prod(entry.shape[1:]), name)
    try:
        values = np.asarray(entry.toarray() if hasattr(entry, "toarray") else entry, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"obsm[{name!r}] must hold numbers to be a covariate. Put labels in obs.") from None
    return _numbers(adata, name, (), values.reshape(adata.n_obs, -1))


def formula_columns(covariates: Covariates | None) -> list[str]:
    """Name the columns that ``covariates`` uses."""
    if not is_formula(covariates):
        return as_names(covariates)
    return sorted({name for factor in _factors(covariates) for name in _columns_of(factor)})


def _factors(covariates: Covariates | None) -> list[Any]:
    return [factor for term in _parse(str(covariates)) for factor in term.factors] if is_formula(covariates) else []


def forced_columns(covariates: Covariates | None) -> list[str]:
    """Name the columns that a formula makes factors by ``C()``, and uses in no other transform."""
    factors = _factors(covariates)
    transformed = {name for factor in factors if _plain_name(factor) is None for name in _columns_of(factor)}
    return sorted({name for factor in factors if (name := _forced_factor(factor))} - transformed)


def rescaled_columns(covariates: Covariates | None) -> set[str]:
    """Name the columns under a transform whose units depend on the samples at hand."""

    def rescales(node: ast.AST) -> bool:
        called = node.func if isinstance(node, ast.Call) else None
        return getattr(called, "id", getattr(called, "attr", "")) in (*_BASES, "scale", "standardize", "std", "max")

    code = (factor for factor in _factors(covariates) if factor.eval_method.value == "python")
    return {name for factor in code if any(map(rescales, _nodes(factor))) for name in _columns_of(factor)}


def join_covariates(
    parts: Sequence[Covariates], *, main_effects: Sequence[str] = (), without: Sequence[str] = ()
) -> Covariates:
    """Join lists and formulas. Add the ``main_effects`` that are lacking, and take out those of ``without``."""
    if not any(map(is_formula, parts)):
        names = as_names([*main_effects, *(name for part in parts for name in as_names(part))])
        return [name for name in names if name not in without]
    terms = [
        term.factors
        for part in parts
        for term in _parse(str(part) if is_formula(part) else " + ".join(["~ 1", *map("`{}`".format, as_names(part))]))
    ]
    alone = [_columns_of(factors[0]) for factors in terms if len(factors) == 1]
    kept = [factors for factors in terms if len(factors) > 1 or _plain_name(factors[0]) not in without]
    texts = [":".join(_as_typed(factor) for factor in factors) for factors in kept]
    return "~ " + " + ".join([*texts, *(f"`{name}`" for name in main_effects if [name] not in alone)])


def _as_typed(factor: Any) -> str:
    if factor.eval_method.value == "lookup":
        return factor.expr if factor.expr.isidentifier() else f"`{factor.expr}`"
    return f"{{{factor.expr}}}" if factor.eval_method.value == "python" else str(factor.expr)


def _plain_name(factor: Any) -> str | None:
    return factor.expr if factor.eval_method.value == "lookup" else _forced_factor(factor)


def _columns_of(factor: Any) -> list[str]:
    """Name the variables of a factor: all that it mentions, but for functions and their modules."""
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    nodes = _nodes(factor)
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    names = {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}
    return sorted(names - {"np", "contr"} | set(re.findall("`([^`]*)`", factor.expr)))


def _nodes(factor: Any) -> list[ast.AST]:
    """Give the nodes of a factor's code, in which a name in backticks is a string."""
    return list(ast.walk(ast.parse(re.sub("`([^`]*)`", lambda quoted: f"({quoted[1]!r})", factor.expr))))


def _logical_operands(factor: Any) -> set[object]:
    """Name the columns to which ``&``, ``|`` or ``~`` is applied directly."""
    operators = (ast.BitAnd, ast.BitOr, ast.Invert)
    logical = (node for node in _nodes(factor) if isinstance(getattr(node, "op", None), operators))
    operands = (operand for node in logical for operand in ast.iter_child_nodes(node))
    return {getattr(operand, "id", getattr(operand, "value", None)) for operand in operands}


def _for_arithmetic(values: pd.Series) -> Any:
    """Give numbers and flags as float64, since in its own type a column may wrap around, or add as "or" does."""
    is_flag = pd.api.types.infer_dtype(values) == "boolean"
    return as_written(values) if is_flag or is_numeric(values) else values.array


def _check_code(factor: Any) -> None:
    """Refuse what would run, but not as it does in R."""
    for node in _nodes(factor):
        if isinstance(node, ast.BitXor):
            raise ValueError(
                f"In {factor.expr!r}, ^ would be Python's exclusive or, and not a power. "
                f"Write {factor.expr.replace('^', '**')!r}."
            )


def _parse(text: str) -> Any:
    from formulaic import Formula, SimpleFormula

    from .expansion import parser

    try:
        parsed = Formula.from_spec(text, parser=parser())
    except LimitError:
        raise
    except Exception as error:
        if random := re.search(r"\([^()|]*\|+\s*`?([^()|`]+?)`?\s*\)", text):
            raise ValueError(
                f"The formula has the random effect {random[0]!r}. Take it out. For an intercept of each subject, pass "
                f"{option('subject_key', random[1])}{either(' to `tl.de`', '')}."
            ) from error
        raise ValueError(
            f"Cannot read the formula {text!r}: {str(error).splitlines()[0]} Write it like "
            "'~ group + age', with backticks around names that hold spaces or signs."
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(
            f"The formula {text!r} has several parts, and random effects are not supported. "
            f"For repeated samples of a subject, pass {option('subject_key')}{either(' to `tl.de`', '')}."
        )
    return parsed


def _forced_factor(factor: Any) -> str | None:
    """Give the column of ``C(column)``."""
    match = factor.eval_method.value == "python" and re.fullmatch(r"C\((?:`([^`]+)`|(\w+))\)", factor.expr)
    return match[1] or match[2] if match else None


def _evaluate_terms(adata: AnnData, terms: Sequence[Sequence[Any]], forced: set[str]) -> list[Term]:
    """Evaluate each factor once, for as long as the design can stay within its limit."""
    from .expansion import check_terms

    check_terms(len(terms))
    factors, n_columns = {}, 0
    for factor in dict.fromkeys(factor for term in terms for factor in term):
        factors[factor] = found = _evaluate(adata, factor, forced)
        n_columns += 0 if found.levels else found.width - 1
        check_coefficients(n_columns, found.name)
    return [tuple(factors[factor] for factor in term) for term in terms]


def _evaluate(adata: AnnData, factor: Any, forced: set[str]) -> Factor:
    """Evaluate a factor. The columns in ``forced`` are categorical, whatever their dtype."""
    name = _plain_name(factor)
    if name is None:
        return _transform(adata, factor)
    return _look_up(adata, name, categorical=True if name in forced else None)


def _transform(adata: AnnData, factor: Any) -> Factor:
    from formulaic import SimpleFormula
    from formulaic.parser.types import Term as FormulaTerm

    from .expansion import bounded_transforms

    _check_code(factor)
    formula = SimpleFormula([FormulaTerm([factor])])
    names = _columns_of(factor)
    sources = tuple(read_column(adata, name) for name in names)
    columns, logical = {name: series(adata, name) for name in names}, _logical_operands(factor)
    data = pd.DataFrame(
        {name: column.array if name in logical else _for_arithmetic(column) for name, column in columns.items()}
    )
    try:
        with np.errstate(all="ignore"):
            matrix = formula.get_model_matrix(data, na_action="ignore", context=bounded_transforms(factor.expr))
    except Exception as error:
        if isinstance(error.__cause__, LimitError):
            raise error.__cause__ from None
        raise ValueError(f"Cannot evaluate {factor.expr!r} in the formula: {error}") from error
    if any(kind.value == "categorical" for kind, _ in matrix.model_spec.encoder_state.values()):
        raise ValueError(
            f"{factor.expr!r} gives categories. Store them as a column of obs, or write C(column), "
            "and choose the baseline with `reference`."
        )
    return _numbers(adata, factor.expr, sources, np.asarray(matrix, dtype=np.float64))


def _numbers(adata: AnnData, name: str, sources: tuple[Column, ...], values: Array) -> Factor:
    if (bad := ~np.isfinite(values).all(axis=1)).any():
        raise ValueError(
            f"{name!r} is missing or infinite for the samples {listing(adata.obs_names[bad])}. "
            "Change the term, or drop those samples."
        )
    return Factor(name, sources, values)
