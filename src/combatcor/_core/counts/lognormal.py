"""Counts as Poisson draws around a lognormal mean: one fit, which gives the linear models their values and weights.

Logs are natural, unless said otherwise. NaN is a count that was not measured. See ``docs/methods.md``.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy import special

from ..arrays import Array, divide, dot, join, slices, take
from ..layout import TILE
from ..models.regression import Regression, without_gaps
from ..parallel import cached_unlocked, n_threads, thread_map
from ..smoothing import local_weights

LN2 = float(np.log(2))
#: Newton's method ends when no log mean moves by the tolerance.
_MOST_STEPS, _LARGEST_STEP, _NEAR, _TOLERANCE = 25, 2.0, 0.1, 3e-3
_LOG_MEANS = -12.0, 25.0
#: Beyond this, log(1 + exp(x)) is x to the last digit.
_LARGEST_EXPONENT = 40.0
#: The padding is all of the fitted mean in a group of zeros, and a third of it in a group with one read.
_ONLY_PADDING = 0.75
#: The residual df at which a gene's own biological variance counts as much as the trend's.
_OWN_DF = 30
#: The biological variances among which the trend is sought, and the one that the search starts from.
_VARIANCES, FIRST_VARIANCE = np.geomspace(1e-4, 6.5, 17), 0.1


def _omega(x: Array) -> Array:
    """Solve k + log k = x, to about 1e-4: an approximation, and a step of Newton's method."""
    k = np.minimum(x, _LARGEST_EXPONENT)
    np.log1p(np.exp(k, out=k), out=k)
    np.maximum(k, x, out=k)
    logs = np.log1p(k)
    logs /= k + 2
    logs *= k
    k -= logs
    np.subtract(x, np.log(k, out=logs), out=logs)
    logs += 1
    logs *= k
    k += 1
    return np.divide(logs, k, out=k)


def score_and_information(counts: Array, log_means: Array, variance: Array) -> tuple[Array, Array]:
    """Give the slope and the curvature of each count's log likelihood, by Laplace's approximation."""
    k = _omega(log_means + np.log(variance) + variance * counts)
    inverse = 1 / (1 + k)
    skew = 0.5 * k * inverse**2
    poisson_means = k / variance
    return counts - poisson_means - skew, inverse * (poisson_means + skew * (1 - k) * inverse)


def counting_variance(log_means: Array, variance: Array) -> Array:
    """Give what counting adds to the biological ``variance`` of a working value. It is about one over the mean."""
    means = np.exp(log_means)
    return 1 / (means * (1 + 0.5 * variance / (1 + means * variance)))


@dataclass(frozen=True)
class CountNoise:
    """What a test must know about the counts behind the working values."""

    counting: Array  # (n, G): the variance of counting
    biological: Array  # (G,)
    padding: Array  # (n, G): the share of each fitted mean that is due to the padding
    silent: Array  # (n, G): flags the counts of a group of zeros. They are fitted exactly, and show no variance.


@dataclass(frozen=True)
class CountFit:
    values: Array  # (n, G): in log2, or NaN where not measured
    weights: Array  # (n, G): of those values, with the samples' own weights; zero where not measured
    noise: CountNoise
    lost_df: Array  # (G,): the residual df of the silent counts


@dataclass(frozen=True)
class _Point:
    """Where the search for a fit stands."""

    log_means: Array  # (n, G)
    variance: Array  # (G,)
    leverage: Array  # (n, G)
    trust: Array  # (G,): in the gene's own variance


@dataclass(frozen=True)
class CountBlock:
    regression: Regression
    counts: Array  # (n, G)
    log_sizes: Array  # (n, 1)
    sample_weights: Array  # (n, 1): see `as_frequencies`
    variance: Array  # (G,): the biological one, by the trend
    abundance: Array  # (G,)

    def take(self, rows: slice | Array, genes: slice | Array) -> CountBlock:
        regression = self.regression if isinstance(rows, slice) else self.regression.take(rows)
        counts = np.ascontiguousarray(self.counts[:, genes][rows])
        of_samples = self.log_sizes[rows], self.sample_weights[rows]
        return CountBlock(regression, counts, *of_samples, self.variance[genes], self.abundance[genes])

    @property
    def step(self) -> int:
        """A number of genes whose working arrays stay in the cache, and that gives the threads equal shares."""
        n_samples, n_genes = self.counts.shape
        width = self.regression.columns.shape[1] + 1
        most = max(TILE // max(n_samples, width * max(width, self.regression.n_levels) // 8), 16)
        n_tiles = ceil(n_genes / most)
        if n_tiles > 1:
            n_tiles = ceil(n_tiles / n_threads()) * n_threads()
        return ceil(n_genes / max(n_tiles, 1))

    def _spans(self) -> list[slice]:
        return list(slices(self.counts.shape[1], self.step))

    @cached_unlocked
    def fit(self) -> CountFit:
        """The one fit that serves all comparisons."""
        return join(thread_map(lambda genes: self.take(slice(None), genes)._fit(), self._spans()))

    @cached_unlocked
    def _observed(self) -> tuple[Array, Array]:
        """The counts and their samples' weights, both zero where nothing was measured."""
        return without_gaps(self.counts, self.sample_weights)

    def _fit(self) -> CountFit:
        point, genes = self._start(), np.arange(len(self.variance))
        for _ in range(_MOST_STEPS):
            if len(genes) == len(self.variance):
                point, moving = self._step(point)
            else:
                moved, moving = self.take(slice(None), genes)._step(take(point, genes))
                point.log_means[:, genes], point.leverage[:, genes] = moved.log_means, moved.leverage
                point.variance[genes] = moved.variance
            if not len(genes := genes[moving]):
                break
        return self._linearised(point)

    def _start(self) -> _Point:
        counts, frequencies = self._observed
        weights = frequencies * (counts / (1 + self.variance * counts) + 0.1)
        fit = self.regression.fit(np.log(counts + 0.5) - self.log_sizes, weights)
        leverage = self.regression.leverage(fit, weights)
        df = np.sum(frequencies * (1 - leverage), axis=0)
        log_means = self.regression.fitted(fit) + self.log_sizes
        return _Point(log_means, self.variance.copy(), leverage, df**2 / (df**2 + _OWN_DF**2))

    def _scores(self, point: _Point) -> tuple[Array, Array]:
        """Each count is padded by half its leverage (Firth 1993), which adds half a count to a group."""
        padded = self._observed[0] + point.leverage / 2
        return score_and_information(padded, point.log_means.clip(*_LOG_MEANS), point.variance)

    def _step(self, point: _Point) -> tuple[_Point, Array]:
        """Take a step of Newton's method in the means and, once they are near, in the variance. Flag who moved."""
        (score, information), frequencies = self._scores(point), self._observed[1]
        weights = frequencies * information
        steps = score / information
        fit = self.regression.fit(steps, weights)
        change, leverage = self.regression.fitted(fit), self.regression.leverage(fit, weights)
        size = np.abs(change).max(axis=0)

        # By REML, the gene's own variance is the one at which the squared scores add up to their information.
        squares = weights * information * (steps - change) ** 2
        total = squares.sum(axis=0)
        excess = divide(total, dot(weights, 1 - leverage)) - 1
        own = (point.variance + excess * divide(total, dot(squares, information))).clip(*_VARIANCES[[0, -1]])
        variance = np.where(size < _NEAR, self.variance + point.trust * (own - self.variance), point.variance)

        log_means = point.log_means + change / np.maximum(size / _LARGEST_STEP, 1)
        moving = (size > _TOLERANCE) | (np.abs(variance / point.variance - 1) > 10 * _TOLERANCE)
        return _Point(log_means, variance, leverage, point.trust), moving

    def _linearised(self, point: _Point) -> CountFit:
        (score, information), (counts, frequencies) = self._scores(point), self._observed
        log_means = point.log_means.clip(*_LOG_MEANS)
        counting = counting_variance(log_means, point.variance)
        weights, observed = frequencies / (point.variance + counting), frequencies * information
        total = weights.sum(axis=0)
        # As in a sandwich, the error goes by the observed information, once there are samples enough to know it.
        residuals = score * (point.variance + counting) * divide(total, observed.sum(axis=0)) ** point.trust
        values = np.where(frequencies > 0, log_means - self.log_sizes + residuals, np.nan) / LN2
        # At the trend's total weight, the moderation can still see how far a gene's variance lies from the trend.
        at_trend = np.sum(frequencies / (self.variance + counting), axis=0)
        weights *= divide(at_trend, total) * LN2**2

        due_to_padding = point.leverage / 2 * (1 / information - point.variance)
        padding = self.regression.fitted(self.regression.fit(due_to_padding, observed))
        silent = (padding > _ONLY_PADDING) & (counts == 0) & (frequencies > 0)
        noise = CountNoise(counting, point.variance, padding, silent)
        return CountFit(values, weights, noise, dot(silent, 1 - point.leverage))

    def weights_at_one_rate(self) -> Array:
        """Give the weights that the values would have if each gene had one rate in all samples."""
        counts, frequencies = self._observed
        rates = (dot(frequencies, counts) + 0.5) / dot(frequencies, np.exp(self.log_sizes))
        return frequencies / (self.variance + counting_variance(np.log(rates) + self.log_sizes, self.variance))

    def _excess(self, fit: CountFit) -> Array:
        """Give, at each of the variances, by how much the log of a gene's Pearson sum exceeds that of a chi-square."""
        values, weights = without_gaps(fit.values * LN2, fit.weights)
        frequencies, linear = self.sample_weights * (weights > 0), self.regression.fit(values, weights)
        squares = frequencies * (values - self.regression.fitted(linear)) ** 2
        df = dot(frequencies, self.regression.residual_df(linear, weights))
        logs = np.log([dot(squares, 1 / (variance + fit.noise.counting)) + 1e-3 for variance in _VARIANCES])
        return (logs - special.digamma(np.maximum(df - fit.lost_df, 1) / 2) - np.log(2)) * (df > 1e-6)

    def trend(self) -> Trend:
        """Find, by abundance, the variance that leaves the genes no excess on average."""
        knots, weights = local_weights(self.abundance)
        fits = [take(self.fit, genes) for genes in self._spans()]
        excess = weights @ join(thread_map(self._excess, fits)).T  # it falls as the variance rises
        return Trend(knots, np.array([np.interp(0, -row, np.log(_VARIANCES)) for row in excess]))


@dataclass(frozen=True)
class Trend:
    knots: Array
    log_variances: Array

    def at(self, abundance: Array) -> Array:
        return np.exp(np.interp(abundance, self.knots, self.log_variances))


def as_frequencies(weights: Array | None, n_samples: int) -> Array:
    """Scale the samples' weights, as an (n, 1) column, so that they add up to the effective number of samples."""
    return np.ones((n_samples, 1)) if weights is None else weights[:, None] * weights.sum() / np.sum(weights**2)


def abundance(counts: Array, frequencies: Array) -> Array:
    """Give the log of each gene's mean count."""
    counts, frequencies = without_gaps(counts, frequencies)
    return np.log(divide(dot(frequencies, counts), frequencies.sum(axis=0)) + 0.5)
