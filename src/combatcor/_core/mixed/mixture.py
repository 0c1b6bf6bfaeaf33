"""The moderated model's estimates, which average over each gene's posterior for its correlation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from ..arrays import Array, dot
from ..inference import Estimate
from ..tiles import map_genes, scatter, slices, take_genes
from .grid import Profile
from .prior import GRID_TILE, NEGLIGIBLE, RatioPrior

#: The normal's 95% and 99.9% points, at which one t stands for a mixture of them.
_POINTS = special.ndtri([0.975, 0.9995])
_MOST_STEPS, _TOLERANCE = 60, 1e-3
#: The normal's tail is tabulated at this many points to a unit, as far as this.
_KNOTS, _FARTHEST = 1024, 9


@dataclass(frozen=True)
class Posterior:
    """Averages over the grid; NaN for a gene that cannot be fitted."""

    effect: Array  # (contrasts, G)
    se: Array  # the same
    df: Array  # the same
    rho: Array  # (G,): the correlation within subjects
    converged: Array  # (G,): whether that lies on the grid. If it lies beyond, the gene's samples are copies.

    def estimates(self, spans: Sequence[slice], *, joint: bool = False) -> list[Estimate]:
        df_numerators = (span.stop - span.start if joint else None for span in spans)
        return [Estimate(*parts) for parts in zip(self.effect, self.se, self.df, df_numerators, strict=True)]


def average_over_grid(prior: RatioPrior, profile: Profile, *, joint: bool = False) -> Posterior:
    """Give each contrast's estimate, and each gene's correlation within subjects."""

    def average(fits: Profile) -> tuple[Array, Array, Array]:
        posterior, variance, df = prior.posterior(fits), prior.shrink(fits), prior.df + fits.df
        rho, beyond = prior.ratios / (1 + prior.ratios) @ posterior, posterior[-1] >= 0.99
        points = _likely_points(posterior)
        posterior, variance, columns = posterior.take(points), variance.take(points), []
        for some in slices(len(fits.effect), GRID_TILE // max(points.size, 1)):
            effects, unscaled = (a[some].reshape(len(a[some]), -1)[:, points] for a in (fits.effect, fits.variance))
            columns.append(_average(posterior, effects, variance * unscaled, df, joint))
        return np.concatenate(columns, axis=1), rho, beyond

    fitted = np.isfinite(profile.df)
    parts = map_genes(average, take_genes(profile, fitted), width=GRID_TILE // len(prior.ratios))
    columns, rho, converged = scatter(parts[0], fitted), scatter(parts[1], fitted), scatter(parts[2], fitted, 0) == 0
    columns[..., ~converged] = np.nan
    return Posterior(columns[0], columns[1], columns[2], rho, converged)


def _likely_points(posterior: Array) -> Array:
    """Give the flat positions of a run of ratios for each gene, outside which its (K, G) posterior is negligible."""
    (n_ratios, n_genes), likely = posterior.shape, posterior > NEGLIGIBLE
    first, end = likely.argmax(axis=0), n_ratios - likely[::-1].argmax(axis=0)
    length = np.max(end - first, initial=1)
    return (np.minimum(first, n_ratios - length) + np.arange(length)[:, None]) * n_genes + np.arange(n_genes)


def _average(posterior: Array, effects: Array, variances: Array, df: Array, joint: bool) -> Array:
    """Give the (3, m, G) effects, standard errors and df, from those at the (m, K, G) points of the grid."""
    if joint:  # the inverse of F is a variance, in units of the effects' squared size
        squares = np.maximum(effects**2, 1e-12 * variances)
        effect = np.sqrt(dot(posterior, squares))
        variances = variances / squares * effect[:, None] ** 2
    else:
        effect = dot(posterior, effects)
        variances = variances + (effects - effect[:, None]) ** 2
    side_by_side = variances.swapaxes(0, 1).reshape(len(posterior), effect.size)
    variance, matched_df = matching_t(np.tile(posterior, len(effect)), side_by_side, np.tile(df, len(effect)))
    return np.stack([effect.ravel(), np.sqrt(variance), matched_df]).reshape(3, *effect.shape)


def matching_t(probabilities: Array, variances: Array, df: Array) -> tuple[Array, Array]:
    """Give the variance and df of the t that has the 95% and 99.9% points of a mixture of t with (K, G) variances."""
    typical, precisions = np.exp(dot(probabilities, np.log(variances)) / 2), 1 / variances
    near, far = (_mixture_point(_as_t(z, df), typical, probabilities, precisions, df) for z in _POINTS)
    matched_df = 1 / np.interp(np.log(far / near), *_tail_ratios())
    return (near / _as_t(_POINTS[0], matched_df)) ** 2, matched_df


def _mixture_point(target: Array, typical: Array, probabilities: Array, precisions: Array, df: Array) -> Array:
    """Find the point beyond which the mixture has the tail that a t has beyond ``target``, from its typical SD."""
    points, genes = target * typical, np.arange(len(df))
    for _ in range(_MOST_STEPS):
        tail = dot(probabilities, _t_tail(points[genes], precisions, df))
        step = target / _as_t(-special.ndtri(tail), df)
        points[genes] *= step
        if not len(moving := np.flatnonzero(np.abs(step - 1) > _TOLERANCE)):
            break
        genes, probabilities, precisions, df, target = take_genes(
            (genes, probabilities, precisions, df, target), moving
        )
    return points


def _t_tail(points: Array, precisions: Array, df: Array) -> Array:
    """Give the tails of t beyond each gene's point, by Wallace (1959). Its small error cancels with that of `_as_t`."""
    work = precisions * (points**2 / df)
    work += 1
    np.log(work, out=work)
    work *= df * ((8 * df + 1) / (8 * df + 3)) ** 2
    return normal_tail(np.sqrt(work, out=work))


def normal_tail(z: Array) -> Array:
    """Give the tail beyond z ≥ 0 to within 10⁻¹¹, from a table. SciPy takes 4 times as long."""
    offset = np.minimum(z, _FARTHEST)
    offset *= _KNOTS
    knots = np.rint(offset)
    offset -= knots
    knots = np.fmax(knots, 0).astype(np.intp)  # a NaN stays one, through its offset
    value, slope, bend = _tail_table()
    tail = bend.take(knots)
    for term in slope, value:
        tail *= offset
        tail += term.take(knots)
    return tail


@cache
def _tail_table() -> tuple[Array, Array, Array]:
    """Give the Taylor coefficients of the normal's tail at each knot."""
    z = np.arange(_KNOTS * _FARTHEST + 1) / _KNOTS
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return special.ndtr(-z), -density / _KNOTS, z * density / (2 * _KNOTS**2)


@cache
def _tail_ratios() -> tuple[Array, Array]:
    """Give the log ratio of the two points of a t, at each 1/df that it may have; and those."""
    inverse_df = np.geomspace(1e-7, 2, 20_000)
    return np.log(_as_t(_POINTS[1], 1 / inverse_df) / _as_t(_POINTS[0], 1 / inverse_df)), inverse_df


def _as_t(z: Array | float, df: Array) -> Array:
    return np.sqrt(df * np.expm1((z * (8 * df + 3) / (8 * df + 1)) ** 2 / df))
