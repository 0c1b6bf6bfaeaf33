from __future__ import annotations

from typing import Literal

from anndata import AnnData

from .._calls import watched
from .._core.counts import cpm as core
from .._engine.counts import library_table, read_counts
from .._matrix.access import check_adata, get_matrix
from .._messages import check_number
from .._store.adjusted_counts import warn_if_adjusted_counts
from .._store.slots import check_target, store


@watched("Normalising")
def log_cpm(
    adata: AnnData,
    *,
    layer: str | None = None,
    normalization: Literal["tmm", "none"] | None = "tmm",
    prior_count: float = 2,
    key_added: str = "logcpm",
    copy: bool = False,
) -> AnnData | None:
    """Turn counts into log2 counts per million, as edgeR's ``cpm(log=TRUE)`` does.

    Filter the genes first, with :func:`filter_by_expr`. Where library sizes differ more than about
    threefold, prefer :func:`voom`, whose weights allow for that.

    Parameters
    ----------
    adata
        Samples × genes, as counts.
    layer
        The layer of counts, in place of ``X``.
    normalization
        ``"tmm"`` (Robinson and Oshlack 2010), or ``"none"`` or None for the library size alone.
    prior_count
        What is added to each count, at the mean library size, to keep zeros finite.
    key_added
        The name under which the results are stored.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. This writes:

    ``layers[key_added]``
        Log2 CPM, as float64.
    ``obsm[f"{key_added}_library"]``
        Each library's ``size``, normalisation ``factor`` and ``effective_size``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.airway()
    >>> cc.pp.filter_by_expr(adata, "treatment")
    >>> cc.pp.log_cpm(adata)
    >>> adata.obsm["logcpm_library"].round({"factor": 3})[["size", "factor"]].head(2)
                      size  factor
    SRR1039508  20608402.0   1.055
    SRR1039509  18783120.0   1.021
    """
    check_adata(adata)
    check_target(adata, key_added, None, copy=copy)
    prior_count = check_number("prior_count", prior_count)
    counts = read_counts(adata, layer)
    warn_if_adjusted_counts(adata, get_matrix(adata, layer), layer)
    library = library_table(counts, adata.obs_names, normalization)
    values = core.log_cpm(counts, library["effective_size"].to_numpy(), prior_count)
    return store(adata, copy=copy, layers={key_added: values}, obsm={f"{key_added}_library": library})
