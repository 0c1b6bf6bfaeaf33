"""The moderated model's tests, which average over each gene's posterior for its correlation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Array, dot, slices
from ..models.inference import Outcome, outcome_of
from .grid import Profile
from .model import MixedModel
from .prior import TILE, Prior, fit_prior

#: The normal's 95% and 99.9% points, at which one t stands for a mixture of them, and the 1/df that it may have.
_POINTS, _INVERSE_DF = special.ndtri([0.975, 0.9995]), np.geomspace(1e-7, 2, 20_000)
_MOST_STEPS, _TOLERANCE = 60, 1e-3


@dataclass(frozen=True)
class MixedFit:
    """The tests of G genes, and what was learnt about their subjects."""

    outcomes: list[Outcome]
    shares: Array  # (k, G): each factor's share of the variance that the fixed effects leave
    converged: Array  # (G,): False where a gene has data enough, but no test, for want of an optimum
    prior: Prior | None = None


def moderated_tests(model: MixedModel, ratios: Array, fits: Profile, *, joint: bool = False) -> MixedFit:
    """Learn the prior from all genes, and test each."""
    prior, n_genes = fit_prior(ratios, fits), len(fits.df)
    genes = np.flatnonzero(np.isfinite(fits.df))
    rho, converged = np.full(n_genes, np.nan), np.ones(n_genes, dtype=bool)
    columns = np.full((len(model.spans), 4, n_genes), np.nan)
    for part in slices(len(genes), TILE // len(ratios)):
        own = genes[part]
        some = fits.take(own)
        posterior, variance, df = prior.posterior(some), prior.shrink(some), prior.df + some.df
        rho[own] = ratios / (1 + ratios) @ posterior
        converged[own] = posterior[-1] < 0.99  # else the correlation lies beyond the grid: the samples are copies
        for out, effect, unscaled in zip(columns, some.effect, some.variance, strict=True):
            squares = variance * unscaled
            if joint:
                out[2:, own] = _f_statistic(posterior, effect, squares, df)
            else:
                out[:, own] = _t_statistic(posterior, effect, squares, df)
    columns[..., ~converged] = np.nan
    outcomes = [
        outcome_of(None if joint else effect, se, statistic, df, span.stop - span.start)
        for span, (effect, se, statistic, df) in zip(model.spans, columns, strict=True)
    ]
    return MixedFit(outcomes, rho[None], converged, prior)


def _t_statistic(posterior: Array, effects: Array, squares: Array, df: Array) -> tuple[Array, ...]:
    effect = dot(posterior, effects)
    variance, summary_df = one_t(posterior, squares + (effects - effect) ** 2, df)
    se = np.sqrt(variance)
    return effect, se, effect / se, summary_df


def _f_statistic(posterior: Array, roots: Array, squares: Array, df: Array) -> tuple[Array, ...]:
    """The inverse of F is a variance, in units of the effects' squared size."""
    inverse, summary_df = one_t(posterior, squares / np.maximum(roots**2, 1e-12 * squares), df)
    return 1 / inverse, summary_df


def one_t(chances: Array, variances: Array, df: Array) -> tuple[Array, Array]:
    """Give the variance and df of the t that has the 95% and 99.9% points of a mixture of t with (K, G) variances."""
    near, far = (_mixture_point(z, chances, variances, df) for z in _POINTS)
    log_ratios = np.log(_as_t(_POINTS[1], 1 / _INVERSE_DF) / _as_t(_POINTS[0], 1 / _INVERSE_DF))
    summary_df = 1 / np.interp(np.log(far / near), log_ratios, _INVERSE_DF)
    return (near / _as_t(_POINTS[0], summary_df)) ** 2, summary_df


def _mixture_point(z: float, chances: Array, variances: Array, df: Array) -> Array:
    """Find the point beyond which the mixture has the tail that a normal has beyond ``z``."""
    target = _as_t(z, df)
    points, genes = target * np.exp(dot(chances, np.log(variances)) / 2), np.arange(len(df))
    for _ in range(_MOST_STEPS):
        tail = dot(chances, special.ndtr(-_as_normal(points[genes] ** 2 / variances, df)))
        step = target / _as_t(-special.ndtri(tail), df)
        points[genes] *= step
        if not (moving := np.abs(step - 1) > _TOLERANCE).any():
            break
        genes, chances, variances, df, target = (own[..., moving] for own in (genes, chances, variances, df, target))
    return points


def _as_normal(t_squared: Array, df: Array) -> Array:
    """Give the normal deviate with the tail of a t (Wallace 1959). Its small error cancels with that of `_as_t`."""
    return (8 * df + 1) / (8 * df + 3) * np.sqrt(df * np.log1p(t_squared / df))


def _as_t(z: Array | float, df: Array) -> Array:
    return np.sqrt(df * np.expm1((z * (8 * df + 3) / (8 * df + 1)) ** 2 / df))
