"""Telling the genes from what stands among them."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._messages import listing, warn
from ._options import NAMED
from ._vocabulary import is_date, is_flag, is_sample_trait, is_summary

_FLAGGED = ("+", "true", "t", "yes", "y", "x", "1", "wahr", "vrai")
_FLAGGED_NAMES = ("REV__", "CON__", "contam_")
#: With fewer genes than this, one may well outweigh the others, or be the only one whose name has a space.
_MANY = 20


def real_genes(var: pd.DataFrame, where: str) -> Array:
    """Flag the rows that are genes, and warn about the others and about doubtful names."""
    names, listed = var.index, var.index.tolist()
    totals = np.array([is_summary(name) for name in listed], dtype=bool)
    decoys = np.array([name.startswith(_FLAGGED_NAMES) for name in listed], dtype=bool)
    for column in filter(is_flag, var.columns):
        decoys |= var[column].str.casefold().isin(_FLAGGED).to_numpy()
    for flagged, what in ((totals, "totals, not genes"), (decoys, "marked as decoys or contaminants")):
        if flagged.any():
            warn(f"Left out {listing(names[flagged], NAMED)} of {where}: these are {what}.")
    genes = ~totals & ~decoys
    names = names[genes]
    warn_of_dates(names.tolist(), where)
    if not names.is_unique:
        warn(f"The gene names {listing(names[names.duplicated()].unique())} are repeated in {where}. Each row is kept.")
    return genes


def warn_of_dates(genes: Iterable[str], where: str) -> None:
    if dates := list(filter(is_date, genes)):
        warn(
            f"The gene names {listing(dates)} in {where} look like dates, as a spreadsheet makes of MARCH1 or "
            "SEPT2. Export the table again from its source, or use gene identifiers."
        )


def between(n_columns: int, is_odd: Callable[[int], bool]) -> slice:
    """Give what is left when the odd ones are taken from either end. Amid the genes, anything is a gene."""
    start = next((i for i in range(n_columns) if not is_odd(i)), n_columns)
    return slice(start, next((i + 1 for i in reversed(range(start, n_columns)) if not is_odd(i)), start))


def genes_among_columns(names: Sequence[str], values: Array) -> slice:
    """Find the genes among numbers about the samples, which are in some way unlike every gene in the middle."""
    inner = slice(len(names) // 4, -len(names) // 4)
    n_inner = len(names[inner])
    has_fractions = np.zeros(len(names), dtype=bool)
    for row in values:
        has_fractions |= np.floor(row) < row
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    odd = totals_among(values)
    if n_inner > 3 and len(values) > 3 and (has_fractions | ~varies)[inner].all() and has_fractions[inner].any():
        odd |= varies & ~has_fractions
    if n_inner > _MANY and not has_fractions[inner].any():
        odd |= has_fractions
    if n_inner > _MANY and not any(" " in name for name in names[inner]):
        odd |= np.array([" " in name for name in names])
    return between(len(names), lambda i: odd[i] or is_sample_trait(names[i]))


def totals_among(values: Array) -> Array:
    """Flag the few columns of samples × genes that each reach the sum of all the others, in every sample."""
    is_total = np.zeros(values.shape[1], dtype=bool)
    if len(is_total) <= _MANY or np.isinf(values).any():
        return is_total
    largest = np.argsort(-np.nan_to_num(np.fmax.reduce(values)))[: _MANY // 2]
    tops = values[:, largest]
    rest = np.array([np.nansum(np.abs(row)) for row in values])[:, None] - np.nancumsum(np.abs(tops), axis=1)
    reaches = (~(np.fmin.accumulate(tops, axis=1) < 0.999 * rest) & (rest > 0)).all(axis=0)
    if reaches.any():
        is_total[largest[: np.flatnonzero(reaches)[-1] + 1]] = True
    return is_total
