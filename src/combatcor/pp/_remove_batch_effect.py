from __future__ import annotations

from collections.abc import Mapping, Sequence

from anndata import AnnData
from numpy.typing import ArrayLike

from .._calls import watched
from .._design.formula import as_names
from .._matrix.jobs import one_blas_thread
from ._correction import prepare


@watched("Removing batch effects")
@one_blas_thread()
def remove_batch_effect(
    adata: AnnData,
    batch_key: str | Sequence[str],
    *,
    covariates: str | Sequence[str] = (),
    reference: Mapping[str, object] | None = None,
    zeta: float | None = None,
    layer: str | None = None,
    mask_var: str | ArrayLike | None = None,
    key_added: str = "combat_cor",
    copy: bool = False,
) -> AnnData | None:
    """Remove batch means by two-way ANOVA, and store the covariance Σ that this leaves between samples.

    The adjusted values are those of ``removeBatchEffect`` in limma 3.54. Nothing is shared across genes, and
    batch variances stay as they are: where those differ, use :func:`combat_cor`.
    ``tl.gls_de(method="nygaard")`` needs this correction.

    Parameters
    ----------
    adata
        Samples × genes, on a log scale. Dense, sparse, backed or Dask. NaN marks a missing value.
    batch_key
        The ``obs`` column of batches, or a list of nuisance columns. A lone column is categorical. In a
        list, numeric columns are removed as slopes around their means, so make numbered batches
        categorical. (A first column of whole numbers counts as one if no other column is a factor, or if
        its name says batch, donor, subject, patient, plate, lane or site.)
    covariates, reference, zeta, layer, mask_var, key_added, copy
        As in :func:`combat_cor`.

    Returns
    -------
    None, or the copy. This writes ``layers``, ``obsp``, ``obsm``, ``varm``, ``var`` and ``uns`` as
    :func:`combat_cor` does, without ComBat's estimates. A gene is passed through if it is masked or
    constant, or if its observed samples do not identify the model.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.bladder()
    >>> cc.pp.remove_batch_effect(adata, "batch", covariates="status", key_added="anova")
    >>> adata.layers["anova"].shape
    (57, 5000)
    """
    batch_keys = as_names(batch_key)
    if not batch_keys:
        raise ValueError("`batch_key` is empty. Name at least one obs column.")
    job = prepare(adata, batch_keys, covariates, reference, zeta, layer, mask_var, key_added, copy)
    params = {
        "function": "remove_batch_effect",
        "batch_key": batch_key if isinstance(batch_key, str) else batch_keys,
    }
    return job.run(None, params)
