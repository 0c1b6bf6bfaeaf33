"""Step 9: the table of results, by comparison and p-value."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._core.tiles import scatter
from .._store.results import LAST_COLUMNS, PCT_COLUMNS, as_categories
from .methods import Fit
from .model import Model
from .response import Response
from .testing import Tests


def result_table(
    model: Model,
    response: Response,
    fit: Fit,
    tests: Tests,
    *,
    symbols: Array | None = None,
    sides: Array | None = None,
    detection: Array | None = None,
    other_means: Array | None = None,
) -> pd.DataFrame:
    """Tabulate all the genes of the response's matrix. Those that were not tested are NaN, but for ``other_means``.

    ``sides`` and ``detection`` are from ``sides.py``, and are used up. A single step's brief table has neither.
    """
    names, comparisons = response.logs.names, model.hypothesis.comparisons
    statistics, order = dict(tests.columns), tests.order.ravel()
    for pair in (pair for pair in (sides, detection) if pair is not None):
        for i, ranking in enumerate(tests.order):
            pair[:, i] = pair[:, i].take(ranking, axis=1)

    means = np.full(len(names), np.nan) if other_means is None else other_means.copy()
    means[response.logs.genes] = response.ols.means
    if fit.means is not None:
        means[fit.genes] = fit.means

    def repeated(label: str) -> pd.Categorical:
        codes, levels = pd.factorize(pd.Index([getattr(comparison, label) for comparison in comparisons]))
        return pd.Categorical.from_codes(codes, levels).repeat(len(names))

    shrunken = statistics.pop("logfoldchanges_shrunk")
    columns = {"group": repeated("group"), "names": as_categories(names)[order]}
    columns |= {name: values.ravel() for name, values in statistics.items()} | {"means": means[order]}
    if sides is not None:
        columns["reference"] = repeated("reference")
    if comparisons[0].within:
        columns["within"] = repeated("within")
    if symbols is not None:
        columns["symbol"] = as_categories(symbols)[order]
    for name, values in fit.columns.items():
        columns[name] = scatter(values, fit.genes, 0).astype(values.dtype)[order]
    if sides is not None:
        sizes = np.array([(c.n_group, c.n_reference) for c in comparisons], dtype=np.int32).T.repeat(len(names), axis=1)
        columns |= {name: values.ravel() for name, values in zip(LAST_COLUMNS, (shrunken, *sides, *sizes), strict=True)}
        if detection is not None:
            columns |= {name: values.ravel() for name, values in zip(PCT_COLUMNS, detection, strict=True)}
        if comparisons[0].text:
            columns["contrast"] = repeated("text")
    return pd.DataFrame(columns, copy=False)
