"""Small linear algebra, vectorised over a trailing gene axis."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")

#: A column is aliased when less than this share of its sum of squares is its own.
RANK_TOLERANCE = 1e-11


def slices(length: int, step: int) -> Iterator[slice]:
    """Cut ``range(length)`` into pieces of ``step``, or of one if ``step`` is less."""
    step = max(step, 1)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def _combine(parts: Sequence[Any], of_arrays: Callable[[Sequence[Array]], Array]) -> Any:
    first: Any = parts[0]
    if first is None:
        return None
    if is_dataclass(type(first)):
        names = [field.name for field in fields(first)]
        return replace(first, **{name: _combine([getattr(part, name) for part in parts], of_arrays) for name in names})
    if isinstance(first, list | tuple):
        return [_combine(same, of_arrays) for same in zip(*parts, strict=True)]
    return of_arrays(parts)


def join(parts: Sequence[T]) -> T:
    """Put dataclasses or lists of arrays side by side, along their last axis, which runs over genes."""
    return parts[0] if len(parts) == 1 else _combine(parts, lambda arrays: np.concatenate(arrays, axis=-1))


def take(whole: T, genes: slice | Array) -> T:
    """Take some genes of a dataclass or a list of arrays."""
    return _combine([whole], lambda arrays: arrays[0][..., genes])


def add(first: T, second: T) -> T:
    """Add dataclasses or lists of arrays."""
    return _combine([first, second], lambda arrays: arrays[0] + arrays[1])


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
    return np.einsum("ijg,jkg->ikg", left, right)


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
    work = gram.astype(np.float64)
    kept = np.zeros(work.shape[1:], dtype=bool)
    floors = np.broadcast_to(floor, kept.shape)
    for j in range(len(work)):
        kept[j] = work[j, j] > floors[j]
        reciprocal = 1 / np.where(kept[j], work[j, j], np.inf)
        scaled = work[j] * reciprocal
        work -= work[:, j, None] * scaled
        work[j], work[:, j], work[j, j] = scaled, scaled, -reciprocal
    return -work * (kept[:, None] & kept), kept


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
