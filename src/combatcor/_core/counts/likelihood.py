"""A comparison of counts, as a ratio of two Poisson counts with normal noise. See "Test" in ``docs/methods.md``.

An effect is a weighted sum of working values. The samples with positive weights act as one count, and those with
negative weights as another. The profile likelihood of the effect is then a search in one dimension, and it gives the
p-value, the interval and the test of a threshold alike.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Array, dot
from ..tiles import take_genes
from .lognormal import LN2, CountNoise

#: The correction for continuity: each count moves by this much toward the hypothesis.
CONTINUITY = 0.25
#: A count that the hypothesis would raise is taken as at least this, as it is in the estimate.
_LEAST = 0.5
#: Newton's method ends with a relative step below the tolerance, which leaves an error of about its square.
_MOST_STEPS, _TOLERANCE = 60, 3e-5
_SIGNS = np.array([[1], [-1]])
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


@dataclass(frozen=True)
class OtherCounts:
    """What many samples that are not listed add to an effect's counting noise. It falls evenly on both sides."""

    variance: Array | float = 0.0  # the sum of their squared influences times their counting variances
    third: Array | float = 0.0  # the third cumulant that goes with that
    of_pseudocounts: Array | float = 0.0  # that variance, times their pseudocounts' shares
    share: Array | float = 0.0  # of the effect's whole variance
    offset: Array | float = 0.0  # the sum of their influences times their pseudocounts' shares


_NO_OTHERS = OtherCounts()


@_allow_infinite
def effective_counts(
    effect: Array, influence: Array, shares: Array, noise: CountNoise, others: OtherCounts = _NO_OTHERS
) -> EffectiveCounts:
    """Match the second and third cumulants of each side's counting noise to those of the log of a Poisson count.

    The effect is the sum of the (n, G) ``influence`` times the working values, which have these ``shares`` of its
    variance.
    """
    counting = noise.counting_variance
    of_counting = counting + noise.biological_variance
    np.divide(counting, of_counting, out=of_counting)
    of_counting *= shares
    spread = influence * counting
    variances = influence * spread
    thirds, of_pseudocounts = np.abs(spread, out=spread), variances * noise.pseudocount_share
    thirds *= variances

    def side_sums(is_on_side: Array) -> list[Array]:
        side = is_on_side.astype(np.float64)
        second, third = dot(side, variances) + others.variance / 2, dot(side, thirds) + others.third / 2
        pseudocounts = dot(side, of_pseudocounts) + others.of_pseudocounts / 2
        return [second / LN2**2, third / LN2**3, pseudocounts / second, dot(side, of_counting) + others.share / 2]

    second, third, pseudocount_share, side_shares = np.stack([side_sums(influence > 0), side_sums(influence < 0)], 1)
    scales = second**2 / third
    fitted = scales**2 / second
    up, down = scales * (np.log(fitted) - pseudocount_share)
    offset = down - up - (dot(influence, noise.pseudocount_share) + others.offset) / LN2
    counts = fitted * np.maximum(1 - pseudocount_share, 0)
    return EffectiveCounts(effect, offset, scales, counts, second, side_shares)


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
        sign, root, limit = self.roots(null)
        return sign * np.sqrt(_limit_to_counting(root**2, limit**2, 1, df))

    def f_statistic(self, q: float, df: Array) -> Array:
        _, root, limit = self.roots(0)
        return _limit_to_counting(root**2 / q, limit**2, q, df)

    @_allow_infinite
    def interval(self, critical_t: Array) -> tuple[Array, Array]:
        """Give the wider of this likelihood's interval and that of counting alone."""
        estimate, profile, alone = self._both_ways()
        fall = profile.fall_at(np.tile(critical_t, 2))
        close = np.flatnonzero(alone.most_fall(_CRITICAL_Z) > fall)
        fall[close] = np.maximum(fall[close], take_genes(alone, close).fall_at(np.full(len(close), _CRITICAL_Z)))
        low, minus_high = np.split(np.where(estimate == -np.inf, estimate, estimate - fall), 2)
        return low, -minus_high

    @_allow_infinite
    def roots(self, null: Array | float) -> tuple[Array, Array, Array]:
        """Give the sign of the estimate less ``null``, and the root of the likelihood ratio statistic of ``null``.

        The last is that root by counting alone, or infinity where that cannot be the smaller.
        """
        estimate, *profiles = self._both_ways()
        gaps = (estimate.reshape(2, -1) - _SIGNS * null).ravel()
        beyond = np.flatnonzero(gaps > 0)  # in at most one of the two ways, and in neither near the estimate
        gaps, (profile, alone) = gaps[beyond], take_genes(profiles, beyond)
        root, limit = profile.root_at(gaps), np.full(len(gaps), np.inf)
        close = np.flatnonzero(alone.most_fall(root) > gaps)
        limit[close] = take_genes(alone, close).root_at(gaps[close])

        found = np.zeros((3, len(self.rest))) * (self.rest + self.scales.sum(axis=0))  # NaN stays
        is_below = beyond >= len(self.rest)
        found[:, beyond - is_below * len(self.rest)] = 1 - 2 * is_below, root, limit
        return found[0], found[1], found[2]

    def _both_ways(self) -> tuple[Array, _Profile, _Profile]:
        """Give the estimate and the profile of the effects below it: for the genes, and again for minus their effects.

        The second profile is that of counting as the only noise. No test may show more than that does.
        """
        scales, counts, dispersions = (
            np.concatenate([pair, pair[::-1]], axis=1) for pair in (self.scales, self.counts, self.dispersions)
        )
        counts = np.maximum(counts - CONTINUITY * _SIGNS, np.array([[0], [_LEAST]]))
        (up, down), normal = scales * np.log(counts), np.concatenate([self.normal, self.normal])
        profiles = _Profile(scales, counts / dispersions, normal), _Profile(scales, counts, np.zeros_like(normal))
        return (_SIGNS * self.rest).ravel() + up - down, *profiles


@dataclass(frozen=True)
class _Profile:
    """The profile likelihood: the best fits under ever smaller effects.

    At ``u``, the first count's mean has fallen by the factor exp(u).
    """

    scales: Array  # (2, G)
    counts: Array  # (2, G): over their dispersions
    normal: Array  # (G,): the variance of the rest

    def root_at(self, fall: Array) -> Array:
        """Give the root of the likelihood ratio statistic where the effect has fallen by so much."""
        variance = self._variance()
        return self._solve(fall, self._start(fall / variance, 2 * variance), for_root=True)

    def fall_at(self, root: Array) -> Array:
        """Give by how much the effect has fallen where the statistic has this root."""
        variance = self._variance()
        return self._solve(root, self._start(root / np.sqrt(variance), 3 * variance), for_root=False)

    def most_fall(self, root: Array | float) -> Array:
        """Bound :meth:`fall_at` without a search: the deviance of a count c is at least 2cu²/(2 + u)."""
        return root * (np.sqrt(self._variance()) + root * self.scales[0] / self.counts[0] / 2)

    def _variance(self) -> Array:
        """Give the effect's variance, as Wald's test has it."""
        return self.normal + dot(self.scales, self.scales / self.counts)

    def _start(self, multiplier: Array, divisor: Array) -> Array:
        """Give ``u`` to the second order, from Wald's Lagrange multiplier and the effect's third cumulant."""
        slopes = self.scales / self.counts
        up, down = self.scales * slopes * slopes
        u = multiplier * slopes[0]
        return u + u * np.clip(u / 2 - (up - down) * multiplier / divisor, 0, 1)

    def _at(self, u: Array) -> tuple[Array, Array, Array, Array]:
        """Give the fall of the effect and the root of the statistic, each with its slope."""
        (a, b), (first, second) = self.scales, self.counts
        lost, reach = -np.expm1(-u), first / a
        multiplier = reach * lost  # Lagrange's
        rise = b * multiplier / second  # of the second mean, relative to its count
        log_rise, of_normal = np.log1p(rise), self.normal * multiplier
        slope = a + (self.normal + b * b / (second + b * multiplier)) * (reach - multiplier)
        of_counts = first * (u - lost) + second * (rise - log_rise)
        root = np.sqrt(of_normal * multiplier + 2 * np.maximum(of_counts, 0))
        return of_normal + a * u + b * log_rise, slope, root, multiplier * slope / (root + 1e-300)

    def _solve(self, target: Array, u: Array, *, for_root: bool) -> Array:
        """Find where one of the fall and the root reaches its target, by Newton's method. Give the other."""
        found, genes, profile = np.empty(len(u)), np.arange(len(u)), self
        for _ in range(_MOST_STEPS):
            fall, fall_slope, root, root_slope = profile._at(u)
            step = np.maximum((target - fall) / fall_slope if for_root else (target - root) / root_slope, -0.75 * u)
            found[genes] = root + root_slope * step if for_root else fall + fall_slope * step
            u = u + step
            if not len(moving := np.flatnonzero(np.abs(step) > _TOLERANCE * u)):
                break
            if 2 * len(moving) < len(u):  # a further step does the others no harm
                genes, u, target, profile = genes[moving], u[moving], target[moving], take_genes(profile, moving)
        return found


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
