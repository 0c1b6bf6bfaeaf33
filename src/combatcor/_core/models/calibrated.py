"""Calibrated GLS: what the genes say about a comparison, once they share what they know. See ``docs/methods.md``."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..arrays import Array
from ..smoothing import local_weights
from .evidence import Evidence
from .inference import Outcome, outcome_of
from .moderation import df_of_log_variance, log_bias, log_variance, with_own_error

#: The prior df of the genes whose variance is out of line with the rest, and a first guess at their share.
_OUTLYING_DF, _OUTLYING_SHARE = 1.0, 0.05
_STEPS = 20


def moderated_test(evidence: Evidence, q: int, positions: Array, *, moderate: bool, joint: bool) -> Outcome:
    variance, df = evidence.variance, evidence.df
    if moderate and (known := variance * df > 0).any():
        variance, df = variance.copy(), df.copy()
        prior_variance, prior_df = heavy_tailed_prior(variance[known], df[known], positions[known])
        variance[known] = (prior_df * prior_variance + df[known] * variance[known]) / (prior_df + df[known])
        df[known] += prior_df
    if joint:
        return outcome_of(None, None, evidence.mean_square / variance, df, q)
    se = np.sqrt(evidence.unscaled * variance)
    return outcome_of(evidence.effect, se, evidence.effect / se, df)


def heavy_tailed_prior(variance: Array, df: Array, positions: Array) -> tuple[Array, Array]:
    """Give each gene's prior variance and df: those of Smyth (2004) among its neighbours, and less if it stands out."""
    logs = np.log(np.maximum(variance, 1e-5 * np.median(variance))) - log_bias(df)  # a near-zero would dominate
    knots, weights = local_weights(positions)
    mean, noise = np.interp(positions, knots, weights @ logs), weights @ log_variance(df)
    excess = np.maximum(weights @ (logs - mean) ** 2 - noise, 0)
    excess = with_own_error(excess, noise, 1 / np.sum(weights**2, axis=1))
    usual_df = 1 / np.interp(positions, knots, [1 / df_of_log_variance(own) for own in excess])
    scale = np.exp(mean + log_bias(usual_df))

    def log_likelihood(prior_df: Array | float) -> Array:
        relative = df * variance / (prior_df * scale)
        return (
            df * np.log(relative) / 2 - (prior_df + df) * np.log1p(relative) / 2 - special.betaln(prior_df / 2, df / 2)
        )

    outlying_df = np.minimum(usual_df, _OUTLYING_DF)
    odds = np.exp(np.clip(log_likelihood(outlying_df) - log_likelihood(usual_df), -500, 500))
    share = _OUTLYING_SHARE
    for _ in range(_STEPS):
        chance = share * odds / (share * odds + 1 - share)
        share = chance.mean()
    return scale, 1 / (chance / outlying_df + (1 - chance) / usual_df)
