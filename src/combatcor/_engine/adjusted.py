"""Step 9: the values without their batch effects. They are for plots, and are never tested."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._core.correction.adjustment import Adjustment
from .._core.tiles import map_rows
from .._design.design import Design
from .._matrix.access import Matrix
from .._matrix.passes import adjusted_matrix
from .._matrix.values import Values
from .._store.studies import shown_scale
from .counts import count_logs
from .inputs import Input
from .methods import Method
from .model import Model
from .ordinary import fit_ordinary, ordinary_design
from .response import Response


def batch_adjustment(response: Response) -> Adjustment:
    """Give the map from the logs to the adjusted values: ComBat's, where it has one for a gene, or least squares'."""
    linear, combat = response.ols.adjustment, response.correction.combat if response.correction else None
    if combat is None:
        return linear
    expanded = combat.adjustment.expand(combat.genes)
    return replace(expanded, shift=np.where(combat.genes, expanded.shift, linear.shift))


def adjusted_values(data: Input, model: Model, method: Method, response: Response, adjustment: Adjustment) -> Values:
    """Give the input's samples and all its genes, on the scale of the adjusted layer."""
    replicates = response.logs.replicates
    if replicates is not None:  # only logs have them, and for those the whole adjustment is affine
        sets = model.design.first_columns(len(adjustment.coef)).take(replicates.examples)
        means = adjusted_matrix(replicates.means, sets, adjustment) * data.log2_factor
        squares = replicates.squares * (adjustment.scale[sets.codes] * data.log2_factor) ** 2
        replicates = replace(replicates, means=means, squares=squares)
    matrix = _adjusted_matrix(data, model, method, response, adjustment)
    return Values(matrix, data.var.index, data.tested_genes, replicates=replicates)


def _adjusted_matrix(data: Input, model: Model, method: Method, response: Response, adjustment: Adjustment) -> Matrix:
    adjusted, libraries = _apply(adjustment, response.logs.matrix, model.design), data.libraries
    if libraries is None or response.library_sizes is None or libraries.kept.all():
        return shown_scale(adjusted, data.kind, data.log2_factor)
    # The genes that the filter dropped are adjusted too, so that the layer has no gaps.
    logs = count_logs(libraries.dropped, response.library_sizes, voom=method.weights == "values")
    absorbed = ordinary_design(model)
    fit = partial(fit_ordinary, model.design, absorbed)
    ols = Values.of(logs, data.var.index[~libraries.kept]).map_sums(fit, absorbed.linear)
    dropped, order = _apply(ols.adjustment, logs, model.design), np.argsort(np.argsort(~libraries.kept, kind="stable"))
    whole = np.empty((len(adjusted), len(order)))
    map_rows(lambda rows: np.hstack([adjusted[rows], dropped[rows]]).take(order, 1, whole[rows], "clip"), whole)
    return whole


def _apply(adjustment: Adjustment, logs: Matrix, design: Design) -> Matrix:
    return adjusted_matrix(logs, design.first_columns(len(adjustment.coef)), adjustment)
