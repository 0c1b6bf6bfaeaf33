"""The likelihood of a comparison of counts, against a general search and exact tests."""

from dataclasses import replace

import numpy as np
import pytest
import textbook_default as textbook
from numpy.testing import assert_allclose
from scipy import stats

from combatcor._core.counts.likelihood import CountLikelihood, _limit_to_counting
from combatcor._core.counts.lognormal import CountData, fit_counts
from combatcor._core.inference import Estimate, confidence_interval, count_estimate, run_test
from combatcor._core.linear.contrasts import compare_counts
from combatcor._core.linear.model import LinearModel

from helpers import with_test


def likelihood(n_genes=40):
    rng = np.random.default_rng(1)
    counts = rng.poisson(np.exp(rng.normal(1.5, 2.5, (2, n_genes)))).astype(float)
    pairs = rng.uniform(0.7, 2, (2, n_genes)), counts, rng.uniform(0.3, 4, (2, n_genes))
    return CountLikelihood(rng.normal(size=n_genes), np.exp(rng.normal(-2, 2, n_genes)), *pairs)


@pytest.mark.parametrize("null", [0, -1.5, 7])
def test_the_likelihood_ratio_is_that_of_a_general_search(null):
    own = likelihood()
    genes = zip(own.rest, own.normal, own.scales.T, own.counts.T, own.dispersions.T, strict=True)
    expected = [textbook.two_count_deviance(null, *gene) for gene in genes]
    assert_allclose(own.roots(null)[1] ** 2, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_end_of_the_interval_is_where_the_test_begins_to_reject(sign):
    own, df = likelihood(2000), np.random.default_rng(2).uniform(1, 40, 2000)
    critical = stats.t.ppf(0.975, df)
    end = own.interval(critical)[0 if sign == 1 else 1]
    bounded = own.counts[0 if sign == 1 else 1] > 0
    assert (end[~bounded] == -sign * np.inf).all()
    assert_allclose(own.t_statistic(np.where(bounded, end, 0), df)[bounded], sign * critical[bounded], rtol=1e-6)


def poisson_outcome(first, second, depth, factor=1.0, df=1e8, joint=False):
    """Test counts that are each spread over three samples, with no biological variance. The first has this depth."""
    counts, groups = np.repeat([second, first], 3, axis=0) / 3, np.repeat([0, 1], 3)
    linear, data = LinearModel.of(groups, 2, np.empty((6, 0))), CountData.of(counts, np.ones(6), None)
    data = replace(
        data, log_sizes=np.log(np.where(groups == 1, depth, 1))[:, None], trend_variance=np.full(len(first), 1e-4)
    )
    fit = fit_counts(linear, data)
    (statistics,) = compare_counts(
        linear, [rows := np.array([[-1.0, 1]])], fit.values, fit.weights, fit.noise, joint=joint
    )
    contrast = linear.fit(fit.values, fit.weights).contrast(rows)
    wald = Estimate(
        contrast.effect[0], np.sqrt(factor * contrast.unscaled[0, 0]), np.full(len(first), df), 1 if joint else None
    )
    return outcome(count_estimate(wald, statistics.counts))


def outcome(estimate):
    found = with_test(estimate)
    found.estimate, found.interval = estimate, None if estimate.joint else confidence_interval(estimate)
    return found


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
    assert_allclose(stats.f.sf(_limit_to_counting(f, chi_square, q, df), q, df), np.maximum(own, least), rtol=1e-6)


def test_with_large_counts_it_is_the_t_test():
    found = poisson_outcome(np.array([1e6, 3e6]), np.array([1.05e6, 1e5]), 1, factor=100, df=7)
    wald = outcome(Estimate(found.effect, found.se, found.df))
    assert_allclose(found.statistic, wald.statistic, rtol=0.02)
    assert_allclose(np.subtract(found.interval, found.effect), np.subtract(wald.interval, wald.effect), rtol=2e-3)
    assert_allclose(run_test(found.estimate, 4.7).pvalue, run_test(wald.estimate, 4.7).pvalue, rtol=0.01)
