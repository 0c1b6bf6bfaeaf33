"""Dense sample covariances in ``obsp``."""

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.arrays import Array
from .._core.correction.sigma import dense_sigma
from .._core.linear.gls import precision_of
from .._limits import check_dense_samples
from .._matrix.access import dense
from .._messages import unknown
from .record import Record


def read_sigma(adata: AnnData, key: str) -> tuple[Array, Array]:
    """Give ``obsp[key]`` and its inverse, or refuse it."""
    if key not in adata.obsp:
        raise KeyError(unknown("`sigma_key`, a key of obsp,", key, adata.obsp))
    check_dense_samples(adata.n_obs, f"The Σ in obsp[{key!r}]", "Aggregate cells with `pp.pseudobulk` first.")
    sigma = dense(adata.obsp[key]).astype(np.float64)
    if not np.isfinite(sigma).all():
        fault = "has missing or infinite values"
    elif np.abs(sigma - sigma.T).max() > 1e-6 * np.abs(sigma).max():
        fault = "is not symmetric"
    else:
        sigma = (sigma + sigma.T) / 2
        try:
            return sigma, precision_of(sigma)
        except np.linalg.LinAlgError:
            fault = "is not positive definite"
    raise ValueError(
        f"obsp[{key!r}] {fault}. Σ, from `sigma_key` or from a correction, must be symmetric positive "
        "definite. For a kinship matrix K, use h·K + (1 − h)·I."
    )


def edited_precision(adata: AnnData, record: Record) -> Array | None:
    """Give the inverse of a correction's dense Σ if the user changed it; otherwise the low-rank form serves."""
    if record.key not in adata.obsp:
        return None
    stored = adata.obsp[record.key]
    written = dense_sigma(record.design.by_batch.matrix(), record.sigma_core)
    if np.abs(dense(stored) - written).max() <= 1e-11 * np.abs(written).max():
        return None
    if sparse.issparse(stored):
        raise ValueError(
            f"obsp[{record.key!r}] is sparse and has lost entries, as it does in `anndata.concat`. {record.rerun} "
            "To use a Σ of your own, store it as a dense array."
        )
    return read_sigma(adata, record.key)[1]
