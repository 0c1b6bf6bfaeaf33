"""The argument ``size_factors``: library sizes that the user settles, in place of the default normalisation."""

from __future__ import annotations

from anndata import AnnData

from .._core.arrays import Array
from .._design.columns import read_column
from .._messages import listing, option, unknown

TMM = "tmm"


def column_of_sizes(adata: AnnData, given: object) -> str | None:
    """Name the column of ``obs`` that is meant, if one is."""
    if given is None:
        return None
    if not isinstance(given, str):
        raise TypeError(f'{option("size_factors")} must be "{TMM}" or the name of an obs column. Store them in obs.')
    is_column = given in adata.obs.columns
    if is_column and given == TMM:
        raise ValueError(f"{option('size_factors', TMM)} is ambiguous: obs has a column of that name. Rename that.")
    if not is_column and given.lower() != TMM:
        raise KeyError(unknown(f"method or obs column in {option('size_factors')}:", given, [TMM, *adata.obs.columns]))
    return given if is_column else None


def read_size_factors(sheet: AnnData, given: str | None, kind: str) -> Array | str | None:
    """Give the samples' factors, ``TMM``, or None for the default."""
    if given is None:
        return None
    name = column_of_sizes(sheet, given)
    if kind != "counts":
        raise ValueError(
            f"{option('size_factors')} is for counts, and these are taken as {option('values', kind)}. Leave it out."
        )
    if name is None:
        return TMM
    factors = read_column(sheet, name, categorical=False).values
    if (bad := factors <= 0).any():
        is_negative = bool((factors < 0).any())
        advice = "If they are logs, undo that" if is_negative else f"Leave them out with {option('mask_obs')}"
        raise ValueError(
            f"Counts are divided by {option('size_factors')}, so those must be above zero, but obs[{name!r}] is "
            f"{'negative or ' * is_negative}zero for the samples {listing(sheet.obs_names[bad])}. {advice}."
        )
    return factors
