from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._calls import watched
from .._core.arrays import Array
from .._core.linear.equations import fit_design
from .._core.mixed.model import MixedModel
from .._core.mixed.partition import partition_model, variance_shares
from .._design.columns import Column, read_column
from .._design.design import Design
from .._design.formula import plain_term
from .._engine.counts import filter_counts, sized_by_tmm, smallest_group, voom_values
from .._engine.inputs import find_weights
from .._engine.methods.mixed import check_mixed_size, same_levels
from .._engine.request import Request
from .._engine.scales import to_logs
from .._matrix.access import Matrix, get_matrix
from .._matrix.jobs import one_blas_thread
from .._matrix.scale import settle_kind
from .._matrix.values import Values
from .._messages import listing, warn
from .._store.slots import check_target, store

RESIDUAL = "residual"


@watched("Partitioning the variance")
@one_blas_thread()
def variance_partition(
    adata: AnnData,
    terms: str | Sequence[str],
    *,
    layer: str | None = None,
    values: Literal["auto", "counts", "log", "tpm", "intensity", "beta"] = "auto",
    weights: str | None = None,
    key_added: str = "variance_partition",
    copy: bool = False,
) -> AnnData | None:
    """Say how much of each gene's variance is due to batch, donor, group and so on (Hoffman and Schadt 2016).

    Each categorical term is a random intercept and each numeric one a slope, fitted together by REML. The shares
    describe these samples, and are no test. That of a term with few levels is rough in any one gene, so look at
    its distribution over genes, with :func:`combatcor.pl.variance_partition`.

    Parameters
    ----------
    adata
        Samples × genes, not corrected. NaN marks a missing value.
    terms
        Columns of ``obs``. One that holds more than two different numbers is a slope; make it categorical if the
        numbers are labels.
    layer
        The layer to use, in place of ``X``.
    values
        What the values are, as for :func:`combatcor.tl.de`, which prepares them in the same way. Counts are filtered,
        and become log2 CPM with voom's weights for these terms.
    weights
        Precision weights: a column of ``obs``, or a layer such as that of :func:`combatcor.pp.voom`. The residual
        variance is then that of a value with the gene's mean weight.
    key_added
        The name under which the shares are stored.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. This writes:

    ``varm[key_added]``
        A DataFrame with a column per term, and ``"residual"``. Each row sums to 1, or is NaN if the gene cannot
        be fitted or has too few counts.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate_paired(8, n_genes=300)
    >>> cc.tl.variance_partition(adata, ["subject", "group"])
    >>> adata.varm["variance_partition"].median().round(1)
    subject     0.4
    group       0.0
    residual    0.5
    dtype: float64
    """
    get_matrix(adata, layer)
    check_target(adata, key_added, None, copy=copy)
    names = list(dict.fromkeys([terms] if isinstance(terms, str) else terms))
    if not names or RESIDUAL in names:
        raise ValueError(f"`terms` must name at least one column of obs, and none called {RESIDUAL!r}.")
    columns = [read_column(adata, name) for name in names]
    factors, numbers = [c for c in columns if c.levels], [c for c in columns if not c.levels]
    slopes = np.column_stack([np.empty((adata.n_obs, 0)), *(column.values for column in numbers)])
    _check_slopes(slopes, numbers)
    model = partition_model([column.values for column in factors], slopes)
    _check_factors(factors, model)
    logs, kept = _prepare(adata, layer, values, None if weights is None else find_weights(adata, weights), columns)
    fit = partial(variance_shares, factors=[column.values for column in factors], slopes=slopes)
    result = logs.map_genes(fit, width=model.block_width)
    if (blank := np.isnan(result.shares[-1])).all():
        raise ValueError("No gene can be fitted: all are constant, or have too few values. Check the layer.")
    if blank.any():
        n_failed = int(np.sum(~result.converged))
        warn(
            f"{blank.sum():,} of {len(blank):,} genes have no shares ({listing(logs.names[blank], 3)}): "
            f"{blank.sum() - n_failed:,} constant or with too few values, {n_failed:,} whose fit did not converge."
        )
    labels = [*(column.name for column in factors + numbers), RESIDUAL]
    shares = np.full((adata.n_vars, len(labels)), np.nan)
    shares[kept] = result.shares.T
    return store(adata, copy=copy, varm={key_added: pd.DataFrame(shares, adata.var_names, labels)[[*names, RESIDUAL]]})


def _prepare(
    adata: AnnData, layer: str | None, values: str, weights: Matrix | None, columns: Sequence[Column]
) -> tuple[Values, Array]:
    """Give the logs with their weights, and a mask of the genes that they are for."""
    matrix, samples, names = get_matrix(adata, layer), adata.obs_names, adata.var_names
    if (kind := settle_kind(matrix, layer, values)) != "counts":
        logs = Values.of(to_logs(matrix, kind, samples, names, layer), names, weights)
        return logs, logs.genes
    if weights is not None and len(weights.shape) == 2:
        raise ValueError("A layer of `weights` is for logs in X or a layer; counts get theirs from voom.")
    design = _fixed_design(columns)
    group_size = min((np.bincount(column.values).min() for column in columns if column.levels), default=None)
    size = group_size or smallest_group(None, design.matrix)
    libraries = sized_by_tmm(filter_counts(matrix, samples, names, layer, size, Request.min_count))
    logs, _ = voom_values(libraries.counts, libraries.sizes, names[libraries.kept], design.by_batch, weights)
    return logs, libraries.kept


def _fixed_design(columns: Sequence[Column]) -> Design:
    """Take the terms as fixed effects, for voom's trend: the largest factor first, then those that leave a residual."""
    first, *others = sorted(columns, key=lambda column: -len(column.levels))
    design = Design(np.empty((len(first.values), 0)), first if first.levels else None)
    for column in others if first.levels else [first, *others]:
        wider = design.with_terms([plain_term(column)])
        if (fit := fit_design(wider.by_batch)).df[0] > 0:
            design = wider.keep(fit.kept[:, 0])
    return design


def _check_slopes(slopes: Array, numbers: Sequence[Column]) -> None:
    centred = slopes - slopes.mean(axis=0)
    if numbers and np.linalg.matrix_rank(centred / np.linalg.norm(centred, axis=0), tol=1e-8) < len(numbers):
        raise ValueError(
            f"One of {listing(column.name for column in numbers)} follows from the others, so their shares cannot "
            "be told apart. Leave it out."
        )


def _check_factors(factors: Sequence[Column], model: MixedModel) -> None:
    for i, column in enumerate(factors):
        name = f"obs[{column.name!r}]"
        if len(column.levels) == 1:
            raise ValueError(f"{name} is the same for all samples, so it explains no variance. Leave it out.")
        if len(column.levels) == len(column.values):
            raise ValueError(f"{name} differs for every sample, so its share is the residual one. Leave it out.")
        if twin := next((other for other in factors[:i] if same_levels(other, column)), None):
            raise ValueError(
                f"{name} groups the samples just as obs[{twin.name!r}] does, so their shares cannot be told apart. "
                "Leave one out."
            )
        if not model.strata(i)[0]:
            raise ValueError(f"The numeric terms already tell the levels of {name} apart. Leave out it, or them.")
    check_mixed_size(factors)
