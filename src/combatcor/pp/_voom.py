from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from anndata import AnnData

from .._calls import watched
from .._core.counts.voom import too_sparse, voom_weights
from .._design.design import build_design
from .._engine.counts import library_table, read_counts
from .._matrix.access import check_adata, get_matrix
from .._messages import warn
from .._store.adjusted_counts import warn_if_adjusted_counts
from .._store.slots import check_target, store

_MIN_GENES = 10


@watched("voom")
def voom(
    adata: AnnData,
    covariates: str | Sequence[str],
    *,
    layer: str | None = None,
    normalization: Literal["tmm", "none"] | None = "tmm",
    key_added: str = "voom",
    copy: bool = False,
) -> AnnData | None:
    """Turn counts into log2 counts per million with a precision weight for each (Law et al. 2014).

    The weights are those of limma 3.54, whose trend has a span of 0.5. Since limma 3.66, its default span depends on
    the number of genes.

    Filter the genes first, with :func:`filter_by_expr`: many near-zero genes bend the trend. Pass the
    weights to ``tl.gls_de(method="calibrated")`` or ``"one_step"``.

    Parameters
    ----------
    adata
        Samples × genes, as counts.
    covariates
        The whole model, the tested variable and the batch included: an ``obs`` column, a list of them,
        or a formula that starts with ``~``. Write ``C(batch)`` for batches that are numbered.
    layer
        The layer of counts, in place of ``X``.
    normalization
        ``"tmm"`` (Robinson and Oshlack 2010), or ``"none"`` or None for the library size alone.
    key_added
        The name under which the results are stored.
    copy
        Return a changed copy, and leave ``adata`` as it is.

    Returns
    -------
    None, or the copy. This writes:

    ``layers[key_added]``, ``layers[f"{key_added}_weights"]``
        Log2 CPM and the weights, as float64.
    ``obsm[f"{key_added}_library"]``
        Each library's ``size``, normalisation ``factor`` and ``effective_size``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.airway()
    >>> cc.pp.filter_by_expr(adata, "treatment")
    >>> cc.pp.voom(adata, ["treatment", "donor"])
    >>> adata.layers["voom_weights"].shape
    (8, 15926)
    """
    check_adata(adata)
    check_target(adata, key_added, None, copy=copy)
    counts, design = read_counts(adata, layer), build_design(adata, covariates)
    if (n_seen := counts.any(axis=0).sum()) < _MIN_GENES:
        raise ValueError(
            f"voom's trend needs {_MIN_GENES} genes with counts, and there are {n_seen}. Use `pp.log_cpm`."
        )
    warn_if_adjusted_counts(adata, get_matrix(adata, layer), layer)
    if too_sparse(counts):
        warn("Many genes have almost no counts, which makes voom's weights unstable. Run `pp.filter_by_expr` first.")
    library = library_table(counts, adata.obs_names, normalization)
    values, weights, _ = voom_weights(counts, library["effective_size"].to_numpy(), design.by_batch)
    layers = {key_added: values, f"{key_added}_weights": weights}
    return store(adata, copy=copy, layers=layers, obsm={f"{key_added}_library": library})
