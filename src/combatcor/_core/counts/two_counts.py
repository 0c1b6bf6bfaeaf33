"""A comparison of counts, as a ratio of two Poisson counts with normal noise. See ``docs/methods.md``.

An estimate is a weighted sum of working values. The samples with positive weights act as one count, and those with
negative weights as another. The likelihood ratio of any effect is then a search in one dimension, and it gives the
p-value, the interval and the test of a threshold alike.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Array, dot, take
from ..models.inference import Outcome, half_width, outcome_of
from ..models.shrinkage import shrunken
from .lognormal import LN2, CountNoise

#: The correction for continuity: each count moves by this much toward the hypothesis.
_CONTINUITY = 0.25
#: A count that the hypothesis would raise is taken as at least this, as it is in the estimate.
_LEAST = 0.5
_MOST_STEPS, _TOLERANCE = 60, 1e-7
_NORMAL_POINT = float(special.ndtri(0.975))
#: A count of zero has a log of minus infinity, and a gene that cannot be tested is NaN throughout.
_ieee = np.errstate(divide="ignore", invalid="ignore", over="ignore")


@dataclass(frozen=True)
class TwoCounts:
    """Without padding, the effect is ``estimate + offset + scales[0] × log counts[0] − scales[1] × log counts[1]``."""

    estimate: Array  # (G,)
    offset: Array  # (G,)
    scales: Array  # (2, G): about 1 / log 2 for two groups
    counts: Array  # (2, G)
    counting: Array  # (2, G): the variance that counting gives the estimate
    shares: Array  # (2, G): the model's share of counting in the estimate's variance

    @classmethod
    @_ieee
    def of(cls, estimate: Array, influence: Array, shares: Array, noise: CountNoise) -> TwoCounts:
        """Match each side's second and third cumulants of counting.

        The estimate is the sum of the (n, G) ``influence`` times the log2 values, and ``shares`` are the values' own
        shares of its variance.
        """
        influence = influence / LN2
        variances = influence**2 * noise.counting
        thirds = variances * np.abs(influence) * noise.counting
        shares = shares * noise.counting / (noise.counting + noise.biological)
        sides = np.array([influence > 0, influence < 0], dtype=np.float64)
        second, third = dot(sides, variances), dot(sides, thirds)
        scales, fitted = second**2 / third, second**3 / third**2
        padding = dot(sides, variances * noise.padding) / second
        up, down = scales * (np.log(fitted) - padding)
        offset = down - up - dot(influence, noise.padding)
        return cls(estimate, offset, scales, fitted * np.maximum(1 - padding, 0), second, dot(sides, shares))


@dataclass(frozen=True)
class _Path:
    """The best fits under ever smaller effects. At ``u``, the first count's mean has fallen by the factor exp(u)."""

    scales: Array  # (2, G)
    counts: Array  # (2, G): over their dispersions
    normal: Array  # (G,): the variance of the rest

    def _pull(self, u: Array) -> tuple[Array, Array, Array]:
        """Give the Lagrange multiplier, the relative rise of the second mean, and the slope of the effect's fall."""
        (a, b), (first, second) = self.scales, self.counts
        lost = -np.expm1(-u)
        pull = first / a * lost
        rise = b * pull / second
        return pull, rise, a + (self.normal + b**2 / second / (1 + rise)) * first / a * (1 - lost)

    def fall(self, u: Array) -> tuple[Array, Array]:
        """Give by how much the effect has fallen, and the slope of that."""
        pull, rise, slope = self._pull(u)
        return self.normal * pull + self.scales[0] * u + self.scales[1] * np.log1p(rise), slope

    def root_deviance(self, u: Array) -> tuple[Array, Array]:
        """Give the root of the likelihood ratio statistic, and its slope."""
        pull, rise, slope = self._pull(u)
        of_counts = self.counts[0] * (u + np.expm1(-u)) + self.counts[1] * (rise - np.log1p(rise))
        root = np.sqrt(self.normal * pull**2 + 2 * np.maximum(of_counts, 0))
        return root, pull * slope / root

    def solve(self, function: Callable[[_Path, Array], tuple[Array, Array]], target: Array, start: Array) -> Array:
        """Find the ``u`` at which a function reaches its target, by Newton's method from below."""
        u, genes = start.copy(), np.flatnonzero(start > 0)
        for _ in range(_MOST_STEPS):
            value, slope = function(take(self, genes), u[genes])
            step = np.maximum((target[genes] - value) / slope, -0.75 * u[genes])
            u[genes] += step
            if not len(genes := genes[np.abs(step) > _TOLERANCE * u[genes]]):
                break
        return u

    @property
    def first_slope(self) -> Array:
        return self.fall(np.zeros(len(self.normal)))[1]


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of the effect, which is ``rest + scales[0] × log mean[0] − scales[1] × log mean[1]``."""

    rest: Array
    normal: Array  # the variance of the rest
    scales: Array  # (2, G)
    counts: Array  # (2, G)
    dispersions: Array  # (2, G): a count's variance over its mean

    def _toward(self, sign: Array | int) -> tuple[Array, _Path]:
        """Face the effects below the estimate, or above it for a ``sign`` of −1. Give sign × estimate, and the path."""
        scales, counts, dispersions = (
            np.where(sign > 0, pair, pair[::-1]) for pair in (self.scales, self.counts, self.dispersions)
        )
        counts = np.maximum(counts + _CONTINUITY * np.array([[-1], [1]]), np.array([[0], [_LEAST]]))
        up, down = scales * np.log(counts)
        return sign * self.rest + up - down, _Path(scales, counts / dispersions, self.normal)

    @_ieee
    def signed_root(self, null: Array | float) -> Array:
        """Give the root of the likelihood ratio statistic of ``null``, with the sign of the estimate less that."""
        sign = np.where(self._toward(1)[0] > null, 1, -1)
        estimate, path = self._toward(sign)
        gap = np.maximum(estimate - sign * null, 0)
        root = path.root_deviance(path.solve(_Path.fall, gap, gap / path.first_slope))[0]
        return np.where(gap == 0, 0, sign * root)

    @_ieee
    def end(self, sign: int, critical: Array) -> Array:
        """Give the effect below the estimate, or above it for a ``sign`` of −1, whose root is ``critical``."""
        estimate, path = self._toward(sign)
        start = critical / np.sqrt(path.counts[0] / path.scales[0] * path.first_slope)
        fall = path.fall(path.solve(_Path.root_deviance, critical, start))[0]
        return sign * np.where(estimate == -np.inf, estimate, estimate - fall)


@dataclass(frozen=True, kw_only=True)
class CountOutcome(Outcome):
    """A t-test of counts. It never shows more than it would if counting were the only noise."""

    model: Likelihood
    counting_alone: Likelihood

    def t_at(self, null: Array | float) -> Array:
        root, limit = self.model.signed_root(null), self.counting_alone.signed_root(null)
        return np.sign(root) * np.sqrt(_limited(root**2, limit**2, 1, self.df))

    @cached_property
    def interval(self) -> tuple[Array, Array]:
        t, z = half_width(np.ones(len(self.df)), self.df), np.full(len(self.df), _NORMAL_POINT)
        low = np.minimum(self.model.end(1, t), self.counting_alone.end(1, z))
        return low, np.maximum(self.model.end(-1, t), self.counting_alone.end(-1, z))

    @_ieee
    def shrunken_effect(self) -> Array:
        """A large error beside few counts lies on the far side, and must not pull a certain effect to zero.

        So the interval's nearer end is shrunk too, as an estimate with the gene's own t, and the larger is taken.
        """
        low, high = self.interval
        near = np.where(low > 0, low, np.where(high < 0, high, np.nan))
        both = np.r_[self.effect, near], np.r_[self.se, np.abs(near / self.t_at(0))], np.tile(self.df, 2)
        of_effect, of_end = np.split(shrunken(*both, n_genes=len(near)), 2)
        return np.where(np.abs(of_end) > np.abs(of_effect), of_end, of_effect)


def _limited(f: Array, chi_square: Array, q: float, df: Array) -> Array:
    """Lower an F until its p-value is no less than that of a chi-square.

    Samples that are all zero agree perfectly, so residuals alone would take a shallow group for a precise one. The
    variance of counting is known and not estimated, so its statistic is a chi-square.
    """
    genes = np.flatnonzero(q * f > chi_square)
    least = special.chdtrc(q, chi_square[genes])
    lowered = least > special.fdtrc(q, df[genes], f[genes])
    f, genes, least = f.copy(), genes[lowered], least[lowered]
    f[genes] = df[genes] / q * (1 / special.betaincinv(df[genes] / 2, q / 2, least) - 1)
    return f


@_ieee
def count_outcome(wald: Outcome, two: TwoCounts) -> Outcome:
    """Turn Wald's test of the working values into the likelihood ratio test, with the same variance and df.

    For a joint test, ``two`` is of the combination of its contrasts that departs most from zero.
    """
    q = wald.df_numerator
    effect = two.estimate if wald.is_joint else wald.effect
    variance = effect**2 / (q * wald.statistic) if wald.is_joint else wald.se**2
    rest = np.where(np.isnan(wald.statistic), np.nan, effect + two.offset)
    normal = variance * np.maximum(1 - two.shares.sum(axis=0), 0)
    model = Likelihood(rest, normal, two.scales, two.counts, variance * two.shares / two.counting)
    alone = replace(model, normal=np.zeros_like(normal), dispersions=np.ones_like(two.counts))
    if wald.is_joint:
        f = _limited(model.signed_root(0) ** 2 / q, alone.signed_root(0) ** 2, q, wald.df)
        return outcome_of(None, None, np.where(wald.statistic == 0, 0, f), wald.df, q)

    # Half a count is a higher rate in a shallow group, but a group without reads must not come out as the higher one.
    higher = np.where(effect > 0, two.counts[0], two.counts[1])
    effect = np.where(higher < _CONTINUITY, 0 * np.abs(effect), effect)
    se = np.sqrt(np.maximum(variance, two.counting.sum(axis=0)))
    outcome = CountOutcome(effect, se, wald.statistic, wald.df, model=model, counting_alone=alone)
    t = outcome.t_at(0)
    return replace(outcome, statistic=np.where(effect * t < 0, -t, t))
