"""What the values look like: counts, single cells, logs, or the output of an earlier correction."""

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.arrays import Array
from .._design.columns import series
from .._matrix import scale
from .._matrix.access import Matrix, dense, describe, is_lazy, layer_names, peek
from .._messages import either, warn
from .log_base import find_base, warn_about_base
from .slots import keys_of
from .studies import adjusted_layer, has_studies, removes_anything


def inspect_values(adata: AnnData, matrix: Matrix, layer: str | None) -> bool:
    """Warn if the values are not logs, and say whether the rows look like single cells."""
    scale.warn_unless_logs(matrix, layer)
    return looks_like_cells(adata, matrix)


def looks_like_cells(adata: AnnData, matrix: Matrix) -> bool:
    return matrix.shape[0] >= 200 and "pseudobulk" not in adata.uns and bool(np.mean(peek(matrix) == 0) > 0.5)


def warn_about_cells() -> None:
    warn(
        "These look like single cells: many observations, mostly zeros. Cells are not replicates, so the "
        f"p-values will be far too small. {either('Use `tl.pseudobulk_de`', 'Add --sample-key and --cell-type')}."
    )


def log2_factor(adata: AnnData, layer: str | None) -> float:
    """Give what turns an effect into log2 units, for the single steps."""
    base = find_base(adata, layer)
    warn_about_base(
        base, layer, "To settle it, give log2 values and delete uns['log1p'], or use `log_base` of `tl.de`."
    )
    return base.log2_factor


def earlier_adjustment(adata: AnnData, matrix: Matrix, layer: str | None) -> str | None:
    """Name the correction, or the result of ``tl.de``, whose adjusted values ``matrix`` is or is a copy of."""
    for key in keys_of(adata, "test"):
        name, entry = adjusted_layer(key), adata.uns[key]
        if has_studies(entry) and name in layer_names(adata) and removes_anything(entry):
            other = adata.layers[name]
            comparable = name != layer and isinstance(matrix, np.ndarray) and isinstance(other, np.ndarray)
            if name == layer or (comparable and np.array_equal(peek(matrix), peek(other), equal_nan=True)):
                return key
    return earlier_correction(adata, matrix, layer)


def earlier_correction(adata: AnnData, matrix: Matrix, layer: str | None) -> str | None:
    """Name the correction whose output ``matrix`` is, or is a copy of."""
    for key in keys_of(adata, "correction"):
        if key == layer or (key in layer_names(adata) and _is_copy(adata, matrix, key)):
            return key
    return None


def adjusted_genes(adata: AnnData, key: str) -> Array:
    if f"{key}_adjusted" not in adata.var.columns:
        return np.ones(adata.n_vars, dtype=bool)
    return series(adata, f"{key}_adjusted", "var").to_numpy(dtype=bool)


def _is_copy(adata: AnnData, matrix: Matrix, key: str) -> bool:
    adjusted = adata.layers[key]
    if is_lazy(matrix) and is_lazy(adjusted):
        return bool(matrix.name == adjusted.name)
    genes = np.flatnonzero(adjusted_genes(adata, key))[:2]
    if not len(genes) or not (isinstance(matrix, np.ndarray) or sparse.issparse(matrix)):
        return False
    params = adata.uns[key]["params"]
    has_reference = params.get("ref_batch") is not None and params["batch_key"] in adata.obs.columns
    if has_reference and series(adata, params["batch_key"]).nunique() == 1:
        return False  # the reference batch equals its own correction
    ours, theirs = dense(adjusted[:, genes]), dense(matrix[:, genes])
    return np.array_equal(ours.astype(np.float32), theirs.astype(np.float32), equal_nan=True)


def warn_adjusted(layer: str | None, key: str, consequence: str) -> None:
    warn(f"{describe(layer)} is already adjusted, by the correction in uns[{key!r}]. {consequence}")
