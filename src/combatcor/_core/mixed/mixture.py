"""The moderated model's estimates, which average over each gene's posterior for its correlation."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..arrays import Array, dot
from ..inference import Estimate
from ..tiles import map_genes, scatter, take_genes
from .grid import Profile
from .model import MixedModel
from .prior import GRID_TILE, RatioPrior

#: The normal's 95% and 99.9% points, at which one t stands for a mixture of them, and the 1/df that it may have.
_POINTS, _INVERSE_DF = special.ndtri([0.975, 0.9995]), np.geomspace(1e-7, 2, 20_000)
_MOST_STEPS, _TOLERANCE = 60, 1e-3


def posterior_estimates(
    model: MixedModel, prior: RatioPrior, profile: Profile, *, joint: bool = False
) -> tuple[list[Estimate], Array, Array]:
    """Give each contrast's estimate, each gene's correlation within subjects, and whether that lies on the grid.

    A gene whose correlation lies beyond the grid has samples that are copies, and gets no estimate.
    """

    def average(fits: Profile) -> tuple[Array, Array, Array]:
        posterior, variance, df = prior.posterior(fits), prior.shrink(fits), prior.df + fits.df
        pairs = zip(fits.effect, fits.variance, strict=True)
        columns = [_average(posterior, effects, variance * unscaled, df, joint) for effects, unscaled in pairs]
        return np.array(columns), prior.ratios / (1 + prior.ratios) @ posterior, posterior[-1] >= 0.99

    fitted = np.isfinite(profile.df)
    parts = map_genes(average, take_genes(profile, fitted), width=GRID_TILE // len(prior.ratios))
    columns, rho, converged = scatter(parts[0], fitted), scatter(parts[1], fitted), scatter(parts[2], fitted, 0) == 0
    columns[..., ~converged] = np.nan
    df_numerators = (span.stop - span.start if joint else None for span in model.spans)
    return [Estimate(b, se, df, q) for (b, se, df), q in zip(columns, df_numerators, strict=True)], rho, converged


def _average(posterior: Array, effects: Array, variances: Array, df: Array, joint: bool) -> tuple[Array, Array, Array]:
    """Give the effect, its standard error and its df, from those at the (K, G) points of the grid."""
    if joint:  # the inverse of F is a variance, in units of the effects' squared size
        effect, variances = np.ones(len(df)), variances / np.maximum(effects**2, 1e-12 * variances)
    else:
        effect = dot(posterior, effects)
        variances = variances + (effects - effect) ** 2
    variance, matched_df = matching_t(posterior, variances, df)
    return effect, np.sqrt(variance), matched_df


def matching_t(probabilities: Array, variances: Array, df: Array) -> tuple[Array, Array]:
    """Give the variance and df of the t that has the 95% and 99.9% points of a mixture of t with (K, G) variances."""
    near, far = (_mixture_point(z, probabilities, variances, df) for z in _POINTS)
    log_ratios = np.log(_as_t(_POINTS[1], 1 / _INVERSE_DF) / _as_t(_POINTS[0], 1 / _INVERSE_DF))
    matched_df = 1 / np.interp(np.log(far / near), log_ratios, _INVERSE_DF)
    return (near / _as_t(_POINTS[0], matched_df)) ** 2, matched_df


def _mixture_point(z: float, probabilities: Array, variances: Array, df: Array) -> Array:
    """Find the point beyond which the mixture has the tail that a normal has beyond ``z``."""
    target = _as_t(z, df)
    points, genes = target * np.exp(dot(probabilities, np.log(variances)) / 2), np.arange(len(df))
    for _ in range(_MOST_STEPS):
        tail = dot(probabilities, special.ndtr(-_as_normal(points[genes] ** 2 / variances, df)))
        step = target / _as_t(-special.ndtri(tail), df)
        points[genes] *= step
        if not (moving := np.abs(step - 1) > _TOLERANCE).any():
            break
        genes, probabilities, variances, df, target = (
            part[..., moving] for part in (genes, probabilities, variances, df, target)
        )
    return points


def _as_normal(t_squared: Array, df: Array) -> Array:
    """Give the normal deviate with the tail of a t (Wallace 1959). Its small error cancels with that of `_as_t`."""
    return (8 * df + 1) / (8 * df + 3) * np.sqrt(df * np.log1p(t_squared / df))


def _as_t(z: Array | float, df: Array) -> Array:
    return np.sqrt(df * np.expm1((z * (8 * df + 3) / (8 * df + 1)) ** 2 / df))
