"""Design matrices, with the names and the source columns that go with them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod

import numpy as np
from anndata import AnnData

from .. import _limits as limits
from .._core.arrays import Array
from .._core.linear.equations import MomentFit, fit_design
from .._core.linear.model import LinearModel
from .._messages import either, listing, logger, unknown
from . import checks, coding
from .coding import Coefficient, Part
from .columns import Column, read_column
from .formula import Covariates, Term, plain_term, read_terms


@dataclass(frozen=True)
class Design:
    """The batch factor, then nuisance columns, then covariates. There is no intercept column."""

    matrix: Array
    batch: Column | None = None
    coefficients: tuple[Coefficient, ...] = ()
    n_nuisance: int = 0
    sources: Mapping[str, Column] = field(default_factory=dict)
    #: Columns that were left out because they follow from the others, each with its multiples of those.
    redundant: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    @cached_property
    def by_batch(self) -> LinearModel:
        """The same design as a linear model, with the batch absorbed."""
        batch = self.batch or Column.constant(len(self.matrix))
        return LinearModel.of(batch.values, len(batch.levels), self.matrix)

    def first_columns(self, count: int) -> LinearModel:
        """Give the batches with only so many columns, for a map of adjustment that covers no more."""
        return LinearModel.of(self.by_batch.codes, self.by_batch.n_levels, self.matrix[:, :count])

    def confounders(self, fit: MomentFit, position: int) -> list[Coefficient]:
        """Give the columns that an aliased one follows from, with the batch first if it is among them."""
        weights = fit.unscaled[..., 0] @ fit.products.xx[:, position, 0]
        sizes = np.sqrt(self.by_batch.x_scale)
        partners = [self.coefficients[i] for i in np.flatnonzero(np.abs(weights) * sizes > 1e-6 * sizes[position])]
        leftover = self.matrix[:, position] - self.matrix @ weights
        if self.batch is not None and np.ptp(leftover) > 1e-4 * sizes[position]:
            partners.insert(0, Coefficient(self.batch.name, self.batch.name))
        return partners

    def refuse_aliased(self, fit: MomentFit) -> None:
        kept = fit.kept[:, 0]
        if kept.all():
            return
        partners = [coefficient.name for coefficient in self.confounders(fit, int(np.argmin(kept)))]
        aliased = [c.name for c, is_kept in zip(self.coefficients, kept, strict=True) if not is_kept]
        cause = f"is confounded with {listing(partners)}" if partners else "is the same for all samples"
        more = f" (also aliased: {listing(aliased[1:])})" if aliased[1:] else ""
        raise ValueError(
            f"{aliased[0]!r} {cause}{more}, so its effect cannot be estimated. Drop one of the terms or merge "
            "levels. If it is the tested variable and it never varies within a batch, no method can tell them apart."
        )

    def check_residual_df(self, fit: MomentFit) -> None:
        n_samples, df = len(self.matrix), int(fit.df[0])
        if df < 1:
            raise ValueError(
                f"The design leaves no residual degrees of freedom: {n_samples} samples for {n_samples - df} "
                "parameters. Use fewer covariates or batches, or add replicates."
            )

    def main_effect(self, column: str) -> list[int]:
        """Give the positions of a covariate's own coefficients."""
        numbered = enumerate(self.coefficients)
        return [i for i, coefficient in numbered if coefficient.column == column and i >= self.n_nuisance]

    def parts(self, position: int) -> tuple[Part, ...]:
        """Give what is multiplied in a coefficient's column."""
        return self.coefficients[position].parts

    def row_at(self, parts: Collection[Part]) -> Array:
        """Give the row of a sample with these levels and unit values, and the baseline in all else."""
        row = np.zeros(len(self.coefficients))
        for position in (position for first in (None, *parts) for position in self._by_first_part.get(first, ())):
            row[position] = all(part in parts for part in self.parts(position))
        return row

    @cached_property
    def _by_first_part(self) -> dict[Part | None, list[int]]:
        positions: dict[Part | None, list[int]] = {}
        for position, coefficient in enumerate(self.coefficients):
            positions.setdefault(next(iter(coefficient.parts), None), []).append(position)
        return positions

    def with_terms(self, terms: Sequence[Term], screened: str | None = None) -> Design:
        """Add the terms' columns. The ``screened`` factor will be absorbed, so it may have a level for most samples."""
        present = {frozenset(), *map(coding.names_of, terms), *(frozenset([name]) for name in self._batch_names)}
        coded: list[tuple[frozenset[str], Coefficient, Array]] = []
        sources, redundant = dict(self.sources), dict(self.redundant)
        n_absorbed = 0
        for term in terms:
            names = coding.names_of(term)
            size = prod(factor.width for factor in term)
            for factor in (factor for factor in term if factor.levels):
                coding.check_factor(factor.sources[0], screened=names == {screened})
            n_absorbed += size - 1 if names == {screened} and term[0].levels else 0
            n_columns = len(self.coefficients) + len(coded) + size - 1 - n_absorbed
            limits.check_coefficients(n_columns, ":".join(sorted(names)))
            limits.check_memory(
                4 * 8 * len(self.matrix) * (len(self.coefficients) + len(coded) + size),
                "The design matrix",
                "Use fewer levels, or aggregate cells with `pp.pseudobulk`.",
            )
            columns = dict(coding.code_term(term, present))
            if coding.may_repeat_lower_terms(term, present):
                lower = {c: x for others, c, x in coded if others & names}
                redundant |= _drop_redundant(columns, lower)
            coded += [(names, coefficient, values) for coefficient, values in columns.items()]
            for factor in term:
                sources |= {c.name: c for c in factor.sources if factor.transformed is None or c.name not in sources}
        return replace(
            self,
            matrix=np.column_stack([self.matrix, *(values for *_, values in coded)]),
            coefficients=(*self.coefficients, *(coefficient for _, coefficient, _ in coded)),
            sources=sources,
            redundant=redundant,
        )

    @property
    def _batch_names(self) -> set[str]:
        return {c.column for c in self.coefficients[: self.n_nuisance]} | {self.batch.name if self.batch else ""}

    def keep(self, columns: Array) -> Design:
        """Drop the columns outside the mask."""
        coefficients = tuple(c for c, kept in zip(self.coefficients, columns, strict=True) if kept)
        n_nuisance = int(columns[: self.n_nuisance].sum())
        return replace(self, matrix=self.matrix[:, columns], coefficients=coefficients, n_nuisance=n_nuisance)

    def take(self, rows: Array) -> Design:
        sources = {name: column.take(rows) for name, column in self.sources.items()}
        return replace(self, matrix=self.matrix[rows], batch=self.batch and self.batch.take(rows), sources=sources)

    def with_nuisance(self, name: str, values: Array) -> Design:
        """Put (n, k) columns first among those that are removed from the adjusted values."""
        added = tuple(Coefficient.of_number(f"{name}[{i + 1}]", name) for i in range(values.shape[1]))
        return replace(
            self,
            matrix=np.column_stack([values - values.mean(axis=0), self.matrix]),
            coefficients=added + self.coefficients,
            n_nuisance=self.n_nuisance + len(added),
        )


def _drop_redundant(
    columns: dict[Coefficient, Array], lower: Mapping[Coefficient, Array]
) -> dict[str, dict[str, float]]:
    """Remove the columns of a term that follow from the rest, the intercept and ``lower``, and say how they do."""
    ones = np.ones(len(next(iter(columns.values()))))
    kept = coding.own_columns(np.column_stack(list(columns.values())), np.column_stack([ones, *lower.values()]))
    dropped = {c: columns.pop(c) for c, is_kept in zip(list(columns), kept, strict=True) if not is_kept}
    others = {**lower, **columns}
    basis = np.column_stack([ones, *others.values()])
    return {
        coefficient.name: dict(zip((c.name for c in others), np.linalg.lstsq(basis, values)[0][1:], strict=True))
        for coefficient, values in dropped.items()
    }


def batch_design(adata: AnnData, batch_keys: Sequence[str]) -> Design:
    """Start a design from its batch variables. The first factor among them is the batch."""
    columns = [read_column(adata, key, categorical=True if len(batch_keys) == 1 else None) for key in batch_keys]
    first, any_factor = columns[0], any(column.levels for column in columns)
    if not first.levels and checks.is_whole(first) and (not any_factor or checks.NAMES_OF_FACTORS.search(first.name)):
        columns[0] = read_column(adata, first.name, categorical=True)
    return nuisance_design(columns, adata.n_obs)


def nuisance_design(columns: Sequence[Column], n_samples: int) -> Design:
    batch = next((column for column in columns if column.levels), None)
    if batch is not None:
        if len(batch.levels) < 2:
            raise ValueError(
                f"obs[{batch.name!r}] has only one batch, {batch.levels[0]!r}, so there is nothing to correct. "
                + either("Test directly, with `tl.gls_de(..., method='one_step', key=None)`.", "Leave out --batch.")
            )
        coding.check_factor(batch)
    others = [column for column in columns if column is not batch]
    design = Design(np.empty((n_samples, 0)), batch, sources={column.name: column for column in columns})
    design = design.with_terms([plain_term(column) for column in others])
    # Nuisance factors are coded to sum to zero over their levels, and so move no gene's overall level.
    shares = [1 / len(design.sources[c.column].levels) if c.level else 0 for c in design.coefficients]
    checks.warn_numeric_labels(others, few=6)
    return replace(design, matrix=design.matrix - shares, n_nuisance=len(shares))


def build_design(
    adata: AnnData,
    covariates: Covariates | None,
    *,
    start: Design | None = None,
    baselines: Mapping[str, object] | None = None,
    tested: str | None = None,
) -> Design:
    """Add the covariates, and ``tested`` if they lack it, and make sure that the design can be fitted."""
    start = start or Design(np.empty((adata.n_obs, 0)))
    terms = with_main_effect(adata, read_terms(adata, covariates), tested)
    terms = with_baselines(terms, baselines)
    design = start.with_terms(terms)
    fit = fit_design(design.by_batch)
    design.refuse_aliased(fit)
    design.check_residual_df(fit)
    describe_terms(terms)
    return design


def with_main_effect(adata: AnnData, terms: Sequence[Term], name: str | None) -> list[Term]:
    """Put a column first among the terms, unless it or a transform of it is there."""
    if name is None or any(len(t) == 1 and [c.name for c in t[0].sources] == [name] for t in terms):
        return list(terms)
    return [plain_term(read_column(adata, name)), *terms]


def describe_terms(terms: Sequence[Term]) -> None:
    """Log how each column is read, and warn about numbers that may be labels."""
    plain = {factor.name: factor.sources[0] for term in terms for factor in term if factor.transformed is None}
    for column in plain.values():
        logger.info("%r is %s.", column.name, f"coded against {column.levels[0]!r}" if column.levels else "continuous")
    checks.warn_numeric_labels(list(plain.values()))


def with_baselines(terms: list[Term], baselines: Mapping[str, object] | None) -> list[Term]:
    """Code the named factors against these levels. The Σ that a correction leaves depends on them."""
    if baselines is None:
        return terms
    if not isinstance(baselines, Mapping):
        raise TypeError(f"`reference` must map columns to baseline levels, like {{'status': {baselines!r}}}.")
    factors = {f.name: f.sources[0] for term in terms for f in term if f.levels}
    for name in baselines:
        if name not in factors:
            advice = "It must be in `covariates`, and be categorical if it has more than two numbers."
            raise KeyError(f"{unknown('categorical covariate in `reference`:', name, factors)} {advice}")
    rebased = {name: plain_term(factors[name].with_baseline(level))[0] for name, level in baselines.items()}
    return [tuple(rebased.get(factor.name, factor) for factor in term) for term in terms]
