"""Joining a sample sheet to an AnnData."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._design.columns import label, read_column
from .._limits import check_memory
from .._messages import listing, warn
from ._matching import Matcher
from ._options import NAMED, Options
from ._selection import select
from ._sheet import typed
from ._vocabulary import is_row_numbers


def with_sheet(adata: AnnData, matcher: Matcher, options: Options) -> AnnData:
    """Keep the samples that the sheet lists, and add its columns to ``obs``."""
    codes, names = np.arange(adata.n_obs), list(adata.obs_names)
    if (key := matcher.key_among(adata.obs.columns)) is not None and not _are_listed(names, matcher):
        column = read_column(adata, key, categorical=True)
        codes, names, matcher = column.values, list(column.levels), Matcher(matcher.sheet, matcher.notation, key)
    if (match := matcher.best({"columns": names})) is None:
        raise matcher.no_match({"columns": names})
    listed = np.array(match.rows) >= 0
    absent = [names[i] for i in np.flatnonzero(~listed)]
    if len(match.holders) > match.count:
        raise ValueError(
            f"The rows {listing(match.holders, 3)} look like lanes of the sheet's samples. Sum them first, with "
            "`scanpy.get.aggregate`, or give the sample sheet their whole names."
        )
    rows = typed(select(match, matcher.sheet, absent, options.strict), matcher.notation, options.strict)
    if absent:
        adata, codes = _subset(adata, listed[codes]), codes[listed[codes]]
    rows = rows.iloc[(np.cumsum(listed) - 1)[codes]]
    if changed := [name for name in rows.columns.intersection(adata.obs.columns) if _differ(rows, adata.obs, name)]:
        warn(f"The sample sheet's columns {listing(changed, NAMED)} replace those of obs, which had other values.")
    for name, column in rows.items():
        adata.obs[name] = column.array
    return adata


def _differ(new: pd.DataFrame, old: pd.DataFrame, name: str) -> bool:
    pairs = pd.DataFrame({"new": new[name].array, "old": old[name].array}).drop_duplicates()
    return any(label(ours) != label(theirs) for ours, theirs in pairs.itertuples(index=False))


def _are_listed(names: list[str], matcher: Matcher) -> bool:
    """Whether the sheet goes by ``obs_names``. Those that anndata makes up are row numbers, and prove nothing."""
    if is_row_numbers("", names):
        return False
    return sum(map(matcher.lists, names)) > min(len(names), len(matcher.sheet)) / 2


def _subset(adata: AnnData, rows: np.ndarray) -> AnnData:
    """Give these rows in memory, since anndata cannot leave rows out of a file that stays on disk."""
    if not adata.isbacked:
        return adata[rows].copy()
    stored = (adata.file[name] for name in ("X", "raw/X") if name in adata.file)
    size = sum(
        part.nbytes for matrix in stored for part in (matrix.values() if hasattr(matrix, "values") else [matrix])
    )
    check_memory(2 * size, "Leaving out what the sample sheet lacks", "Add those rows, or save the file without them.")
    return adata[rows].to_memory()
