"""Factorisations of a small symmetric matrix per gene. Here the first axis runs over the genes, as BLAS needs it."""

from __future__ import annotations

import numpy as np

from ..arrays import FEW_COLUMNS, Array, inverse_root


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
    return kept - np.einsum("gik,gjk->gij", below, below, optimize=n_kept > FEW_COLUMNS), log_det.sum(axis=1)
