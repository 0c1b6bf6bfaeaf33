"""The page that shows the samples before any test, and its table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import __version__
from .._core.arrays import Array
from .._design.columns import Column, is_numeric, series
from .._engine.survey import Survey
from ..pl._hidden_factors import explained
from ..pl._measured import labels_of, unit_of
from ..pl._similarity import N_GENES, clustered_distances, components
from ..pl._style import COLORS
from ..pl._view import QUALITY
from ._file import fill
from ._packing import rounded
from ._studies import column_entry

_MOST_COMPONENTS, _MOST_COLUMNS = 6, 30
#: The distances of more samples would be cells too small to see.
_MOST_IN_MATRIX = 150


def _components(looked: Survey) -> tuple[Array, Array]:
    count = max(min(_MOST_COMPONENTS, len(looked.rows) - 1, looked.logs.shape[1]), 2)
    return components(looked.logs, range(1, count + 1))


def look_table(looked: Survey) -> pd.DataFrame:
    scores = _components(looked)[0]
    table = pd.DataFrame(scores, looked.rows, [f"PC{i + 1}" for i in range(scores.shape[1])])
    return looked.quality.rename_axis("sample").reset_index().join(table)


def look_page(looked: Survey, first: Sequence[str], messages: Sequence[str], call: str) -> str:
    """The columns in ``first`` come first among those to colour by. The rest go by how much they explain."""
    from scipy.cluster.hierarchy import leaves_list

    (scores, shares), obs = _components(looked), looked.obs.loc[:, ~looked.obs.columns.duplicated()]
    for name in first:
        series(AnnData(obs=obs), name)  # which refuses an unknown one
    fits = explained(scores, obs.iloc[looked.rows]).fillna(0)
    fits = fits.iloc[np.argsort(-(fits.to_numpy() @ shares), kind="stable")].head(_MOST_COLUMNS)
    columns = [_column(obs, name) for name in dict.fromkeys([*first, *map(str, fits.index)])]
    some = np.arange(len(looked.rows))[:: -(-len(looked.rows) // _MOST_IN_MATRIX)]
    matrix, tree = clustered_distances(looked.logs[some])
    order = leaves_list(tree)
    data: dict[str, Any] = {
        "samples": obs.index.astype(str).tolist(),
        "columns": [column_entry(column, np.arange(len(obs))) for column in columns],
        "quality": {name: rounded(values) for name, values in looked.quality.items()},
        "pca": {"samples": looked.rows.tolist(), "scores": rounded(scores.T), "shares": rounded(shares)},
        "distances": {"samples": looked.rows[some][order].tolist(), "values": rounded(matrix[np.ix_(order, order)])},
    }
    return fill(
        "look.html.jinja",
        "look.js",
        data,
        facts=[f"{len(obs):,} samples", "No gene was tested", "No batch was removed"],
        n_samples=len(obs),
        n_compared=len(looked.rows),
        n_in_matrix=len(some),
        n_genes=min(N_GENES, looked.logs.shape[1]),
        is_counts=looked.kind == "counts",
        unit=unit_of(looked),
        columns=[column.name for column in columns],
        shares=shares.tolist(),
        explained={str(name): row.tolist() for name, row in fits.iterrows()},
        quality={name: QUALITY[str(name)] for name in looked.quality},
        messages=messages,
        call=call,
        version=__version__,
    )


def _column(obs: pd.DataFrame, name: str) -> Column:
    """Give labels. Numbers that would need more colours than there are go by their quartiles."""
    if is_numeric(obs[name]) and obs[name].nunique() > len(COLORS):
        numbers = obs[name].astype(float).replace([np.inf, -np.inf], np.nan)
        quartiles = pd.qcut(numbers, 4, duplicates="drop")
        ends = numbers.groupby(quartiles, observed=True).agg(["min", "max"]).to_numpy()
        names = [f"{low:.6g} to {high:.6g} (quarter {i + 1})" for i, (low, high) in enumerate(ends)]
        obs = quartiles.cat.remove_unused_categories().cat.rename_categories(names).to_frame(name)
    return labels_of(obs, name)
