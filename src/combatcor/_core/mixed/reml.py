"""The ordinary mixed model: REML for each gene, and Satterthwaite's degrees of freedom (Kuznetsova et al. 2017).

The residual variance is profiled out. Each ratio γ is searched as x = log(1 + γw), with w the weight of the factor's
heaviest level. The deviance is close to quadratic in x, and is defined a little below x = 0, so that central
differences serve at a variance of zero too.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..arrays import Array, dot, mean_square, typical_variance
from ..inference import Estimate
from ..tiles import map_genes
from .model import MixedModel
from .sums import Solution, SubjectSummer, Sums

MAX_ITERATIONS = 60
_STEP = 1e-3
_UPPER = 18.0
#: Slopes and curvatures of the deviance below this are rounding: the data say nothing in that direction.
_FLAT = 1e-6
#: A contrast with fewer df than this depends on a variance that the gene cannot estimate.
_MIN_DF = 0.1


@dataclass(frozen=True)
class Reml:
    """Fits of G genes; NaN for those that cannot be fitted."""

    ratios: Array  # (k, G): each factor's variance over the residual one
    variance: Array  # (G,): residual, at the gene's mean weight
    converged: Array  # (G,)
    effect: Array  # (m, G): of every contrast's rows
    tests: Array  # (contrasts, 3, G): the standard error, or F; the df; and the standard error of a typical row


def fit_reml(model: MixedModel, values: Array, weights: Array, *, joint: bool = False) -> Reml:
    """Fit an (n, G) block under (n, g) weights."""
    summer, k = SubjectSummer(model), len(model.factors)

    def fit_tile(*tile: Array) -> Reml:
        sums = summer(*tile)
        g = len(sums.df)
        usable = np.flatnonzero(sums.usable(sums.solve(np.zeros((k, 1, g))).rss[0]))
        shapes = (k,), (), (len(model.rows),), (len(model.spans), 3)
        ratios, variance, effect, tests = (np.full((*shape, g), np.nan) for shape in shapes)
        converged = np.ones(g, dtype=bool)
        if len(usable):
            sums = sums.take(usable)
            x, converged[usable] = _minimise(sums)
            ratios[:, usable] = np.expm1(x) / sums.largest.T
            variance[usable], effect[:, usable], tests[..., usable] = _infer(sums, x, joint)
        return Reml(ratios, variance, converged, effect, tests)

    return map_genes(fit_tile, values, weights, width=model.tile_width(_stencil(k).shape[1]))


def reml_estimates(model: MixedModel, fits: Reml, *, joint: bool = False) -> list[Estimate]:
    estimates = []
    for span, (value, df, se) in zip(model.spans, fits.tests, strict=True):
        blank = np.where(fits.converged & (df > _MIN_DF) & np.isfinite(fits.effect[span]).all(axis=0), 1, np.nan)
        if joint:
            estimates.append(Estimate(np.sqrt(value) * se * blank, se * blank, df * blank, span.stop - span.start))
        else:
            estimates.append(Estimate(fits.effect[span.start] * blank, se * blank, df * blank))
    return estimates


def _stencil(k: int) -> Array:
    """Give the (k, K) offsets that central differences need."""
    axes = np.eye(k)
    pairs = np.reshape([a + b for a, b in combinations(axes, 2)], (-1, k))
    return _STEP * np.vstack([np.zeros(k), axes, -axes, pairs, -pairs]).T


def _slope(values: Array, k: int) -> Array:
    """Turn (K, ...) values on the stencil into a (k, ...) gradient."""
    return (values[1 : k + 1] - values[k + 1 : 2 * k + 1]) / (2 * _STEP)


def _curvature(values: Array, k: int) -> Array:
    """Turn (K, g) values on the stencil into (g, k, k) Hessians."""
    rises = (values[1:] - values[0]) / _STEP**2
    along, across = rises[:k] + rises[k : 2 * k], np.add(*np.split(rises[2 * k :], 2))
    hessian = along.T[:, :, None] * np.eye(k)
    for (i, j), both in zip(combinations(range(k), 2), across, strict=True):
        hessian[:, i, j] = hessian[:, j, i] = (both - along[i] - along[j]) / 2
    return hessian


def _deviance(sums: Sums, x: Array) -> tuple[Array, Solution]:
    """Give −2 log of the restricted likelihood, up to a constant per gene, at (k, K, g) points."""
    fit = sums.solve(np.expm1(x) / sums.largest.T[:, None])
    return fit.log_det + sums.df * np.log(fit.rss), fit


def _inverse(hessian: Array, free: Array) -> Array:
    """Invert each Hessian among the (k, g) free variances, with its curvatures made positive."""
    both = free.T[:, :, None] & free.T[:, None]
    hessian = np.where(both & np.isfinite(hessian), hessian, np.eye(len(free)))
    if len(free) == 1:
        return both / np.maximum(np.abs(hessian), _FLAT)
    values, vectors = np.linalg.eigh(hessian)
    return both * ((vectors / np.maximum(np.abs(values), _FLAT)[:, None]) @ vectors.mT)


def _start(sums: Sums) -> Array:
    """Take the best of a few points, since the likelihood can have more than one peak."""
    k = len(sums.model.factors)
    if k == 1:
        points = np.array([[0, 0.6, 1.3, 2.2, 3.3, 4.8, 7]])
    else:
        points = np.hstack([np.outer(np.ones(k), [0, 1, 2.5, 5]), 2 * np.eye(k)])
    deviance = _deviance(sums, points[..., None])[0]
    return points[:, np.argmax(deviance <= np.fmin.reduce(deviance) + _FLAT, axis=0)]


def _minimise(sums: Sums) -> tuple[Array, Array]:
    """Run Newton's method within the bounds, on the genes that still move. Give x, and whether each converged."""
    x = _start(sums)
    k, genes = len(x), np.arange(x.shape[1])
    converged, stencil = np.zeros(len(genes), dtype=bool), _stencil(k)[..., None]
    for _ in range(MAX_ITERATIONS):
        here = x[:, genes]
        values = _deviance(sums, here[:, None] + stencil)[0]
        slope, hessian = np.nan_to_num(_slope(values, k)), _curvature(values, k)
        pinned = (here >= _UPPER) & (slope < 0)
        free = ~pinned & ((here > 0) | (slope < 0))
        step = -np.einsum("gij,jg->ig", _inverse(hessian, free), slope)
        if (outward := (here <= 0) & (step < 0)).any():
            step = -np.einsum("gij,jg->ig", _inverse(hessian, free & ~outward), slope)
        gain = -dot(slope, step)
        step /= np.maximum(np.abs(step).max(axis=0) / 2, 1)
        last = gain < 1e-9  # too small a gain to check, and Newton's step can be trusted
        x[:, genes], moved = _search(sums, here, step, np.where(last, np.inf, values[0]))
        done = last | ~moved
        # A likelihood that still climbs at the upper bound has no residual variance, and no optimum.
        settled = (gain < 1e-4) & np.isfinite(values).all(axis=0) & ~(pinned & (slope < -1e-2)).any(axis=0)
        converged[genes[done]] = settled[done]
        if done.all():
            break
        if done.any():
            genes, sums = genes[~done], sums.take(~done)
    return x, converged


def _search(sums: Sums, start: Array, step: Array, deviance: Array) -> tuple[Array, Array]:
    """Shorten each step until the deviance falls. Give the new points, and whether it did."""
    x, genes = start.copy(), np.arange(start.shape[1])
    moved = np.zeros(len(genes), dtype=bool)
    for attempt in range(12):
        origin, stride = start[:, genes], step[:, genes] / 3**attempt
        if attempt == 1:  # stop at the first bound instead of sliding along it, which can lead uphill
            room = np.divide(origin, -3 * stride, out=np.ones_like(origin), where=(stride < 0) & (origin > 0))
            stride = stride * np.where(room.min(axis=0) < 1, 3.000001 * room.min(axis=0), 1)
        trial = np.clip(origin + stride, 0, _UPPER)
        better = _deviance(sums, trial[:, None])[0][0] < deviance[genes]
        x[:, genes[better]], moved[genes[better]] = trial[:, better], True
        if better.all():
            break
        genes, sums = genes[~better], sums.take(~better)
    return x, moved


def _infer(sums: Sums, x: Array, joint: bool) -> tuple[Array, Array, Array]:
    """Give the residual variance, the effects, and the contrasts' ``tests``."""
    k, spans = len(x), sums.model.spans
    values, fit = _deviance(sums, x[:, None] + _stencil(k)[..., None])
    variance = fit.rss / sums.df
    # A variance that the data hold at zero counts as known. One that they say nothing about does not.
    x_covariance = _inverse(_curvature(values, k), (x > 0) | (_slope(values, k) < _FLAT))

    def satterthwaite(variances: Array) -> Array:
        """Give the df of (m, K, g) variances."""
        slope = _slope(np.log(variances).swapaxes(0, 1), k)
        return 1 / (1 / sums.df + np.einsum("img,gij,jmg->mg", slope, x_covariance, slope))

    effect = np.where(sums.estimable.T, fit.effect[:, 0], np.nan)
    if not joint:
        variances = fit.variance() * variance
        se = np.sqrt(variances[:, 0])
        return variance[0], effect, np.stack([se, satterthwaite(variances), se], axis=1)
    tests = []
    for span in spans:
        covariance = fit.covariance(span) * variance
        axes = np.linalg.eigh(np.nan_to_num(covariance[:, :, 0].T))[1]
        dfs = satterthwaite(np.einsum("gam,abkg,gbm->mkg", axes, covariance, axes))
        se = np.sqrt(typical_variance(covariance[:, :, 0].T))
        tests.append([mean_square(effect[span], covariance[:, :, 0]), _pooled_df(dfs), se])
    return variance[0], effect, np.array(tests)


def _pooled_df(dfs: Array) -> Array:
    """Give the df of the F whose mean is that of q independent t² (Fai and Cornelius 1996), if they have one."""
    least = dfs.min(axis=0)
    excess = np.mean(1 / np.where(least > 2, dfs - 2, 1), axis=0)
    return np.where(least > 2, 2 + 1 / excess, least)
