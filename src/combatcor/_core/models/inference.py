"""From an estimate and its covariance to statistics, p-values and intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from ..arrays import Array, dot, matvec, sweep_inverse
from .shrinkage import shrunken


@dataclass(frozen=True)
class Estimate:
    """q contrasts of every gene; NaN where the gene cannot estimate them."""

    effect: Array  # (q, G)
    covariance: Array  # (q, q, G)
    df: Array  # (G,)
    df_numerator: Array | float
    max_t_df: float = np.inf


class Model(Protocol):
    def estimate(self, contrast: Array) -> Estimate:
        """Estimate the rows of a (q, p) contrast matrix."""


@dataclass(frozen=True)
class Outcome:
    """One test of every gene."""

    effect: Array
    se: Array
    statistic: Array
    df: Array
    #: The p-values, or None if they are those of the t or F statistic.
    given_pvalue: Array | None = None
    df_numerator: float = 1.0

    @cached_property
    def pvalue(self) -> Array:
        """Found only when asked for: they are slow, and a test goes through several corrections."""
        if self.given_pvalue is not None:
            return self.given_pvalue
        if self.is_joint:
            return special.fdtrc(self.df_numerator, self.df, self.statistic)
        return two_sided_p(self.statistic, self.df)

    @property
    def is_joint(self) -> bool:
        """Whether it is an F-test, which has no effect."""
        return bool(np.isnan(self.se).all())

    def t_at(self, null: Array | float) -> Array:
        """Give the t statistic of the hypothesis that the effect is ``null``."""
        return (self.effect - null) / self.se

    @property
    def interval(self) -> tuple[Array, Array]:
        """The ends of the 95% confidence interval: the effects that the test does not reject."""
        margin = half_width(self.se, self.df)
        return self.effect - margin, self.effect + margin

    def shrunken_effect(self) -> Array:
        return shrunken(self.effect, self.se, self.df)


def two_sided_p(statistic: Array, df: Array) -> Array:
    return 2 * special.stdtr(df, -np.abs(statistic))


def outcome_of(effect: Array | None, se: Array | None, statistic: Array, df: Array, q: float = 1) -> Outcome:
    """Give a t-test, or an F-test on ``q`` and ``df`` degrees of freedom if there is no effect."""
    if effect is None or se is None:
        blank = np.full_like(statistic, np.nan)
        return Outcome(blank, blank, statistic, df, df_numerator=float(q))
    return Outcome(effect, se, statistic, df)


def scaled_outcome(outcome: Outcome, factor: Array, df: Array) -> Outcome:
    """Give the same test with its variance multiplied by a factor, and on other df."""
    if outcome.is_joint:
        return outcome_of(None, None, outcome.statistic / factor, df, outcome.df_numerator)
    return outcome_of(outcome.effect, outcome.se * np.sqrt(factor), outcome.statistic / np.sqrt(factor), df)


def t_test(estimate: Estimate) -> Outcome:
    effect, se = estimate.effect[0], np.sqrt(estimate.covariance[0, 0])
    statistic, df = effect / se, np.minimum(estimate.df, estimate.max_t_df)
    return Outcome(effect, se, statistic, df)


def f_test(estimate: Estimate) -> Outcome:
    q, df = estimate.df_numerator, estimate.df
    precision, kept = sweep_inverse(estimate.covariance)
    wald = dot(estimate.effect, matvec(precision, estimate.effect))
    statistic = np.where(kept.all(axis=0), wald / len(estimate.effect), np.nan)
    finite = np.isfinite(df)
    pvalue = np.where(finite, special.fdtrc(q, np.where(finite, df, 1), statistic), special.chdtrc(q, q * statistic))
    tested_q = np.broadcast_to(q, pvalue.shape)[~np.isnan(pvalue)]
    blank = np.full_like(statistic, np.nan)
    return Outcome(blank, blank, statistic, df, pvalue, float(np.median(tested_q)) if tested_q.size else np.nan)


def run_tests(model: Model, contrasts: Sequence[Array], *, joint: bool) -> list[Outcome]:
    return [(f_test if joint else t_test)(model.estimate(contrast)) for contrast in contrasts]


def half_width(se: Array, df: Array) -> Array:
    """Give half the width of the 95% confidence interval."""
    inverse = 1 / df
    known = inverse[~np.isnan(inverse)]
    if len(known) > 1_000 and known.max() <= 0.5 and known.min() < known.max():
        # The quantile is slow to find, and so smooth in 1/df that a polynomial gives it to 12 digits.
        degree, ends = 8 if known.max() < 0.05 else 20, (known.min(), known.max())
        return se * np.polynomial.Chebyshev.interpolate(lambda x: special.stdtrit(1 / x, 0.975), degree, ends)(inverse)
    distinct, position = np.unique(df, return_inverse=True)
    return se * special.stdtrit(distinct, 0.975)[position]


def benjamini_hochberg(pvalues: Array) -> Array:
    """Adjust p-values that are sorted, with any NaN last; those do not count as tests."""
    n_tested = np.count_nonzero(~np.isnan(pvalues))
    ratios = pvalues[:n_tested] * n_tested / np.arange(1, n_tested + 1)
    return np.r_[np.minimum.accumulate(ratios[::-1])[::-1], pvalues[n_tested:]]
