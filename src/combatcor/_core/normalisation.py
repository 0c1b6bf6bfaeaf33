"""Normalisation by the mode of the genes' effects, taken to be zero. See "Normalise" in ``docs/methods.md``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .arrays import Array, divide, dot, matvec
from .linear.model import LinearModel

#: A gene's variance is pulled to the median gene's by this many df, and a residual of over 4 SDs is left out.
_PRIOR_DF, _LARGEST_SQUARE = 4, 16
#: The window reaches 3 standard errors. With this many genes, its square is twice that.
_REACH, _FEW_GENES = 9, 100
_MEDIAN_STEPS, _STEPS = 10, 30
#: The genes' effects must lie this many times as densely at the centre as far from it.
_PEAK = 1.7


@dataclass(frozen=True)
class ModeNormalisation:
    shifts: Array  # (n,): what each sample's values have in common, with a mean of zero
    has_clear_peak: bool


def normalise_by_mode(linear: LinearModel, values: Array, weights: Array, tested: Array) -> ModeNormalisation:
    """Find the shifts of an (n, G) block: in the residuals, in the tested effects, and in the rest of the design."""
    weights = np.broadcast_to(weights, values.shape)
    fit = linear.fit(values, weights)
    residuals, contrast = values - linear.predict(fit.coef), fit.contrast(tested)
    squares = weights * residuals**2
    df = np.count_nonzero(weights, axis=0) - np.count_nonzero(fit.inverse_weight, axis=0) - fit.rank
    variance = divide(squares.sum(axis=0), df)
    if not (variance > 0).any():
        return ModeNormalisation(np.zeros(len(values)), has_clear_peak=True)
    variance = (df * variance + _PRIOR_DF * np.median(variance[variance > 0])) / (df + _PRIOR_DF)
    robust_weights = weights / variance * (squares < _LARGEST_SQUARE * variance) * (df > 0)
    in_residuals = divide(np.sum(robust_weights * residuals, axis=1), robust_weights.sum(axis=1))

    deviations = values - divide(dot(weights, values), weights.sum(axis=0))
    average = divide(np.sum(robust_weights * deviations, axis=1), robust_weights.sum(axis=1))
    of_average = linear.fit(average[:, None], np.ones((len(values), 1)))
    unit = of_average.contrast(tested)
    under_null = of_average.coef - np.einsum("qig,qg->ig", unit.coef_covariance, matvec(unit.precision, unit.effect))
    shifts = in_residuals + linear.predict(under_null)[:, 0]
    if not (known := contrast.estimable).any():
        return ModeNormalisation(shifts - shifts.mean(), has_clear_peak=True)

    effects = contrast.effect[:, known]
    centre = _mode(effects, (contrast.precision / variance)[..., known])
    shifts += (unit.precision[..., 0] @ centre) @ linear.predict(unit.coef_covariance)[..., 0]
    return ModeNormalisation(shifts - shifts.mean(), all(map(_is_peak, effects, centre)))


def _mode(effects: Array, precisions: Array) -> Array:
    """Find the (q,) effect that most genes share: their median, and from there their mode by a bisquare."""
    q, n_genes = effects.shape
    reach, quartile = (_REACH + 2 * (q - 1)) * (1 + _FEW_GENES / n_genes), special.chdtri(q, 0.75)
    centre = np.linalg.solve(precisions.sum(axis=-1), matvec(precisions, effects).sum(axis=-1))
    for step in range(_MEDIAN_STEPS + _STEPS):
        gaps = effects - centre[:, None]
        scores = matvec(precisions, gaps)
        distances = dot(gaps, scores)
        if step < _MEDIAN_STEPS:
            robust_weights = 1 / np.sqrt(distances + 0.01)
        else:
            # The window follows the spread of the nearest genes, but for the part from once to twice that of chance.
            spread = _lower_quartile(distances) / quartile
            robust_weights = np.maximum(1 - distances / (reach * max(min(spread, 1), spread / 2, 1e-12)), 0) ** 2
        centre = centre + np.linalg.solve(precisions @ robust_weights, scores @ robust_weights)
    return centre


def _lower_quartile(values: Array) -> float:
    """Give ``np.quantile(values, 0.25)`` without its overhead, which is most of its time."""
    return float(np.interp((len(values) - 1) / 4, np.arange(len(values)), np.sort(values)))


def _is_peak(effects: Array, centre: float) -> bool:
    """Whether the fifth of the genes around the centre lies closer together than any fifth that is far from it."""
    rank, others = np.clip(np.mean(effects < centre), 0.1, 0.9), np.linspace(0.1, 0.9, 17)
    middles = np.r_[rank, others[np.abs(others - rank) > 0.35]]
    width, *rivals = np.quantile(effects, np.minimum(middles + 0.1, 1)) - np.quantile(
        effects, np.maximum(middles - 0.1, 0)
    )
    noise = np.exp(10 / np.sqrt(len(effects)))  # three standard errors of the ratio of two such widths
    return bool(min(rivals) * noise >= _PEAK * width)
