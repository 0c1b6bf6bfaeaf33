"""One gene's fitted curves, for a result with a spline. Nothing here draws."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._core.arrays import Array
from .._core.spline import natural_basis
from .._design.columns import Column
from ._view import View

_POINTS = 100


def arms_of(view: View) -> Column:
    """Give the factor whose levels each have a curve."""
    return view.stored.record.design.sources.get(view.stored.params["interaction"] or "", view.everyone)


def fitted_curves(view: View, values: Array) -> Iterator[tuple[int, Array, Array]]:
    """Fit the values of ``view.samples``. Give each arm's code and curve, at the other covariates' means.

    An arm whose values do not settle its curve has none.
    """
    seen = ~np.isnan(values)
    samples, knots = view.samples[seen], np.asarray(view.stored.record.params["knots"])
    x, arms = view.tested.values[samples], arms_of(view).values[samples]
    if not len(samples):
        return

    def basis(points: Array) -> Array:
        return np.column_stack([np.ones(len(points)), natural_basis(knots, points)])

    codes = np.unique(arms).tolist()
    blocks = [basis(x) * (arms == code)[:, None] for code in codes]
    whitened = _whitened(view, samples, np.column_stack([values[seen], *blocks, _covariates(view, samples)]))
    coef = np.linalg.lstsq(whitened[:, 1:], whitened[:, 0])[0]
    for i, (code, block) in enumerate(zip(codes, blocks, strict=True)):
        if np.linalg.matrix_rank(block) == len(knots):
            grid = np.linspace(x[arms == code].min(), x[arms == code].max(), _POINTS)
            yield code, grid, basis(grid) @ coef[i * len(knots) : (i + 1) * len(knots)]


def _covariates(view: View, samples: Array) -> Array:
    """Give the centred columns of the model that are neither the curves' nor removed from the adjusted values."""
    design = view.stored.record.design
    drawn = {*design.coefficients[design.main_effect(view.tested.name)[0]].factors, arms_of(view).name}
    others = [
        j
        for j, coefficient in enumerate(design.coefficients)
        if j >= design.n_nuisance and set(coefficient.factors) - drawn
    ]
    columns = design.matrix[samples][:, others]
    return columns - columns.mean(axis=0)


def _whitened(view: View, samples: Array, columns: Array) -> Array:
    """Make a subject's samples independent, at the genes' typical correlation."""
    if view.subject is None:
        return columns
    rho = np.clip(np.nan_to_num(view.stored.record.params.get("rho") or 0), 0, 0.99)
    _, codes, sizes = np.unique(view.subject.values[samples], return_inverse=True, return_counts=True)
    totals = np.zeros((len(sizes), columns.shape[1]))
    np.add.at(totals, codes, columns)
    taken = 1 - np.sqrt((1 - rho) / (1 - rho + sizes * rho))
    return columns - (totals * (taken / sizes)[:, None])[codes]
