"""Refusing a request that cannot finish, before its work starts."""

from __future__ import annotations

from math import comb

import numpy as np

from .._design.design import Design
from .._limits import LimitError, check_memory
from .._messages import option
from .._store.results import check_table_fits
from .counts import filter_counts
from .inputs import Input
from .methods import Method
from .model import Model
from .request import Request

#: That takes several hours on two cores.
MAX_MULTIPLICATIONS = 1e14
#: Each gene's equations are formed and solved about so often, whatever is compared.
_FITS = 10


def check_comparisons_fit(data: Input, design: Design, request: Request) -> None:
    """Count the comparisons from the levels. Merely to list millions of pairs would take minutes."""
    column = design.sources.get(request.groupby or "")
    if column is None or not column.levels or request.joint:
        return
    n_levels = len(column.levels) if request.groups is None else np.size(request.groups)
    n_comparisons = comb(n_levels, 2) if request.pairwise else max(n_levels - 1, 1)
    if (other := design.sources.get(request.interaction or "")) is not None:
        n_comparisons *= max(comb(len(other.levels) + 1, 2), 1)
    try:
        check_table_fits(n_comparisons, len(data.var))
    except LimitError:
        if data.kind != "counts":
            raise
        samples, group_size = data.sheet.obs_names, np.bincount(column.values).min()
        kept = filter_counts(data.matrix, samples, data.var.index, data.layer, group_size, request.min_count).kept
        check_table_fits(n_comparisons, int(kept.sum()))
    size = 4 * 8 * n_comparisons * len(design.coefficients)
    check_memory(size, f"The contrasts of {n_comparisons:,} comparisons", f"Choose levels with {option('groups')}.")


def check_analysis_fits(data: Input, model: Model, method: Method) -> None:
    """Refuse what would outgrow the memory, or take many hours. The genes have been filtered."""
    n_genes, is_modelled = int(data.tested_genes.sum()), data.kind == "counts" and method.models_counts
    one_by_one = method.screens and model.levels_of_contrasts is not None  # then no estimate is kept
    check_table_fits(len(model.contrasts), n_genes, counts=is_modelled and not one_by_one)
    if not (is_modelled or getattr(data.weights, "ndim", 0) == 2):  # then all genes share their equations
        return
    (n_samples, n_columns), n_levels = model.linear.columns.shape, model.linear.n_levels
    n_tested = max(map(len, model.contrasts))
    of_fit = n_columns**2 * (n_samples + n_levels + n_columns)
    of_columns = _FITS * of_fit + len(model.contrasts) * (n_columns**3 if one_by_one else of_fit)
    of_joint_test = 3 * n_tested**2 * (n_samples + n_levels + n_tested)
    if (work := n_genes * float(of_columns + of_joint_test)) > MAX_MULTIPLICATIONS:
        cause, advice = (
            (f"A joint test of {n_tested:,} effects", f"Leave out {option('joint')}, or choose {option('groups')}.")
            if of_joint_test > of_columns
            else (
                f"A model with {n_columns:,} coefficients beside those of its largest factor",
                "Analyse the study in parts, merge levels, or join the factors that interact into one column.",
            )
        )
        raise LimitError(
            f"{cause} would take about {work:.0e} multiplications for {n_genes:,} genes, past the limit of "
            f"{MAX_MULTIPLICATIONS:.0e}, which is several hours' work. {advice}"
        )
