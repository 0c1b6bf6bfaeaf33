"""A comparison of counts, as a ratio of two Poisson counts with normal noise. See "Test" in ``docs/methods.md``.

An effect is a weighted sum of working values. The samples with positive weights act as one count, and those with
negative weights as another. The profile likelihood of the effect is then a search in one dimension, and it gives the
p-value, the interval and the test of a threshold alike.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..arrays import Array, dot
from ..tiles import take_genes
from .lognormal import LN2, CountNoise

#: The correction for continuity: each count moves by this much toward the hypothesis.
CONTINUITY = 0.25
#: A count that the hypothesis would raise is taken as at least this, as it is in the estimate.
_LEAST = 0.5
_MOST_STEPS, _TOLERANCE = 60, 1e-7
_CRITICAL_Z = float(special.ndtri(0.975))
#: A count of zero has a log of minus infinity, and a gene that cannot be tested is NaN throughout.
_allow_infinite = np.errstate(divide="ignore", invalid="ignore", over="ignore")


@dataclass(frozen=True)
class EffectiveCounts:
    """The two Poisson counts that stand for the two sides of a contrast.

    Without pseudocounts, the effect is ``effect + offset + scales[0] × log counts[0] − scales[1] × log counts[1]``.
    """

    effect: Array  # (G,)
    offset: Array  # (G,)
    scales: Array  # (2, G): about 1 / log 2 for two groups
    counts: Array  # (2, G): for two groups of a weak gene, their total counts
    side_variances: Array  # (2, G): the variance that each side's counting gives the effect, in log2
    counting_shares: Array  # (2, G): that, as a share of the effect's whole variance under the count model


@_allow_infinite
def effective_counts(effect: Array, influence: Array, shares: Array, noise: CountNoise) -> EffectiveCounts:
    """Match the second and third cumulants of each side's counting noise to those of the log of a Poisson count.

    The effect is the sum of the (n, G) ``influence`` times the working values, which have these ``shares`` of its
    variance.
    """
    influence = influence / LN2
    variances = influence**2 * noise.counting_variance
    thirds = variances * np.abs(influence) * noise.counting_variance
    shares = shares * noise.counting_variance / (noise.counting_variance + noise.biological_variance)
    sides = np.array([influence > 0, influence < 0], dtype=np.float64)
    second, third = dot(sides, variances), dot(sides, thirds)
    scales, fitted = second**2 / third, second**3 / third**2
    pseudocount_share = dot(sides, variances * noise.pseudocount_share) / second
    up, down = scales * (np.log(fitted) - pseudocount_share)
    offset = down - up - dot(influence, noise.pseudocount_share)
    counts = fitted * np.maximum(1 - pseudocount_share, 0)
    return EffectiveCounts(effect, offset, scales, counts, second, dot(sides, shares))


@_allow_infinite
def count_likelihood(effect: Array, variance: Array, counts: EffectiveCounts) -> CountLikelihood:
    """Share an effect's estimated variance between the two counts and the normal rest, as the count model does."""
    rest = np.where(np.isnan(variance), np.nan, effect + counts.offset)
    normal = variance * np.maximum(1 - counts.counting_shares.sum(axis=0), 0)
    dispersions = variance * counts.counting_shares / counts.side_variances
    return CountLikelihood(rest, normal, counts.scales, counts.counts, dispersions)


@dataclass(frozen=True)
class CountLikelihood:
    """The likelihood of the effect, which is ``rest + scales[0] × log mean[0] − scales[1] × log mean[1]``."""

    rest: Array
    normal: Array  # the variance of the rest
    scales: Array  # (2, G)
    counts: Array  # (2, G)
    dispersions: Array  # (2, G): a count's variance over its mean

    def t_statistic(self, null: Array | float, df: Array) -> Array:
        root, limit = self.signed_root(null), self._counting_alone().signed_root(null)
        return np.sign(root) * np.sqrt(_limit_to_counting(root**2, limit**2, 1, df))

    def f_statistic(self, q: float, df: Array) -> Array:
        return _limit_to_counting(self.signed_root(0) ** 2 / q, self._counting_alone().signed_root(0) ** 2, q, df)

    def interval(self, critical_t: Array) -> tuple[Array, Array]:
        """Give the wider of this likelihood's interval and that of counting alone."""
        alone, critical_z = self._counting_alone(), np.full(len(critical_t), _CRITICAL_Z)
        low = np.minimum(self.end(1, critical_t), alone.end(1, critical_z))
        return low, np.maximum(self.end(-1, critical_t), alone.end(-1, critical_z))

    def _counting_alone(self) -> CountLikelihood:
        """Give the likelihood if counting were the only noise. No test may show more than that does."""
        return replace(self, normal=np.zeros_like(self.normal), dispersions=np.ones_like(self.counts))

    def _toward(self, sign: Array | int) -> tuple[Array, _Profile]:
        """Give sign × estimate, and the profile of the effects below it; or above it, for a ``sign`` of −1."""
        scales, counts, dispersions = (
            np.where(sign > 0, pair, pair[::-1]) for pair in (self.scales, self.counts, self.dispersions)
        )
        counts = np.maximum(counts + CONTINUITY * np.array([[-1], [1]]), np.array([[0], [_LEAST]]))
        up, down = scales * np.log(counts)
        return sign * self.rest + up - down, _Profile(scales, counts / dispersions, self.normal)

    @_allow_infinite
    def signed_root(self, null: Array | float) -> Array:
        """Give the root of the likelihood ratio statistic of ``null``, with the sign of the estimate less that."""
        sign = np.where(self._toward(1)[0] > null, 1, -1)
        estimate, profile = self._toward(sign)
        gap = np.maximum(estimate - sign * null, 0)
        root = profile.root_deviance(profile.solve(_Profile.fall, gap, gap / profile.first_slope))[0]
        return np.where(gap == 0, 0, sign * root)

    @_allow_infinite
    def end(self, sign: int, critical: Array) -> Array:
        """Give the effect below the estimate, or above it for a ``sign`` of −1, whose root is ``critical``."""
        estimate, profile = self._toward(sign)
        start = critical / np.sqrt(profile.counts[0] / profile.scales[0] * profile.first_slope)
        fall = profile.fall(profile.solve(_Profile.root_deviance, critical, start))[0]
        return sign * np.where(estimate == -np.inf, estimate, estimate - fall)


@dataclass(frozen=True)
class _Profile:
    """The profile likelihood: the best fits under ever smaller effects.

    At ``u``, the first count's mean has fallen by the factor exp(u).
    """

    scales: Array  # (2, G)
    counts: Array  # (2, G): over their dispersions
    normal: Array  # (G,): the variance of the rest

    def _lagrange(self, u: Array) -> tuple[Array, Array, Array]:
        """Give the Lagrange multiplier, the relative rise of the second mean, and the slope of the effect's fall."""
        (a, b), (first, second) = self.scales, self.counts
        lost = -np.expm1(-u)
        multiplier = first / a * lost
        rise = b * multiplier / second
        return multiplier, rise, a + (self.normal + b**2 / second / (1 + rise)) * first / a * (1 - lost)

    def fall(self, u: Array) -> tuple[Array, Array]:
        """Give by how much the effect has fallen, and the slope of that."""
        multiplier, rise, slope = self._lagrange(u)
        return self.normal * multiplier + self.scales[0] * u + self.scales[1] * np.log1p(rise), slope

    def root_deviance(self, u: Array) -> tuple[Array, Array]:
        """Give the root of the likelihood ratio statistic, and its slope."""
        multiplier, rise, slope = self._lagrange(u)
        of_counts = self.counts[0] * (u + np.expm1(-u)) + self.counts[1] * (rise - np.log1p(rise))
        root = np.sqrt(self.normal * multiplier**2 + 2 * np.maximum(of_counts, 0))
        return root, multiplier * slope / root

    def solve(self, function: Callable[[_Profile, Array], tuple[Array, Array]], target: Array, start: Array) -> Array:
        """Find the ``u`` at which a function reaches its target, by Newton's method from below."""
        u, genes = start.copy(), np.flatnonzero(start > 0)
        for _ in range(_MOST_STEPS):
            value, slope = function(take_genes(self, genes), u[genes])
            step = np.maximum((target[genes] - value) / slope, -0.75 * u[genes])
            u[genes] += step
            if not len(genes := genes[np.abs(step) > _TOLERANCE * u[genes]]):
                break
        return u

    @property
    def first_slope(self) -> Array:
        return self.fall(np.zeros(len(self.normal)))[1]


@_allow_infinite
def _limit_to_counting(f: Array, chi_square: Array, q: float, df: Array) -> Array:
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
