"""Trimmed mean of M-values (Robinson and Oshlack 2010), with edgeR's default settings."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from ..tiles import map_rows

_RATIO_TRIM = 0.3
_ABUNDANCE_TRIM = 0.05
#: Logs are ranked as integers, in steps of one over this. Any sum of two logs then fits 32 bits.
_STEPS = 2.0**19


def tmm_factors(counts: Array) -> Array:
    """Give a factor for each row of (n, G) counts, with a geometric mean of 1."""
    n_seen = int(np.count_nonzero(counts.max(axis=0)))
    sizes, quartiles = _per_sample(lambda sample: (_size(sample), _upper_quartile(sample, n_seen)), counts).T
    quartiles = quartiles / sizes
    if np.median(quartiles) > 0:
        chosen = np.argmin(np.abs(quartiles - quartiles.mean()))
    else:  # too sparse for quartiles to tell the samples apart
        chosen = np.argmax(_per_sample(lambda sample: np.sqrt(sample).sum(), counts))
    logs = _per_sample(_Reference(counts[chosen].astype(np.float64)).log_factor, counts)
    return np.exp2(logs - logs.mean())


def _per_sample(function: Callable[[Array], Any], counts: Array) -> Array:
    def run(rows: slice) -> list[Any]:
        return [function(sample) for sample in np.ascontiguousarray(counts[rows], dtype=np.float64)]

    return np.concatenate(map_rows(run, counts))


def _size(sample: Array) -> float:
    """Sum fractional counts in extended precision, as R does: the last bit of a size decides ties."""
    size = float(sample.sum())
    whole = size.is_integer() and (np.rint(sample) == sample).all()
    return size if whole else float(sample.sum(dtype=np.longdouble))


def _upper_quartile(sample: Array, n_seen: int) -> float:
    """Take the quartile of the ``n_seen`` largest values: the others are genes that no sample has."""
    below, share = divmod(len(sample) - n_seen + 0.75 * (n_seen - 1), 1)
    top = np.partition(sample, int(below))[int(below) :]
    return float(top[0] + share * (top[1:].min() - top[0]) if share else top[0])


class _Reference:
    """The sample that the others are compared with."""

    def __init__(self, counts: Array) -> None:
        self.counts, self.size, self.positive = counts, _size(counts), counts > 0
        with np.errstate(divide="ignore", over="ignore"):
            self.logs, self.variance = np.log2(counts), (self.size - counts) / self.size / counts

    def log_factor(self, sample: Array) -> float:
        genes = np.flatnonzero((sample > 0) & self.positive)
        if not len(genes):
            return 0.0
        size, y, reference_logs = _size(sample), sample.take(genes), self.logs.take(genes)
        logs, depth = np.log2(y), math.log2(size / self.size)
        ratio = logs - reference_logs
        if max(ratio.max() - depth, depth - ratio.min()) < 1e-6:
            return 0.0

        def shares(at: Array) -> tuple[Array, Array]:
            return y[at] / size, self.counts[genes[at]] / self.size

        kept = _inside(ratio, _RATIO_TRIM, lambda at: _log2(np.divide(*shares(at))))
        kept &= _inside(logs + reference_logs, _ABUNDANCE_TRIM, lambda at: np.add(*map(_log2, shares(at))))
        at = np.flatnonzero(kept)
        if not len(at):
            return 0.0
        y_kept = y.take(at)
        weights = 1 / ((size - y_kept) / size / y_kept + self.variance.take(genes.take(at)))
        return float(np.einsum("i,i", weights, ratio.take(at)) / weights.sum() - depth)


def _log2(values: Array) -> Array:
    """Use the C library's log2, as R does. NumPy's can differ in the last bit, and that decides ties."""
    return np.fromiter(map(math.log2, values.tolist()), np.float64, len(values))


def _inside(logs: Array, trim: float, exact: Callable[[Array], Array]) -> Array:
    """Flag the values that survive trimming both tails. Tied values share their mean rank.

    ``logs`` need only be right up to a constant and rounding: those next to a cut are ranked by ``exact(positions)``.
    """
    keys, cut = (logs * _STEPS).astype(np.int32), math.floor(len(logs) * trim)
    upper = np.partition(keys, cut)[cut:]
    low, last = int(upper[0]), len(upper) - cut - 1
    upper.partition(last)
    high = int(upper[last])
    inside = (keys >= low) & (keys <= high)
    for edge in {low, high}:
        below = keys < edge - 2
        near = np.flatnonzero((keys <= edge + 2) ^ below)
        if len(near) > 1:
            values = exact(near)
            ordered = np.sort(values)
            ranks = (ordered.searchsorted(values) + ordered.searchsorted(values, "right") + 1) / 2
            ranks += np.count_nonzero(below)
            inside[near] = (ranks >= cut + 1) & (ranks <= len(logs) - cut)
    return inside
