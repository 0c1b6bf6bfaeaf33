"""Moving counts from one negative binomial distribution to the same quantile of another."""

import numpy as np
from scipy import special

from ..arrays import Array

#: A count further into a tail than this is an outlier, and stays as it is.
_LOWEST, _HIGHEST = 1e-250, 1 - 1e-4
_NEWTON_STEPS = 8


def match_quantiles(counts: Array, old: tuple[Array, Array], new: tuple[Array, Array], limit: Array) -> Array:
    """Map each whole count y > 1 to 1 + F*⁻¹(F(y − 1)), or to ``limit`` if that is less.

    ``old`` and ``new`` are the means and dispersions of F and F*. All arrays have one dimension.
    """
    # The margin keeps rounding from moving a count whose two distributions are the same.
    level = _cdf(counts - 1, *old) * (1 - 1e-11)
    inside = np.flatnonzero((level >= _LOWEST) & (level <= _HIGHEST))
    old, new = (old[0][inside], old[1][inside]), (new[0][inside], new[1][inside])
    matched = counts.copy()
    matched[inside] = 1 + _quantile(level[inside], *new, _guess(counts[inside] - 1, old, new), limit[inside] - 1)
    return matched


def _cdf(k: Array, mean: Array, dispersion: Array) -> Array:
    return special.betainc(1 / dispersion, k + 1, 1 / (1 + dispersion * mean))


def _guess(k: Array, old: tuple[Array, Array], new: tuple[Array, Array]) -> Array:
    """Match by Wilson and Hilferty's normal approximation of the cube root, whose errors mostly cancel."""
    before, after = ((1 / mean + dispersion) / 9 for mean, dispersion in (old, new))
    root = 1 - after + (np.cbrt((k + 0.5) / old[0]) - 1 + before) * np.sqrt(after / before)
    return np.ceil(new[0] * root * root * root - 0.501)  # just below, so that equal distributions give k back


def _quantile(level: Array, mean: Array, dispersion: Array, k: Array, most: Array) -> Array:
    """Find the least whole k with F(k) ≥ level, up to ``most``, by Newton's method on log F within a bracket."""
    quantiles, todo = np.empty(len(level)), np.arange(len(level))
    low, high, n_steps = np.full(len(level), -1.0), most, 0  # the answer is above low, and at most high
    while len(todo):
        k = np.clip(k, low + 1, high)
        size, odds = 1 / dispersion, dispersion * mean
        cdf, ratio = _cdf(k, mean, dispersion), odds / (1 + odds)
        choices = special.gammaln(k + size) - special.gammaln(size) - special.gammaln(k + 1)
        mass = np.exp(choices + k * np.log(ratio) - size * np.log1p(odds))
        # The masses at k and k + 1 give F at a neighbour too, which usually closes the bracket.
        reached = cdf >= level
        neighbour = np.where(reached, k - 1, k + 1)
        also = np.where(reached, cdf - mass, cdf + mass * ratio * (k + size) / (k + 1)) >= level
        high = np.minimum(high, np.where(also, neighbour, np.where(reached, k, high)))
        low = np.maximum(low, np.where(also, np.where(reached, low, k), neighbour))
        quantiles[todo] = np.maximum(high, 0)
        left = np.flatnonzero(high - low > 1)
        todo, level, mean, dispersion, low, high = (x[left] for x in (todo, level, mean, dispersion, low, high))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            k = np.ceil(k[left] + np.log(level / cdf[left]) * cdf[left] / mass[left])
        n_steps += 1
        usable = (k >= low) & (k <= high + 1) & (n_steps < _NEWTON_STEPS)
        k = np.where(usable, k, np.floor((low + high + 1) / 2))
    return quantiles
