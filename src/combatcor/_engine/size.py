"""Refusing a request that cannot finish, before its work starts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import comb

import numpy as np

from .._core.arrays import Array
from .._design.design import Design
from .._design.formula import Term
from .._limits import MAX_COEFFICIENTS, LimitError, check_memory
from .._messages import option
from .._store.results import check_table_fits
from .counts import count_expressed
from .inputs import Input
from .methods import DEFAULT, Method
from .model import Model
from .request import Request

#: That takes several hours on two cores.
MAX_MULTIPLICATIONS = 1e14
#: Each gene's equations are formed and solved about so often, whatever is compared.
_FITS = 10


def check_groups_fit(terms: Sequence[Term], request: Request, method: Method) -> None:
    """Point a screen to the method that can take it."""
    n_levels = max((len(f.levels) for term in terms for f in term if f.name == request.groupby), default=0)
    if n_levels - 1 > MAX_COEFFICIENTS and not method.screens:
        not_subjects = " and not as subjects" if request.subject_keys else ""
        raise LimitError(
            f"{request.groupby!r} has {n_levels:,} levels, past the limit of {MAX_COEFFICIENTS:,} for {method.title}. "
            f"A screen needs {option('method', DEFAULT.name)}, with its replicates as {option('batch_key')}"
            f"{not_subjects}. From cells, name both the replicate and {request.groupby!r} in {option('sample_key')}."
        )


def check_comparisons_fit(data: Input, design: Design, request: Request) -> None:
    """Count the comparisons from the levels. Merely to list millions of pairs would take minutes."""
    column = design.sources.get(request.groupby or "")
    if column is None or not column.levels or request.joint:
        return
    n_levels = len(column.levels) if request.groups is None else np.size(request.groups)
    n_comparisons = len(request.named) or (comb(n_levels, 2) if request.pairwise else max(n_levels - 1, 1))
    if (other := design.sources.get(request.interaction or "")) is not None:
        n_comparisons *= max(comb(len(other.levels) + 1, 2), 1)
    try:
        check_table_fits(n_comparisons, len(data.var))
    except LimitError:
        if data.kind != "counts":
            raise
        check_table_fits(
            n_comparisons, count_expressed(data.matrix, np.bincount(column.values).min(), request.min_count)
        )
    size = 4 * 8 * n_comparisons * len(design.coefficients)
    check_memory(size, f"The contrasts of {n_comparisons:,} comparisons", f"Choose levels with {option('groups')}.")


def check_cell_types_fit(data: Input, rows: Mapping[str, Array], models: Mapping[str, Model], min_count: float) -> None:
    """The tables of all cell types are joined, so they must fit together."""
    n_comparisons = sum(len(model.contrasts) for model in models.values())
    try:
        check_table_fits(n_comparisons, len(data.var))
    except LimitError:
        n_rows = sum(
            len(model.contrasts) * count_expressed(data.matrix[rows[label]], model.smallest_group, min_count)
            for label, model in models.items()
        )
        check_table_fits(n_comparisons, n_rows // n_comparisons)


def check_analysis_fits(data: Input, model: Model, method: Method) -> None:
    """Refuse what would outgrow the memory, or take many hours. The genes have been filtered."""
    n_genes, is_modelled = int(data.tested_genes.sum()), data.kind == "counts" and method.models_counts
    one_by_one = method.screens and model.levels_of_contrasts is not None  # then no estimate is kept
    check_table_fits(len(model.contrasts), n_genes, counts=is_modelled and not one_by_one)
    if method.subjects == "several" and (unit := model.independent_unit()) is not None:
        _check_subjects(model, len(unit.levels), n_genes)
    if not (is_modelled or getattr(data.weights, "ndim", 0) == 2):  # then all genes share their equations
        return
    (n_samples, n_columns), n_levels = model.linear.columns.shape, model.linear.n_levels
    n_tested = max(map(len, model.contrasts))
    of_fit = n_columns**2 * (n_samples + n_levels + n_columns)
    of_columns = _FITS * of_fit + len(model.contrasts) * (n_columns**3 if one_by_one else of_fit)
    of_joint_test = 3 * n_tested**2 * (n_samples + n_levels + n_tested)
    what = f"A model with {n_columns:,} coefficients beside those of its largest factor"
    advice = "Analyse the study in parts, merge levels, or join the factors that interact into one column."
    if of_joint_test > of_columns:
        what = f"A joint test of {n_tested:,} effects"
        advice = f"Leave out {option('joint')}, or choose {option('groups')}."
    _check_work(n_genes * float(of_columns + of_joint_test), f"{what}, for {n_genes:,} genes,", advice)


def check_diagnosis_fits(model: Model, n_genes: int) -> None:
    """A diagnosis runs the published methods too, which fit counts with a column for every group."""
    n_columns = len(model.design.coefficients)
    what = f"A diagnosis of {n_columns:,} coefficients on {n_genes:,} simulated genes"
    advice = "Lower `n_genes`, or diagnose a test of fewer groups, chosen with `mask_obs`."
    _check_work(_FITS * float(n_genes) * n_columns**2 * (len(model.samples) + n_columns), what, advice)


def _check_subjects(model: Model, n_subjects: int, n_genes: int) -> None:
    """With subjects, each comparison rests on every sample and every tested column."""
    n_rows, n_tested = sum(map(len, model.contrasts)), int(model.tested_terms.sum())
    what = f"With {option('subject_key')}, {len(model.contrasts):,} comparisons of {n_genes:,} genes"
    advice = (
        f"Leave out {option('subject_key')} and give the subjects as {option('batch_key')}, if each has several "
        f"levels; or choose fewer {option('groups')} or genes."
    )
    _check_work(float(n_genes) * n_rows * (500 * len(model.samples) + 2 * (n_subjects + 1) * n_tested**2), what, advice)
    check_memory(300 * n_genes * len(model.contrasts), what, advice)


def _check_work(multiplications: float, what: str, advice: str) -> None:
    if multiplications > MAX_MULTIPLICATIONS:
        raise LimitError(
            f"{what} would take {multiplications:.1e} multiplications, past the limit of {MAX_MULTIPLICATIONS:.0e}, "
            f"which is several hours' work. {advice}"
        )
