"""Normalisation by the mode of the genes' effects, taken to be zero. See "Normalise" in ``docs/methods.md``."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .arrays import Array, divide, dot, matvec, typical_variance
from .inference import Estimate
from .linear.model import Contrast, LinearFit, LinearModel
from .tiles import TILE, slices, thread_map

#: A gene's variance is pulled to the median gene's by this many df, and a residual of over 4 SDs is left out.
_PRIOR_DF, _LARGEST_SQUARE = 4, 16
#: The window reaches 3 standard errors. With this many genes, its square is twice that.
_REACH, _FEW_GENES = 9, 100
#: Among this many genes, their precisions and their spread count by half. Among fewer, the window nears a fixed one.
_HANDFUL, _FIXED_WIDENING = 15, 2
_MEDIAN_STEPS, _STEPS = 10, 30
#: The search ends early at this squared step, in standard errors of the centre.
_ARRIVED = 1e-14
#: With more levels than this, a gene that moves in one is lost in its distance over all, so each has its own mode.
MOST_JOINT_LEVELS = 12
#: The genes' effects must lie this many times as densely at the centre as far from it.
_PEAK = 1.7
#: A gene carries the centre up to this many standard errors from it. The mode has this multiple of a mean's variance.
_CARRIES, _INEFFICIENCY = 3.5, 2
_FIFTHS = np.linspace(0.1, 0.9, 17)  # by the ranks of their middles


@dataclass(frozen=True)
class ModeNormalisation:
    shifts: Array  # (n,): what each sample's values have in common, with a mean of zero
    has_clear_peak: bool
    #: Where the levels are taken one by one, the positions of those that have none.
    unclear_levels: tuple[int, ...] = ()
    #: Flags the genes that the mode was found among, unless it was all.
    controls: Array | None = None


def normalise_by_mode(linear: LinearModel, values: Array, weights: Array, tested: Array | None) -> ModeNormalisation:
    """Find the shifts of an (n, G) block: in the residuals, in the tested effects, and in the rest of the design.

    Without the contrast of the ``tested`` effects, those are the model's levels, which are taken one by one.
    """
    weights = np.broadcast_to(weights, values.shape)
    fit = linear.fit(values, weights)
    residuals = values - linear.predict(fit.coef)
    squares = weights * residuals**2
    df = np.count_nonzero(weights, axis=0) - np.count_nonzero(fit.inverse_weight, axis=0) - fit.rank
    variance = divide(squares.sum(axis=0), df)
    if not (variance > 0).any():
        return ModeNormalisation(np.zeros(len(values)), has_clear_peak=True)
    variance = (df * variance + _PRIOR_DF * np.median(variance[variance > 0])) / (df + _PRIOR_DF)
    robust_weights = weights / variance * (squares < _LARGEST_SQUARE * variance) * (df > 0)

    def mean_over_genes(terms: Array) -> Array:
        return divide(np.vecdot(robust_weights, terms), robust_weights.sum(axis=1))

    average = mean_over_genes(values - divide(dot(weights, values), weights.sum(axis=0)))
    of_average = linear.fit(average[:, None], np.ones((len(values), 1)))
    if tested is None:
        coef, unclear = _by_level(fit, variance, of_average)
        is_clear = not unclear
    else:
        unclear = ()
        coef, is_clear = _jointly(fit.contrast(tested), variance, of_average, tested)
    shifts = mean_over_genes(residuals) + linear.predict(coef)[:, 0]
    return ModeNormalisation(shifts - shifts.mean(), is_clear, unclear)


def add_centre_variance(estimate: Estimate, controls: Array | None = None) -> Estimate:
    """Allow for the error of the mode, which every effect is measured from. Among thousands of genes it is nothing.

    The genes near the mode carry it, each by its precision.
    """
    known = np.isfinite(estimate.effect) & (estimate.se > 0) & (True if controls is None else controls)
    if not known.any():
        return estimate
    q, effects, variances = estimate.df_numerator or 1, estimate.effect[known], estimate.se[known] ** 2
    weights = np.maximum(1 - q * effects**2 / variances / (_CARRIES**2 + 2 * (q - 1)), 0) ** 2
    # Where no gene is near, the mode is still known as well as the nearest gene tells it.
    precision = max(np.sum(weights / variances) / _INEFFICIENCY, np.max(1 / (effects**2 + _INEFFICIENCY * variances)))
    return replace(estimate, se=np.sqrt(estimate.se**2 + 1 / precision))


def _jointly(contrast: Contrast, variance: Array, of_average: LinearFit, tested: Array) -> tuple[Array, bool]:
    """Give the average gene's coefficients, with the mode for their tested effects; and whether that is clear."""
    unit, centre, is_clear = of_average.contrast(tested), np.zeros(len(tested)), True
    if (known := contrast.estimable).any():
        effects = contrast.effect[:, known]
        centre = _joint_mode(effects, (contrast.precision / variance)[..., known])
        is_clear = bool(_is_peak(effects, centre).all())
    change = matvec(unit.precision, centre[:, None] - unit.effect)
    return of_average.coef + np.einsum("qig,qg->ig", unit.coef_covariance, change), is_clear


def _by_level(fit: LinearFit, variance: Array, of_average: LinearFit) -> tuple[Array, tuple[int, ...]]:
    """Give the same with a mode for each level, against each gene's median level; and where that is unclear."""
    n_levels, present = len(fit.inverse_weight), fit.inverse_weight > 0
    genes = present.any(axis=0)
    levels = np.where(present, fit.coef[:n_levels], np.nan)[:, genes]
    effects, precisions = levels - np.nanmedian(levels, axis=0), divide(1 / variance, fit.inverse_weight)[:, genes]
    parts = list(slices(n_levels, TILE // 2 // len(variance)))
    centres = np.concatenate(thread_map(lambda rows: _modes(effects[rows], precisions[rows]), parts))
    unclear = np.flatnonzero(~_is_peak(effects, centres))
    return np.vstack([centres[:, None], of_average.coef[n_levels:]]), tuple(unclear.tolist())


def _joint_mode(effects: Array, precisions: Array) -> Array:
    """Find the (q,) effect that most genes share: their median, and from there their mode by a bisquare."""
    q, n_genes = effects.shape
    precisions = precisions * _vote_limits(typical_variance(precisions.T)[None], np.array([n_genes]))[0]
    targets, by_entry = matvec(precisions, effects), precisions.reshape(q * q, n_genes)
    centre = np.linalg.solve(precisions.sum(axis=-1), targets.sum(axis=-1))
    for step in range(_MEDIAN_STEPS + _STEPS):
        scores = targets - (centre @ precisions.reshape(q, -1)).reshape(q, n_genes)
        robust_weights = _robust_weights(dot(effects - centre[:, None], scores)[None], step, q, np.array([n_genes]))[0]
        pull = scores @ robust_weights
        centre = centre + (change := np.linalg.solve((by_entry @ robust_weights).reshape(q, q), pull))
        if step >= _MEDIAN_STEPS and change @ pull < _ARRIVED:
            break
    return centre


def _modes(effects: Array, precisions: Array) -> Array:
    """Find the same for each row alone. An effect of NaN has no precision."""
    known = precisions > 0
    effects, unknown, n_genes = np.where(known, effects, 0), np.where(known, 0, np.inf), known.sum(axis=1)
    precisions = precisions * _vote_limits(np.where(known, precisions, np.inf), np.maximum(n_genes, 1))
    centres = divide(np.vecdot(precisions, effects), precisions.sum(axis=1))
    for step in range(_MEDIAN_STEPS + _STEPS):
        gaps = effects - centres[:, None]
        weights = precisions * _robust_weights(precisions * gaps**2 + unknown, step, 1, np.maximum(n_genes, 1))
        centres += divide(np.vecdot(weights, gaps), weights.sum(axis=1))
    return centres


def _own_share(n_genes: Array) -> Array:
    """Say how far the genes' own precisions and spread are followed: hardly for three, and fully for thousands."""
    return n_genes**2 / (n_genes**2 + _HANDFUL**2)


def _vote_limits(precisions: Array, n_genes: Array) -> Array:
    """Give the factors that pull each row's precisions down to their median. An unknown one is infinite.

    Among a few genes or cell types, the most precise would outvote all the others, and so could never change.
    """
    ranked, rows = np.sort(precisions), np.arange(len(precisions))
    typical = np.minimum(np.sqrt(ranked[rows, (n_genes - 1) // 2] * ranked[rows, n_genes // 2]), 1e300)
    return np.minimum(typical[:, None] / precisions, 1) ** (1 - _own_share(n_genes))[:, None]


def _robust_weights(distances: Array, step: int, q: int, n_genes: Array) -> Array:
    """Weigh each row's genes by their squared distances from its centre, in q dimensions."""
    if step < _MEDIAN_STEPS:
        return 1 / np.sqrt(distances + 0.01)
    # The window follows the spread of the nearest genes, but for the part from once to twice that of chance.
    spread = _lower_quartile(distances, n_genes) / special.chdtri(q, 0.75)
    widening, share = (1 + _FEW_GENES / n_genes) * np.maximum(np.minimum(spread, 1), spread / 2), _own_share(n_genes)
    window = (_REACH + 2 * (q - 1)) * widening**share * _FIXED_WIDENING ** (1 - share)
    window = np.maximum(window, 2 * distances.min(axis=1))  # it always holds the nearest gene
    return np.maximum(1 - distances / window.clip(1e-11, 1e300)[:, None], 0) ** 2


def _lower_quartile(values: Array, n_genes: Array) -> Array:
    """Give that of each row's smallest ``n_genes``, without the overhead of ``np.quantile``."""
    ranked, rows, (below, part) = np.sort(values), np.arange(len(values)), np.divmod(n_genes - 1, 4)
    low, high = np.minimum(ranked[rows, below], 1e300), np.minimum(ranked[rows, below + (part > 0)], 1e300)
    return low + part / 4 * (high - low)


def _is_peak(effects: Array, centres: Array) -> Array:
    """Flag the rows in which the fifth of the genes around the centre lies closer together than any that is far off."""

    def is_peak(ranked: Array, centre: float) -> bool:
        if not len(ranked := ranked[~np.isnan(ranked)]):
            return True
        rank = min(max(np.searchsorted(ranked, centre) / len(ranked), 0.1), 0.9)
        middles = np.append(rank, _FIFTHS[np.abs(_FIFTHS - rank) > 0.35])
        low, high = np.interp(np.add.outer([-0.1, 0.1], middles) * (len(ranked) - 1), np.arange(len(ranked)), ranked)
        width, *rivals = high - low
        noise = np.exp(10 / np.sqrt(len(ranked)))  # three standard errors of the ratio of two such widths
        return bool(min(rivals) * noise >= _PEAK * width)

    return np.array(list(map(is_peak, np.sort(effects), centres)))
