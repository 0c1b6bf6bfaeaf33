"""Factorisations of a small symmetric matrix per gene. Here the first axis runs over the genes, as BLAS needs it."""

from __future__ import annotations

import numpy as np

from ..arrays import Array

#: Up to this many columns, sums along the genes are faster than a product of matrices for each gene.
_FEW_COLUMNS = 12


def inverse_root(gram: Array, floor: Array | float = 0.0) -> Array:
    """Give the lower triangular R with RᵀR = A⁻¹, for (g, p, p) Gram matrices A.

    A column whose pivot is at most its ``floor``, which broadcasts to (g, p), is aliased: its row and column are zero.
    """
    root = np.zeros(gram.shape)
    _fill_root(gram, np.broadcast_to(floor, gram.shape[:2]), root)
    return root


def _fill_root(gram: Array, floor: Array, root: Array) -> None:
    """Work by halves, so that nearly all the work is in products of matrices."""
    if gram.shape[1] <= _FEW_COLUMNS:
        root[:] = _root_by_rows(np.ascontiguousarray(gram.transpose(1, 2, 0)), floor.T).transpose(2, 0, 1)
        return
    half = gram.shape[1] // 2
    first, second = root[:, :half, :half], root[:, half:, half:]
    _fill_root(gram[:, :half, :half], floor[:, :half], first)
    below = gram[:, half:, :half] @ first.mT
    _fill_root(gram[:, half:, half:] - below @ below.mT, floor[:, half:], second)
    root[:, half:, :half] = -(second @ (below @ first))


def _root_by_rows(gram: Array, floor: Array) -> Array:
    """Do the same for (p, p, g) matrices."""
    root = np.zeros(gram.shape)
    for j, row in enumerate(gram):
        below = np.einsum("ikg,kg->ig", root[:j, :j], row[:j])
        pivot = row[j] - np.einsum("ig,ig->g", below, below)
        root[j, j] = 1 / np.sqrt(np.where(pivot > floor[j], pivot, np.inf))
        root[j, :j] = np.einsum("ig,ikg->kg", below * -root[j, j], root[:j, :j])
    return root


def log_pivots(pivots: Array) -> Array:
    """Give the logs, with NaN where rounding has left no positive pivot."""
    return np.log(np.where(pivots > 0, pivots, np.nan))


def schur_complement(gram: Array, n_kept: int) -> tuple[Array, Array]:
    """Eliminate all but the last columns of (g, p, p) matrices, which may be overwritten.

    Gives what is left of those columns, and the log determinant of the others.
    """
    cut = gram.shape[1] - n_kept
    if not cut:
        return gram, np.zeros(len(gram))
    kept = gram[:, cut:, cut:].copy()
    gram[:, cut:, cut:] += (1 + np.einsum("gii->g", kept))[:, None, None] * np.eye(n_kept)  # they may be singular
    try:
        lower = np.linalg.cholesky(gram.mT)  # the same matrices, in LAPACK's order
        below, log_det = lower[:, cut:, :cut], 2 * log_pivots(np.einsum("gii->gi", lower)[:, :cut])
    except np.linalg.LinAlgError:  # which does not say in what gene
        root = inverse_root(gram[:, :cut, :cut])
        below, log_det = gram[:, cut:, :cut] @ root.mT, -2 * log_pivots(np.einsum("gii->gi", root))
    return kept - np.einsum("gik,gjk->gij", below, below, optimize=n_kept > _FEW_COLUMNS), log_det.sum(axis=1)
