"""Finding a matrix in an AnnData, and reading dense pieces of it in any storage format."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.arrays import Array
from .._core.tiles import slices
from .._limits import check_memory
from .._messages import either, option, unknown

#: A NumPy, SciPy or Dask array, or a dense or sparse dataset on disk.
Matrix = Any

_RUNS = 4
_RUN_VALUES = 2**16
_BLOCK_VALUES = 2**25


class _Raw(str):
    """Tells ``raw`` from a layer of that name."""


#: Stands for ``raw.X`` where a layer is expected.
RAW = _Raw("raw")


def check_adata(adata: AnnData, *, needs_genes: bool = True) -> None:
    if not isinstance(adata, AnnData):
        raise TypeError(
            f"Expected an AnnData, but got {type(adata).__name__}. `combatcor.io.read` makes one from tables."
        )
    if not adata.n_obs or (needs_genes and not adata.n_vars):
        raise ValueError(
            f"The AnnData is empty: {adata.n_obs} samples × {adata.n_vars} genes. Check the filters that made it."
        )


def layer_names(adata: AnnData) -> list[str]:
    return [name for name in adata.layers if name is not None]  # newer anndata lists X under None


def describe(layer: str | None) -> str:
    return either("X", "The input") if layer is None else "raw.X" if layer is RAW else f"layers[{layer!r}]"


def source_of(layer: str | None, use_raw: bool) -> str | None:
    if use_raw and layer is not None:
        raise ValueError(f"Pass either {option('layer')} or {option('use_raw')}, not both.")
    return RAW if use_raw else layer


def var_of(adata: AnnData, layer: str | None) -> pd.DataFrame:
    var = adata.raw.var if layer is RAW else adata.var
    return var if isinstance(var, pd.DataFrame) else var.to_memory()


def get_matrix(adata: AnnData, layer: str | None) -> Matrix:
    check_adata(adata)
    if layer is RAW and adata.raw is None:
        raise ValueError(f"There is no .raw. Leave out {option('use_raw')}, or pass a {option('layer')}.")
    if layer is not None and layer is not RAW and layer not in layer_names(adata):
        raw = f" For .raw, pass {option('use_raw', True)}." * (adata.raw is not None)
        raise KeyError(unknown("layer", layer, layer_names(adata)) + raw)
    matrix = adata.X if layer is None else adata.raw.X if layer is RAW else adata.layers[layer]
    if matrix is None:
        raise ValueError(f"X is None. Pass `layer`, one of {layer_names(adata)}.")
    if np.dtype(matrix.dtype).kind not in "biuf":
        raise TypeError(f"{describe(layer)} holds {matrix.dtype}, not real numbers. Convert it with `.astype(float)`.")
    if is_lazy(matrix):
        from dask.array.utils import meta_from_array

        if not isinstance(meta := meta_from_array(matrix), np.ndarray):
            return matrix.map_blocks(_sliceable, meta=meta, name=f"sliceable-{matrix.name}")
    if isinstance(matrix, np.ma.MaskedArray):
        return np.ma.filled(matrix.astype(float_type(matrix)), np.nan)
    return np.asarray(matrix) if isinstance(matrix, np.ndarray) else matrix


def _sliceable(chunk: Any) -> Any:
    """Convert the COO chunks that SciPy's arithmetic leaves."""
    return chunk.tocsr() if sparse.issparse(chunk) and chunk.format not in ("csr", "csc") else chunk


def take_rows(matrix: Matrix, rows: Array) -> Matrix:
    return matrix if len(rows) == matrix.shape[0] else matrix[rows]


def is_lazy(matrix: Matrix) -> bool:
    return hasattr(matrix, "__dask_graph__")


def by_columns(matrix: Matrix) -> bool:
    """Whether the matrix is sparse and quick to read by columns."""
    return getattr(matrix, "format", None) == "csc"


def float_type(matrix: Matrix) -> np.dtype:
    """Give the type of results: float32 stays float32, and all else becomes float64."""
    return np.dtype(np.float32 if np.dtype(matrix.dtype) in (np.float16, np.float32) else np.float64)


def dense(block: Matrix) -> Array:
    if is_lazy(block):
        block = block.compute()
    elif hasattr(block, "to_memory"):
        block = block.to_memory()
    return block.toarray() if sparse.issparse(block) else np.asarray(block)


def load(matrix: Matrix, advice: str) -> Array:
    """Give the whole matrix as float64, for methods that serve small studies only."""
    check_memory(8 * 3 * matrix.shape[0] * matrix.shape[1], "A dense working copy of the data", advice)
    return dense(matrix).astype(np.float64, copy=False)


def some_rows(matrix: Matrix) -> Array:
    """Give a few whole rows, as float64. They are the same in every storage format, and for any order of the genes.

    They come in a few runs, so that a matrix on disk is read in a few places.
    """
    n_rows, n_columns = matrix.shape
    length = int(np.clip(_RUN_VALUES // n_columns, 2, 8))
    starts = np.linspace(0, n_rows - length, _RUNS).astype(int).tolist()
    runs = [slice(0, n_rows)] if n_rows <= _RUNS * length else [slice(start, start + length) for start in starts]
    if is_lazy(matrix):
        import dask

        parts = dask.compute(*(matrix[run].map_blocks(dense, meta=np.empty((0, 0), matrix.dtype)) for run in runs))
    elif by_columns(matrix):
        step = max(_BLOCK_VALUES // n_rows, 1)
        pieces = [matrix] if sparse.issparse(matrix) else (matrix[:, part] for part in slices(n_columns, step))
        parts = [np.hstack([dense(piece[np.r_[tuple(runs)]]) for piece in pieces])]
    else:
        parts = [dense(matrix[run]) for run in runs]
    return np.vstack(parts).astype(np.float64, copy=False)


def peek(matrix: Matrix) -> Array:
    """Give a small sample of the values, spread over the matrix as far as its format makes that cheap."""
    if is_lazy(matrix):
        matrix = matrix.blocks[0, 0].compute()
    n_rows, n_columns = matrix.shape
    rows, columns = (slice(None, None, max(size // most, 1)) for size, most in ((n_rows, 32), (n_columns, 256)))
    if isinstance(matrix, np.ndarray):
        return matrix[rows, columns]
    return dense(matrix[:, :256][rows]) if by_columns(matrix) else dense(matrix[:32])[:, columns]
