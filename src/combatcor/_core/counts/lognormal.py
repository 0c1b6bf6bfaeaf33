"""The Poisson-lognormal model of counts. Its one fit gives each count a working value and a weight, as in a GLM.

Logs are natural, unless said otherwise. See "The count model" in ``docs/methods.md``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..arrays import Array, divide, dot
from ..linear.model import LinearModel, solve_weighted, zero_missing
from ..smoothing import local_means
from ..tiles import map_genes, put_genes, take_genes
from .omega import wright_omega

LN2 = float(np.log(2))
#: Newton's method ends when no log mean moves by the tolerance.
_MOST_STEPS, _LARGEST_STEP, _NEAR, _TOLERANCE = 25, 2.0, 0.1, 3e-3
_LOG_MEANS = -12.0, 25.0
#: The pseudocount is all of the fitted mean in a group of zeros, and a third of it in a group with one read.
_ONLY_PSEUDOCOUNT = 0.75
#: The residual df at which a gene's own biological variance counts as much as the trend's.
_TREND_DF = 30
#: The biological variances among which the trend is sought, and the one that the search starts from.
_VARIANCES, _FIRST_VARIANCE = np.geomspace(1e-4, 6.5, 17), 0.1


@dataclass(frozen=True)
class CountData:
    counts: Array  # (n, G): zero where not measured
    frequencies: Array  # (n, g): the samples' weights, which add up to their effective number; zero where not measured
    log_sizes: Array  # (n, 1): of the libraries
    abundance: Array  # (G,): the log of the mean count
    trend_variance: Array  # (G,): the biological variance of genes of that abundance

    @classmethod
    def of(cls, counts: Array, sizes: Array, weights: Array | None) -> CountData:
        """Start from counts in which NaN was not measured, before the trend is known."""
        frequencies = None if weights is None else weights[:, None] * weights.sum() / np.sum(weights**2)
        (counts, frequencies), log_sizes = zero_missing(counts, frequencies), np.log(sizes)[:, None]
        abundance = np.log(divide(dot(frequencies, counts), frequencies.sum(axis=0)) + 0.5)
        return cls(
            counts, frequencies, log_sizes - log_sizes.mean(), abundance, np.full(len(abundance), _FIRST_VARIANCE)
        )

    def weighted(self, terms: Array) -> Array:
        """Multiply by the frequencies. Where those are all 1, give the terms themselves."""
        return terms if self.frequencies.shape[1] == 1 and (self.frequencies == 1).all() else self.frequencies * terms

    def with_trend(self, trend: Trend) -> CountData:
        return replace(self, trend_variance=np.exp(np.interp(self.abundance, trend.knots, trend.log_variances)))


@dataclass(frozen=True)
class Trend:
    """The biological variance by abundance. Its log is linear between the knots."""

    knots: Array
    log_variances: Array


@dataclass(frozen=True)
class CountNoise:
    """What a test must know about the counts behind the working values."""

    counting_variance: Array  # (n, G): in natural logs, as the next is
    biological_variance: Array  # (G,)
    pseudocount_share: Array  # (n, G): of each fitted mean
    in_zero_group: Array  # (n, G): flags the counts of a group of zeros. They are fitted exactly, and show no variance.

    def take(self, rows: Array) -> CountNoise:
        of_samples = self.pseudocount_share[rows], self.in_zero_group[rows]
        return CountNoise(self.counting_variance[rows], self.biological_variance, *of_samples)


@dataclass(frozen=True)
class CountFit:
    values: Array  # (n, G): the working values, in log2; zero where not measured
    weights: Array  # (n, G): their precisions, times the samples' own weights; zero where not measured
    noise: CountNoise
    zero_group_df: Array  # (G,): the residual df that lie in groups of zeros


@dataclass(frozen=True)
class _Iterate:
    """Where Newton's method stands."""

    log_means: Array  # (n, G)
    variance: Array  # (G,): the biological one
    leverage: Array  # (n, G)
    gene_share: Array  # (G,): how far that variance is the gene's own, and not the trend's


def fit_counts(linear: LinearModel, data: CountData) -> CountFit:
    shape, n_genes = data.counts.shape, len(data.abundance)
    noise = CountNoise(np.empty(shape), np.empty(n_genes), np.empty(shape), np.empty(shape, dtype=bool))
    fit = CountFit(np.empty(shape), np.empty(shape), noise, np.empty(n_genes))

    def fill(tile: CountData, view: CountFit) -> None:  # joining the tiles would take twice the memory
        put_genes(view, slice(None), _fit_tile(linear, tile))

    map_genes(fill, data, fit, width=linear.tile_width)
    return fit


def fit_trend(linear: LinearModel, data: CountData) -> tuple[Trend, CountFit]:
    """Fit the counts. Then find, by abundance, the variance at which the Pearson sums are on average chi-squares."""

    def fit_tile(tile: CountData) -> tuple[CountFit, Array]:
        fit = _fit_tile(linear, tile)
        return fit, _pearson_excess(linear, tile, fit)

    fit, excess = map_genes(fit_tile, data, width=linear.tile_width)
    means = local_means(data.abundance)
    mean_excess = means.weights @ excess.T  # it falls as the variance rises
    return Trend(means.knots, np.array([np.interp(0, -row, np.log(_VARIANCES)) for row in mean_excess])), fit


def _fit_tile(linear: LinearModel, data: CountData) -> CountFit:
    data = replace(data, counts=np.ascontiguousarray(data.counts))
    state, genes = _start(linear, data), np.arange(len(data.abundance))
    for _ in range(_MOST_STEPS):
        if 4 * len(genes) < 3 * len(data.abundance):
            moved, moving = _newton_step(linear, *take_genes((data, state), genes))
            put_genes(state, genes, moved)
        else:  # it is cheaper to move all, and to put back the few that had arrived
            (moved, moving), arrived = (
                _newton_step(linear, data, state),
                np.delete(np.arange(len(data.abundance)), genes),
            )
            put_genes(moved, arrived, take_genes(state, arrived))
            state, moving = moved, moving[genes]
        if not len(genes := genes[moving]):
            break
    return _working_values(linear, data, state)


def _start(linear: LinearModel, data: CountData) -> _Iterate:
    """Start from least squares on the logs. A start need not be exact, so those are in quick single precision."""
    weights = data.trend_variance * data.counts
    weights += 1
    weights = data.weighted(np.add(np.divide(data.counts, weights, out=weights), 0.1, out=weights))
    fit = linear.fit(np.log(np.add(data.counts, 0.5, dtype=np.float32)) - data.log_sizes, weights)
    leverage = linear.leverage(fit, weights)
    df = data.frequencies.sum(axis=0) - dot(data.frequencies, leverage)
    log_means = linear.predict(fit.coef)
    log_means += data.log_sizes
    return _Iterate(log_means, data.trend_variance.copy(), leverage, df**2 / (df**2 + _TREND_DF**2))


def _newton_step(linear: LinearModel, data: CountData, state: _Iterate) -> tuple[_Iterate, Array]:
    """Take a step in the means and, once they are near, in the variance. Flag the genes that still move."""
    score, information = _firth_scores(data, state)
    weights = data.weighted(information)
    fit = solve_weighted(linear.weight_sums(weights), linear.value_sums(data.weighted(score)))
    change, leverage = linear.predict(fit.coef), linear.leverage(fit, weights)
    size = np.maximum(change.max(axis=0), -change.min(axis=0))

    # By REML, the gene's own variance is the one at which the squared scores add up to their information.
    score -= information * change
    squares = data.weighted(np.square(score, out=score))
    total = squares.sum(axis=0)
    excess = divide(total, weights.sum(axis=0) - dot(weights, leverage)) - 1
    reml = (state.variance + excess * divide(total, dot(squares, information))).clip(*_VARIANCES[[0, -1]])
    shrunken = data.trend_variance + state.gene_share * (reml - data.trend_variance)
    variance = np.where(size < _NEAR, shrunken, state.variance)

    if size.max() > _LARGEST_STEP:
        change /= np.maximum(size / _LARGEST_STEP, 1)
    log_means = np.add(state.log_means, change, out=change)
    moving = (size > _TOLERANCE) | (np.abs(variance / state.variance - 1) > 10 * _TOLERANCE)
    return _Iterate(log_means, variance, leverage, state.gene_share), moving


def _working_values(linear: LinearModel, data: CountData, state: _Iterate) -> CountFit:
    """Linearise the model at its fit."""
    (score, information), frequencies = _firth_scores(data, state), data.frequencies
    log_means = state.log_means.clip(*_LOG_MEANS)
    counting = counting_variance(log_means, state.variance)
    variances = state.variance + counting
    weights, observed = frequencies / variances, data.weighted(information)
    total = weights.sum(axis=0)
    # As in a sandwich, the error goes by the observed information, once there are samples enough to know it.
    values = score * variances
    values *= divide(total, observed.sum(axis=0)) ** state.gene_share
    values += log_means
    values -= data.log_sizes
    values *= (frequencies > 0) / LN2
    # At the trend's total weight, the moderation can still see how far a gene's variance lies from the trend.
    at_trend = np.divide(frequencies, np.add(data.trend_variance, counting, out=variances), out=variances).sum(axis=0)
    weights *= divide(at_trend, total) * LN2**2

    due_to_pseudocount = np.multiply(-0.5 * state.variance, information, out=score)  # times `observed`
    due_to_pseudocount += 0.5
    due_to_pseudocount *= data.weighted(state.leverage)
    sums = linear.weight_sums(observed), linear.value_sums(due_to_pseudocount)
    pseudocount_share = linear.predict(solve_weighted(*sums).coef)
    in_zero_group = (pseudocount_share > _ONLY_PSEUDOCOUNT) & (data.counts == 0) & (frequencies > 0)
    noise = CountNoise(counting, state.variance, pseudocount_share, in_zero_group)
    return CountFit(values, weights, noise, np.sum(1 - state.leverage, axis=0, where=in_zero_group))


def _pearson_excess(linear: LinearModel, data: CountData, fit: CountFit) -> Array:
    """Give, at each of the variances, by how much the log of a gene's Pearson sum exceeds that of a chi-square."""
    values, frequencies = fit.values * LN2, data.frequencies * (fit.weights > 0)
    residuals = linear.residuals(linear.fit(values, fit.weights), values, fit.weights)
    squares, df = frequencies * residuals.values**2, dot(frequencies, residuals.df)
    sums, terms = np.empty((len(_VARIANCES), len(df))), np.empty_like(squares)
    for variance, row in zip(_VARIANCES, sums, strict=True):
        np.divide(squares, np.add(variance, fit.noise.counting_variance, out=terms), out=terms).sum(axis=0, out=row)
    logs = np.log(sums + 1e-3)
    return (logs - special.digamma(np.maximum(df - fit.zero_group_df, 1) / 2) - np.log(2)) * (df > 1e-6)


def _firth_scores(data: CountData, state: _Iterate) -> tuple[Array, Array]:
    """Each count gets a pseudocount of half its leverage (Firth 1993), which adds half a count to a group."""
    counts = 0.5 * state.leverage
    counts += data.counts
    return score_and_information(counts, state.log_means.clip(*_LOG_MEANS), state.variance)


def score_and_information(counts: Array, log_means: Array, variance: Array) -> tuple[Array, Array]:
    """Give the slope and the curvature of each count's log likelihood, by Laplace's approximation."""
    # This is most of an analysis's time, so it works in place.
    x = variance * counts
    x += log_means
    x += np.log(variance)
    k = wright_omega(x)
    inverse = np.divide(1, np.add(1, k, out=x), out=x)
    skew = k * inverse
    information = inverse - 0.5  # k / (1 + k) × (1 / variance + (1 − k) / (1 + k)³ / 2)
    information *= inverse
    information *= inverse
    information += 1 / variance
    information *= skew
    skew *= inverse
    skew *= 0.5
    poisson_means = np.multiply(k, 1 / variance, out=k)
    poisson_means += skew
    return np.subtract(counts, poisson_means, out=k), information


def counting_variance(log_means: Array, variance: Array) -> Array:
    """Give what counting adds to the biological ``variance`` of a working value. It is about one over the mean."""
    return _counting_variance(np.exp(-log_means), variance)


def _counting_variance(inverse_means: Array, variance: Array) -> Array:
    counting, divisor = inverse_means + variance, (1 + 0.5 * variance) * inverse_means
    divisor += variance
    counting /= divisor
    counting *= inverse_means
    return counting


def null_weights(data: CountData) -> Array:
    """Give the weights that the working values would have if each gene had one rate in all samples."""
    rates = (dot(data.frequencies, data.counts) + 0.5) / dot(data.frequencies, np.exp(data.log_sizes))
    variances = _counting_variance(np.exp(-data.log_sizes) / rates, data.trend_variance)
    variances += data.trend_variance
    return np.divide(data.frequencies, variances, out=variances)
