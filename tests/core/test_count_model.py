"""The one fit of counts, and the likelihood of a comparison, against slow versions and exact tests."""

import numpy as np
import pytest
import textbook_default as textbook
from numpy.testing import assert_allclose
from scipy import stats

from combatcor._core.counts.comparisons import compare_counts
from combatcor._core.counts.lognormal import CountBlock, abundance, counting_variance, score_and_information
from combatcor._core.counts.two_counts import Likelihood, _limited, count_outcome
from combatcor._core.models.inference import outcome_of
from combatcor._core.models.regression import Contrast, Regression
from combatcor._core.models.threshold import beyond


def fitted(counts, groups, log_sizes, variance, columns=None, frequencies=None):
    n_samples, n_genes = counts.shape
    regression = Regression(groups, groups.max() + 1, np.empty((n_samples, 0)) if columns is None else columns)
    frequencies = np.ones((n_samples, 1)) if frequencies is None else frequencies[:, None]
    variance = np.broadcast_to(variance, n_genes).astype(float)
    return CountBlock(regression, counts, log_sizes[:, None], frequencies, variance, abundance(counts, frequencies))


@pytest.mark.parametrize("variance", [0.01, 0.2, 1.0])
@pytest.mark.parametrize("mean", [0.02, 0.5, 3, 40])
def test_a_step_from_the_true_mean_is_unbiased_and_has_the_stated_variance(mean, variance):
    nodes, chances = np.polynomial.hermite_e.hermegauss(80)
    counts = np.arange(20_000.0)
    chances = stats.poisson.pmf(counts[:, None], mean * np.exp(np.sqrt(variance) * nodes)) @ chances / chances.sum()
    log_means = np.full(len(counts), np.log(mean))
    scores, information = score_and_information(counts, log_means, np.array(variance))
    stated = variance + counting_variance(log_means[0], variance)
    assert abs(chances @ scores * stated) < 0.02 * np.sqrt(stated)
    assert chances @ (scores * stated) ** 2 == pytest.approx(stated, rel=0.1)
    assert chances @ information == pytest.approx(chances @ scores**2, rel=0.1)


@pytest.mark.parametrize("sizes", [[3, 7, 4], [9, 40, 21]])
def test_the_fit_agrees_with_the_textbook_version(sizes):
    rng, groups, n = np.random.default_rng(3), np.repeat([0, 1, 2], sizes), sum(sizes)
    age, log_sizes, trend = rng.normal(size=n), rng.normal(size=n), rng.uniform(0.02, 1, 12)
    logs = rng.normal(1, 2.5, (3, 12))[groups] + rng.normal(0, 0.6, (n, 12))
    counts, frequencies = rng.poisson(np.exp(log_sizes[:, None] + logs)).astype(float), rng.uniform(0.3, 1.5, n)
    counts[5, 0], counts[groups == 0, 1] = np.nan, 0
    fit = fitted(counts, groups, log_sizes, trend, age[:, None], frequencies).fit
    design = np.column_stack([np.eye(3)[groups], age])
    for gene, y in enumerate(counts.T):
        seen = ~np.isnan(y)
        values, weights, variance = textbook.count_fit(
            y[seen], log_sizes[seen], frequencies[seen], trend[gene], design[seen]
        )
        # The search stops when the variance moves by under 3% in a step.
        assert_allclose(fit.noise.biological[gene], variance, rtol=0.02)
        assert_allclose(fit.weights[seen, gene] / np.log(2) ** 2, weights, rtol=0.02)
        assert np.abs((fit.values[seen, gene] * np.log(2) - values) * np.sqrt(weights)).max() < 0.02
    assert fit.weights[5, 0] == 0
    assert (fit.noise.silent[:, 1] == (np.bincount(groups, counts[:, 1]) == 0)[groups]).all()
    assert fit.lost_df[1] == pytest.approx(
        fit.noise.silent[:, 1].sum() - len(set(groups[fit.noise.silent[:, 1]])), abs=0.5
    )


def test_a_large_study_learns_each_genes_own_variance():
    rng, groups = np.random.default_rng(0), np.repeat([0, 1], [400, 200])
    truth, log_sizes = np.repeat([0.03, 0.3, 1.5], 20), np.where(groups == 1, np.log(0.1), 0)
    counts = rng.poisson(np.exp(2.5 + log_sizes[:, None] + np.sqrt(truth) * rng.normal(size=(600, 60)))).astype(float)
    fit = fitted(counts, groups, log_sizes, 0.3).fit
    assert_allclose(fit.noise.biological.reshape(3, 20).mean(axis=1), truth[::20], rtol=0.1)
    effects = fit.values[groups == 1].mean(axis=0) - fit.values[groups == 0].mean(axis=0)
    assert np.abs(effects.reshape(3, 20).mean(axis=1)).max() < 0.1  # three standard errors at the largest variance


def likelihood(n_genes=40):
    rng = np.random.default_rng(1)
    counts = rng.poisson(np.exp(rng.normal(1.5, 2.5, (2, n_genes)))).astype(float)
    pairs = rng.uniform(0.7, 2, (2, n_genes)), counts, rng.uniform(0.3, 4, (2, n_genes))
    return Likelihood(rng.normal(size=n_genes), np.exp(rng.normal(-2, 2, n_genes)), *pairs)


@pytest.mark.parametrize("null", [0, -1.5, 7])
def test_the_likelihood_ratio_is_that_of_a_general_search(null):
    own = likelihood()
    genes = zip(own.rest, own.normal, own.scales.T, own.counts.T, own.dispersions.T, strict=True)
    expected = [textbook.two_count_deviance(null, *gene) for gene in genes]
    assert_allclose(own.signed_root(null) ** 2, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_end_of_the_interval_is_where_the_test_begins_to_reject(sign):
    own, critical = likelihood(2000), np.random.default_rng(2).uniform(1.9, 13, 2000)
    end = own.end(sign, critical)
    bounded = own.counts[0 if sign == 1 else 1] > 0
    assert (end[~bounded] == -sign * np.inf).all()
    assert_allclose(own.signed_root(np.where(bounded, end, 0))[bounded], sign * critical[bounded], rtol=1e-6)


def poisson_outcome(first, second, depth, factor=1.0, df=1e8, joint=False):
    """Test counts that are each spread over three samples, with no biological variance. The first has this depth."""
    counts, groups = np.repeat([second, first], 3, axis=0) / 3, np.repeat([0, 1], 3)
    block = fitted(counts, groups, np.log(np.where(groups == 1, depth, 1)), 1e-4)
    contrast, fit = Contrast(np.array([[-1.0, 1]]), np.empty((1, 0))), block.fit
    (two,) = compare_counts(block.regression, [contrast], fit.values, fit.weights, fit.noise, joint=joint)[1]
    effect = block.regression.fit(fit.values, fit.weights).effect(contrast)
    se, df = np.sqrt(factor * effect.unscaled[0, 0]), np.full(len(first), df)
    t = effect.estimate[0] / se
    return count_outcome(outcome_of(None, None, t**2, df) if joint else outcome_of(t * se, se, t, df), two)


FIRST, SECOND = np.array([[6, 15, 75, 0, 1, 3, 100, 40, 0], [0, 5, 0, 30, 45, 90, 70, 700, 80]], dtype=float)


@pytest.mark.parametrize("depth", [1, 0.1])
def test_without_biological_variance_it_is_the_exact_test(depth):
    """Given their sum, two Poisson counts are binomial. The observed table counts by half, or beside zeros whole."""
    found, binomial = poisson_outcome(FIRST, SECOND, depth), stats.binom(FIRST + SECOND, depth / (1 + depth))
    beyond_it, at = np.minimum(binomial.sf(FIRST), binomial.cdf(FIRST - 1)), binomial.pmf(FIRST)
    counted = (FIRST > 0) & (SECOND > 0)
    expected = stats.norm.isf(beyond_it + at * np.where(counted, 0.5, 1))
    assert_allclose(np.abs(found.statistic), expected, atol=0.15)
    assert_allclose(found.effect[counted], np.log2((FIRST + 0.5) / (SECOND + 0.5) / depth)[counted], atol=0.01)
    assert_allclose(found.se, np.sqrt(1 / (FIRST + 0.5) + 1 / (SECOND + 0.5)) / np.log(2), rtol=0.01)


def test_beside_zeros_the_interval_has_poissons_limit_and_no_other_end():
    low, high = poisson_outcome(np.array([75.0, 0, 0]), np.array([0.0, 75, 0]), 1).interval
    share = stats.beta.ppf([0.025, 0.05], 75, 1)  # Clopper and Pearson's limit, and that of mid-p
    exact, mid = np.log2(share / (1 - share))
    assert exact < low[0] < mid
    assert_allclose([low, high], [[low[0], -np.inf, -np.inf], [np.inf, -low[0], np.inf]])


def test_a_group_without_reads_is_never_the_higher_one():
    found = poisson_outcome(np.zeros(3), np.array([0.0, 3, 300]), 0.02)
    assert found.effect[:2].tolist() == [0, 0]
    assert found.pvalue[:2].tolist() == [1, 1]
    assert found.effect[2] < -3


@pytest.mark.parametrize("joint", [False, True])
def test_no_p_value_is_below_that_of_counting_alone(joint):
    alone, tight = (poisson_outcome(FIRST, SECOND, 0.3, *given, joint=joint) for given in ((1, 1e8), (1e-3, 500)))
    assert_allclose(np.log(tight.pvalue), np.log(alone.pvalue), rtol=0.01)
    assert (poisson_outcome(FIRST, SECOND, 0.3, 4, 10, joint=joint).pvalue > alone.pvalue).all()
    if not joint:
        assert_allclose(tight.interval, alone.interval, atol=0.01)
        assert_allclose(tight.se, alone.se, rtol=0.01)


@pytest.mark.parametrize("q", [1, 3])
def test_the_limit_gives_the_larger_of_the_two_p_values(q):
    rng = np.random.default_rng(5)
    f, chi_square, df = rng.uniform(0, 12, 300), q * rng.uniform(0, 9, 300), rng.uniform(2, 60, 300)
    own, least = stats.f.sf(f, q, df), stats.chi2.sf(chi_square, q)
    assert 0.1 < np.mean(least > own) < 0.9
    assert_allclose(stats.f.sf(_limited(f, chi_square, q, df), q, df), np.maximum(own, least), rtol=1e-6)


def test_with_large_counts_it_is_the_t_test():
    found = poisson_outcome(np.array([1e6, 3e6]), np.array([1.05e6, 1e5]), 1, factor=100, df=7)
    wald = outcome_of(found.effect, found.se, found.effect / found.se, found.df)
    assert_allclose(found.statistic, wald.statistic, rtol=0.02)
    assert_allclose(np.subtract(found.interval, found.effect), np.subtract(wald.interval, wald.effect), rtol=2e-3)
    assert_allclose(beyond(found, 4.7).pvalue, beyond(wald, 4.7).pvalue, rtol=0.01)
