"""Empirical Bayes moderation of the genes' residual variances (Smyth 2004): as published, and with a robust prior."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..arrays import Array
from ..linear.equations import MomentFit
from ..smoothing import local_means

#: A mean over genes includes this many more at the null value, so that a few genes cannot move it far.
PSEUDO_GENES = 10
#: The prior df of the hypervariable genes, a first guess at their share, and the steps of EM that find it.
_OUTLYING_DF, _OUTLYING_SHARE, _EM_STEPS = 1.0, 0.05, 20


@dataclass(frozen=True)
class VariancePrior:
    """A scaled inverse chi-square distribution."""

    df: float
    variance: float

    def shrink(self, squares: Array, df: Array) -> Array:
        """Give the posterior variance, from sums of squares on ``df`` degrees of freedom."""
        if np.isinf(self.df):
            return np.where(np.isnan(squares), np.nan, self.variance)
        return (self.df * self.variance + squares) / (self.df + df)


def log_bias(df: Array | float) -> Array:
    """Give the mean of log(χ²/df)."""
    return special.digamma(df / 2) - np.log(df / 2)


def log_variance(df: Array | float) -> Array:
    """Give the variance of log χ²: the trigamma function at df/2."""
    x = np.asarray(df, dtype=np.float64) / 2
    # Ten steps of the recurrence, then the asymptotic series: SciPy's polygamma is 20 times slower.
    r = 1 / (x + 10)
    r2 = r * r
    tail = r + r2 * (0.5 + r * (1 / 6 - r2 * (1 / 30 - r2 * (1 / 42 - r2 * (1 / 30 - r2 * 5 / 66)))))
    return tail + sum(1 / (x + step) ** 2 for step in range(10))


def df_of_log_variance(excess: float) -> float:
    """Invert :func:`log_variance`; no excess means infinite df."""
    if not excess > 1e-12:
        return np.inf
    # Trigamma is ζ(2, x). It is convex and above both 1/x and 1/x², so Newton's method climbs to the root from there.
    x = max(1 / excess, excess**-0.5)
    for _ in range(50):
        step = (special.zeta(2, x) - excess) / (2 * special.zeta(3, x))
        x += step
        if step < 1e-13 * x:
            break
    return float(2 * x)


def with_estimation_error(excess: Array, noise: Array, n_genes: Array | float) -> Array:
    """Widen the variance of the genes' log variances, where few genes tell their mean and their spread badly."""
    return excess + 3 * (excess + noise) / np.maximum(n_genes - 1, 0.01)


def fit_prior(variance: Array, df: Array) -> VariancePrior:
    """Match the first two moments of the log variances (Smyth 2004, section 6.2)."""
    usable = variance > 0
    variance, df = variance[usable], df[usable]
    if len(variance) < 2:
        return VariancePrior(0.0, 1.0)
    variance = np.maximum(variance, 1e-5 * np.median(variance))  # a near-zero would dominate the logs
    df = df[:1] if (df == df[0]).all() else df
    logs = np.log(variance) - log_bias(df)
    prior_df = df_of_log_variance(logs.var(ddof=1) - log_variance(df).mean())
    if np.isinf(prior_df):
        return VariancePrior(prior_df, variance.mean())
    return VariancePrior(prior_df, np.exp(logs.mean() + log_bias(prior_df)))


def moderated_sd(squares: Array, df: int) -> tuple[Array, float]:
    """Give each gene's moderated SD and its df, from sums of squares that all have the same df."""
    each = np.full(len(squares), float(df))
    prior = fit_prior(squares / df, each)
    return np.sqrt(prior.shrink(squares, each)), prior.df + df


def moderate_as_published(fit: MomentFit) -> MomentFit:
    prior = fit_prior(fit.variance, fit.df)
    variance = prior.shrink(fit.variance * fit.df, fit.df)
    # As in limma, a t-test never has more df than all the genes together.
    return replace(fit, variance=variance, df=fit.df + prior.df, max_t_df=fit.df[fit.variance > 0].sum())


def moderate_robustly(variance: Array, df: Array, abundance: Array) -> tuple[Array, Array]:
    """Give the posterior variances and their df, under a prior that follows abundance and spares outlying genes."""
    variance, df = variance.copy(), df.copy()
    if (known := variance * df > 0).any():
        prior_variance, prior_df = _robust_prior(variance[known], df[known], abundance[known])
        variance[known] = (prior_df * prior_variance + df[known] * variance[known]) / (prior_df + df[known])
        df[known] += prior_df
    return variance, df


def _robust_prior(variance: Array, df: Array, abundance: Array) -> tuple[Array, Array]:
    """Give each gene's prior variance and df: those of Smyth (2004) among its neighbours, and less if it stands out."""
    logs = np.log(np.maximum(variance, 1e-5 * np.median(variance))) - log_bias(df)  # a near-zero would dominate
    means = local_means(abundance)
    mean, noise = means.between_knots(means.weights @ logs), means.weights @ log_variance(df)
    excess = np.maximum(means.weights @ (logs - mean) ** 2 - noise, 0)
    excess = with_estimation_error(excess, noise, means.n_genes)
    usual_df = 1 / means.between_knots(1 / np.array([df_of_log_variance(value) for value in excess]))
    scale = np.exp(mean + log_bias(usual_df))

    def log_likelihood(prior_df: Array | float) -> Array:
        relative = df * variance / (prior_df * scale)
        constant = special.gammaln((prior_df + df) / 2) - special.gammaln(prior_df / 2)
        return df * np.log(relative) / 2 - (prior_df + df) * np.log1p(relative) / 2 + constant

    outlying_df = np.minimum(usual_df, _OUTLYING_DF)
    odds = np.exp(np.clip(log_likelihood(outlying_df) - log_likelihood(usual_df), -500, 500))
    share = _OUTLYING_SHARE
    for _ in range(_EM_STEPS):
        posterior = share * odds / (share * odds + 1 - share)
        share = posterior.mean()
    return scale, 1 / (posterior / outlying_df + (1 - posterior) / usual_df)
