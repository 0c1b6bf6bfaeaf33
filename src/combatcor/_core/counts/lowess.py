"""Robust locally weighted regression (Cleveland 1979), with the conventions of R's ``lowess``.

statsmodels has this too, and agrees to 1e-9. It takes over twice as long, which would slow a small voom by a third.
"""

import numpy as np

from ..arrays import Array, divide
from ..tiles import slices

_ROBUST_STEPS = 3
#: As a share of the range of x: the spacing of the local fits, and the spread below which one has no slope.
_SPACING, _MIN_SPREAD = 0.01, 0.001
#: A kernel is taken as 1 within this share of its width from the centre, and as 0 within it from the edge.
_MARGIN = 0.001
#: Neighbouring local fits that share one matrix product.
_BAND = 8


def lowess(x: Array, y: Array, span: float) -> tuple[Array, Array]:
    """Smooth y over sorted x. Give increasing knots and the fit at each; between them it is linear."""
    at = _knots(x)
    knots, centred = x[at], x - x[len(x) // 2]
    bands = _kernels(x, knots, min(len(x), max(2, int(span * len(x) + 1e-7))))
    terms = np.array([np.ones(len(x)), centred, centred**2, y, centred * y])
    weighted = terms
    for step in range(_ROBUST_STEPS + 1):
        sums = np.concatenate([kernel @ weighted[:, points].T for points, kernel in bands]).T
        mean_x, mean_xx, mean_y, mean_xy = divide(sums[1:], sums[0])
        variance = mean_xx - mean_x**2
        slope = divide(mean_xy - mean_x * mean_y, variance * (variance > (_MIN_SPREAD * (x[-1] - x[0])) ** 2))
        fit = np.where(sums[0] > 0, mean_y + slope * (centred[at] - mean_x), y[at])
        if step == _ROBUST_STEPS:
            break
        residuals = np.abs(y - np.interp(x, knots, fit))
        scale = 6 * _median(residuals)
        if scale <= 1e-7 * residuals.mean():  # most points are fitted exactly
            break
        weighted = terms * _bisquare(residuals / scale)
    return knots, fit


def _knots(x: Array) -> Array:
    """Step from each point to the furthest within the spacing, or else to the next that differs."""
    spacing, at = _SPACING * (x[-1] - x[0]), [0]
    while (here := x[at[-1]]) < x[-1]:
        beyond = int(x.searchsorted(here + spacing, "right"))
        at.append(beyond - 1 if x[beyond - 1] > here else beyond)
    return np.array(at)


def _kernels(x: Array, knots: Array, size: int) -> list[tuple[slice, Array]]:
    """Give tricube weights that reach each knot's ``size``-th neighbour, in bands: the points, and a row per knot."""
    first = np.searchsorted(x[:-size] + x[size:], 2 * knots)
    width = np.maximum(knots - x[first], x[first + size - 1] - knots)
    start, flat_start = (x.searchsorted(knots - share * width) for share in (1 - _MARGIN, _MARGIN))
    stop, flat_stop = (x.searchsorted(knots + share * width, "right") for share in (1 - _MARGIN, _MARGIN))
    bands = []
    for band in slices(len(knots), _BAND):
        low, high = start[band].min(), stop[band].max()
        kernel = np.zeros((band.stop - band.start, high - low))
        for k, row in enumerate(kernel, band.start):
            if width[k] > 0:
                distance, weights = np.abs(x[start[k] : stop[k]] - knots[k]), row[start[k] - low : stop[k] - low]
                distance *= 1 / width[k]
                distance *= distance * distance
                np.subtract(1, distance, out=distance)
                np.multiply(distance * distance, distance, out=weights)
            row[flat_start[k] - low : flat_stop[k] - low] = 1
        bands.append((slice(low, high), kernel))
    return bands


def _median(values: Array) -> float:
    half = len(values) // 2
    parted = np.partition(values, half)
    return float(parted[half] if len(values) % 2 else (parted[:half].max() + parted[half]) / 2)


def _bisquare(distance: Array) -> Array:
    return (1 - distance**2 * (distance > _MARGIN)) ** 2 * (distance <= 1 - _MARGIN)
