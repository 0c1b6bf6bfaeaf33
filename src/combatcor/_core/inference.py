"""An estimate of one comparison in every gene, and what follows from it: the test, the interval, the shrunken effect.

Every method gives an :class:`Estimate`, and none gives a p-value. So those three agree, by construction.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .arrays import Array
from .counts.likelihood import CONTINUITY, CountLikelihood, EffectiveCounts, count_likelihood
from .shrinkage import adaptive_shrinkage
from .tiles import TILE, slices, take_genes


@dataclass(frozen=True)
class Estimate:
    """Each field has a value per gene, which is NaN for a gene that cannot be tested."""

    effect: Array
    se: Array
    df: Array
    #: Only for a joint test. It has no one effect, so ``se`` is then that of a typical row, and ``effect / se`` is √F.
    df_numerator: Array | float | None = None
    #: Only for counts. Its likelihood ratio then takes the place of ``effect / se``.
    likelihood: CountLikelihood | None = None
    #: Only for a test of ranks, whose statistic does not follow from the effect.
    rank_statistic: Array | None = None

    @property
    def joint(self) -> bool:
        return self.df_numerator is not None

    def with_variance_times(self, multiple: Array, df: Array) -> Estimate:
        return replace(self, se=self.se * np.sqrt(multiple), df=df)


@dataclass(frozen=True)
class Test:
    statistic: Array  # t, or F for a joint test
    pvalue: Array


def count_estimate(
    wald: Estimate, counts: EffectiveCounts, side_reads: Callable[[Array, Array], Array] | None = None
) -> Estimate:
    """Give an estimate from the count model's working values its likelihood, with the same variance and df.

    One group of zeros takes the effective count of its whole side to zero. So where a side may have several groups,
    ``side_reads(genes, signs)`` gives those genes' reads in all the groups whose weights have these signs.
    """
    if wald.joint:  # the counts are of the combination of its rows that departs most from zero
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = (counts.effect * wald.se / wald.effect) ** 2 / wald.df_numerator
        return replace(wald, likelihood=count_likelihood(counts.effect, variance, counts))
    likelihood = count_likelihood(wald.effect, wald.se**2, counts)
    # Half a count is a higher rate in a shallow group, but a side without reads must not come out as the higher one.
    unread = np.flatnonzero(np.where(wald.effect > 0, counts.counts[0], counts.counts[1]) < CONTINUITY)
    if side_reads is not None and len(unread):
        unread = unread[side_reads(unread, np.sign(wald.effect[unread])) < CONTINUITY]
    effect = wald.effect.copy()
    effect[unread] = 0 * np.abs(effect[unread])  # NaN stays
    # The standard error is never less than that of counting alone.
    se = np.sqrt(np.maximum(wald.se**2, counts.side_variances.sum(axis=0)))
    return Estimate(effect, se, wald.df, likelihood=likelihood)


def run_test(estimate: Estimate, threshold: float = 0.0) -> Test:
    """Test that the effect is not zero; or, with a ``threshold``, that it is larger than that, up or down."""
    if estimate.df_numerator is not None:
        return _f_test(estimate, estimate.df_numerator)
    if threshold:
        return _treat_test(estimate, threshold)
    t = estimate.rank_statistic
    if t is None:
        t = _t_statistic(estimate, 0)
        t = np.where(estimate.effect * t < 0, -t, t)  # with few counts, the likelihood may peak just across zero
    return Test(t, two_sided_p(t, estimate.df))


def _t_statistic(estimate: Estimate, null: Array | float) -> Array:
    """Give the t statistic of the hypothesis that the effect is ``null``."""
    if estimate.likelihood is not None:
        return estimate.likelihood.t_statistic(null, estimate.df)
    return (estimate.effect - null) / estimate.se


def _f_test(estimate: Estimate, q: Array | float) -> Test:
    f, df = (estimate.effect / estimate.se) ** 2, estimate.df
    if estimate.likelihood is not None:
        f = np.where(f == 0, 0, estimate.likelihood.f_statistic(float(q), df))
    infinite = np.isinf(df)
    return Test(f, np.where(infinite, special.chdtrc(q, q * f), special.fdtrc(q, np.where(infinite, 1, df), f)))


def _treat_test(estimate: Estimate, threshold: float) -> Test:
    """TREAT (McCarthy and Smyth 2009). The statistic is the t by which the effect passes the threshold, or zero."""
    sign, df = np.where(estimate.effect < 0, -1, 1), estimate.df
    near, far = sign * _t_statistic(estimate, sign * threshold), sign * _t_statistic(estimate, -sign * threshold)
    return Test(np.where(near < 0, 0, sign * near), np.minimum(special.stdtr(df, -near) + special.stdtr(df, -far), 1))


def confidence_interval(estimate: Estimate) -> tuple[Array, Array]:
    """Give the ends of the 95% interval: the effects that the test does not reject."""
    critical = critical_t(estimate.df)
    if estimate.likelihood is not None:
        return estimate.likelihood.interval(critical)
    return estimate.effect - estimate.se * critical, estimate.effect + estimate.se * critical


def shrunken_effect(estimate: Estimate, interval: tuple[Array, Array]) -> Array:
    """Give the effect's posterior mean, under a prior that is learnt from all genes."""
    if estimate.likelihood is None:
        return adaptive_shrinkage(estimate.effect, estimate.se, estimate.df)
    # A large error beside few counts lies on the far side, and must not pull a certain effect to zero. So the
    # interval's nearer end is shrunk too, as an estimate with the gene's own t, and the larger is taken.
    low, high = interval
    genes = np.flatnonzero((low > 0) | (high < 0))
    near, clear = np.where(low[genes] > 0, low[genes], high[genes]), take_genes(estimate, genes)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        near_se = np.abs(near / _t_statistic(clear, 0))
        both = np.r_[estimate.effect, near], np.r_[estimate.se, near_se], np.r_[estimate.df, clear.df]
        shrunken, of_end = np.split(adaptive_shrinkage(*both, n_genes=len(low)), [len(low)])
    shrunken[genes] = np.where(np.abs(of_end) > np.abs(shrunken[genes]), of_end, shrunken[genes])
    return shrunken


def two_sided_p(statistic: Array, df: Array) -> Array:
    return 2 * special.stdtr(df, -np.abs(statistic))


def critical_t(df: Array) -> Array:
    """Give the 97.5% point of t."""
    inverse = 1 / df
    known = inverse[~np.isnan(inverse)]
    if len(known) > 1_000 and known.max() <= 0.5 and known.min() < known.max():
        # The quantile is slow to find, and so smooth in 1/df that a polynomial gives it to 12 digits.
        degree, ends = 8 if known.max() < 0.05 else 20, (known.min(), known.max())
        return np.polynomial.Chebyshev.interpolate(lambda x: special.stdtrit(1 / x, 0.975), degree, ends)(inverse)
    distinct, position = np.unique(df, return_inverse=True)
    return special.stdtrit(distinct, 0.975)[position]


def benjamini_hochberg(pvalues: Array) -> Array:
    """Adjust p-values that are sorted, with any NaN last; those do not count as tests.

    SciPy has this too, but loading ``scipy.stats`` takes longer than a small analysis does.
    """
    n_tested = np.count_nonzero(~np.isnan(pvalues))
    ratios = pvalues[:n_tested] * n_tested / np.arange(1, n_tested + 1)
    return np.r_[np.minimum.accumulate(ratios[::-1])[::-1], pvalues[n_tested:]]


def adjust_together(pvalues: Array) -> Array:
    """Adjust p-values in any order, with room for no more than one copy of them: a screen has hundreds of millions.

    The adjustment is a staircase, so only the places where it rises are kept.
    """
    ranked, least, steps = np.sort(pvalues), np.inf, []
    n_tested = int(np.searchsorted(ranked, np.inf))
    for part in reversed(list(slices(n_tested, TILE))):
        ratios = ranked[part] * n_tested / np.arange(part.start + 1, part.stop + 1)
        lowest = np.minimum.accumulate(np.r_[least, ratios[::-1]])[::-1]
        rises, least = np.flatnonzero(lowest[:-1] < lowest[1:]), lowest[0]
        steps.append((ranked[part][rises], lowest[rises]))
    ends, levels = np.hstack([*reversed(steps), [[np.inf], [np.nan]]])
    for part in slices(len(pvalues), TILE):
        ranked[part] = levels.take(np.searchsorted(ends, pvalues[part]), mode="clip")
    return ranked
