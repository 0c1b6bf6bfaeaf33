"""Small linear algebra, vectorised over a trailing gene axis."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]

#: A column is aliased when less than this share of its sum of squares is its own.
RANK_TOLERANCE = 1e-11
#: A gene whose residual sum of squares is below this share of its total has none: the rest is rounding.
PERFECT_FIT = 1e-12
#: The same, of the uncentred total, where the residuals were squared and not found as a difference of sums.
ZERO_RESIDUALS = PERFECT_FIT**2
#: Up to this size, a loop over a matrix's entries, for all genes at once, is faster than BLAS for each gene.
_SMALL_MATRIX = 8
#: The same, for a factorisation.
FEW_COLUMNS = 12


def divide(top: Array, bottom: Array) -> Array:
    """Divide, with zero where the divisor is not positive."""
    return top / np.where(bottom > 0, bottom, np.inf)


def finite_row_sums(block: Array) -> Array:
    sums = np.einsum("ij->i", block, dtype=np.float64)
    if not np.isfinite(sums).all():
        sums = block.sum(axis=1, dtype=np.float64, where=np.isfinite(block))
    return sums


def matvec(matrix: Array, vector: Array) -> Array:
    """Multiply (q, p, g) matrices into (p, G) vectors."""
    if matrix.shape[-1] == 1:
        return np.dot(matrix[..., 0], vector)
    return np.einsum("ijg,jg->ig", matrix, vector)


def matmul(left: Array, right: Array) -> Array:
    """Multiply (q, p, g) by (p, r, g) matrices."""
    if left.shape[1] <= _SMALL_MATRIX:
        return np.einsum("ijg,jkg->ikg", left, right)
    by_gene = (np.ascontiguousarray(matrix.transpose(2, 0, 1)) for matrix in (left, right))
    return np.matmul(*by_gene).transpose(1, 2, 0)


def dot(left: Array, right: Array) -> Array:
    """Take the inner products of (..., p, g) vectors."""
    return np.einsum("...ig,...ig->...g", left, right)


def batch_matvec(matrices: Array, vector: Array) -> Array:
    """Multiply each batch's (B, p, p, g) matrices into the same (p, G) vectors."""
    if matrices.shape[-1] == 1:
        return np.tensordot(matrices[..., 0], vector, 1)
    return np.einsum("bijg,jg->big", matrices, vector)


def sweep_inverse(gram: Array, floor: Array | float = 0.0) -> tuple[Array, Array]:
    """Invert (p, p, g) Gram matrices by the sweep operator, leaving aliased columns out.

    A column whose pivot is at most ``floor`` (p, g) gets a zero row and column in the inverse.
    Returns the inverses and, as a (p, g) mask, the columns that were kept.
    """
    if len(gram) == 1:
        kept = gram[0] > floor
        return 1 / np.where(kept, gram, np.inf), kept
    floors = np.broadcast_to(floor, gram.shape[1:])
    if len(gram) > FEW_COLUMNS:
        root = inverse_root(np.ascontiguousarray(gram.transpose(2, 0, 1)), floors.T)
        return (root.mT @ root).transpose(1, 2, 0), np.diagonal(root, 0, 1, 2).T > 0
    work, kept = gram.astype(np.float64), np.zeros(floors.shape, dtype=bool)
    for j in range(len(work)):
        kept[j] = work[j, j] > floors[j]
        reciprocal = 1 / np.where(kept[j], work[j, j], np.inf)
        scaled = work[j] * reciprocal
        work -= work[:, j, None] * scaled
        work[j], work[:, j], work[j, j] = scaled, scaled, -reciprocal
    return -work * (kept[:, None] & kept), kept


def typical_variance(covariance: Array) -> Array:
    """Give the q-th root of the determinant of (..., q, q) covariances; or 1, where it has none.

    Two genes have the same ratio of it, whichever q rows their joint test is written in.
    """
    sign, log_det = np.linalg.slogdet(np.nan_to_num(covariance))
    return np.exp(np.where(sign > 0, log_det, 0) / covariance.shape[-1])


def inverse_root(gram: Array, floor: Array | float = 0.0) -> Array:
    """Give the lower triangular R with RᵀR = A⁻¹, for (g, p, p) Gram matrices A: BLAS needs the genes first.

    A column whose pivot is at most its ``floor``, which broadcasts to (g, p), is aliased: its row and column are zero.
    """
    root = np.zeros(gram.shape)
    _fill_root(gram, np.broadcast_to(floor, gram.shape[:2]), root)
    return root


def _fill_root(gram: Array, floor: Array, root: Array) -> None:
    """Work by halves, so that nearly all the work is in products of matrices."""
    if gram.shape[1] <= FEW_COLUMNS:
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


def mean_square(effect: Array, covariance: Array) -> Array:
    """Give the Wald statistic of (q, ...) effects, divided by q."""
    q = len(effect)
    flat = effect.reshape(q, -1)
    precision = sweep_inverse(np.broadcast_to(covariance, (q, *effect.shape)).reshape(q, q, -1))[0]
    return np.maximum(dot(flat, matvec(precision, flat)), 0).reshape(effect.shape[1:]) / q


def indicators(codes: Array, n_levels: int | None = None) -> sparse.csc_array:
    """Give the (levels, n) matrix that sums over each level."""
    shape = n_levels or codes.max() + 1, len(codes)
    return sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape)


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether every level of ``inner`` lies in one level of ``outer``."""
    parent = np.zeros(inner.max() + 1, dtype=outer.dtype)
    parent[inner] = outer
    return bool(np.array_equal(parent[inner], outer))


def missing_patterns(observed: Array) -> Iterator[tuple[Array, Array]]:
    """Group the genes of an (n, G) mask by their observed samples: yield a sample mask and gene positions."""
    complete = observed.all(axis=0)
    if complete.any():
        yield np.ones(len(observed), dtype=bool), np.flatnonzero(complete)
    groups: dict[bytes, list[int]] = {}
    for gene in np.flatnonzero(~complete):
        groups.setdefault(observed[:, gene].tobytes(), []).append(int(gene))
    for genes in groups.values():
        yield observed[:, genes[0]], np.array(genes)
