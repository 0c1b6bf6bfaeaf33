"""The one fit of counts, against a slow version and the distribution itself."""

import numpy as np
import pytest
import textbook_default as textbook
from numpy.testing import assert_allclose
from scipy import stats

from combatcor._core.counts.lognormal import CountData, counting_variance, fit_counts, score_and_information
from combatcor._core.linear.model import LinearModel

from helpers import zero_weighted


def fitted(counts, groups, log_sizes, variance, columns=None, frequencies=None):
    n_samples, n_genes = counts.shape
    linear = LinearModel.of(groups, groups.max() + 1, np.empty((n_samples, 0)) if columns is None else columns)
    variance = np.broadcast_to(variance, n_genes).astype(float)
    return fit_counts(
        linear, CountData(*zero_weighted(counts, frequencies), log_sizes[:, None], np.zeros(n_genes), variance)
    )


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
    fit = fitted(counts, groups, log_sizes, trend, age[:, None], frequencies)
    design = np.column_stack([np.eye(3)[groups], age])
    for gene, y in enumerate(counts.T):
        seen = ~np.isnan(y)
        values, weights, variance = textbook.count_fit(
            y[seen], log_sizes[seen], frequencies[seen], trend[gene], design[seen]
        )
        # The search stops when the variance moves by under 3% in a step.
        assert_allclose(fit.noise.biological_variance[gene], variance, rtol=0.02)
        assert_allclose(fit.weights[seen, gene] / np.log(2) ** 2, weights, rtol=0.02)
        assert np.abs((fit.values[seen, gene] * np.log(2) - values) * np.sqrt(weights)).max() < 0.02
    assert fit.weights[5, 0] == 0
    assert (fit.noise.in_zero_group[:, 1] == (np.bincount(groups, counts[:, 1]) == 0)[groups]).all()
    assert fit.zero_group_df[1] == pytest.approx(
        fit.noise.in_zero_group[:, 1].sum() - len(set(groups[fit.noise.in_zero_group[:, 1]])), abs=0.5
    )


def test_a_large_study_learns_each_genes_own_variance():
    rng, groups = np.random.default_rng(0), np.repeat([0, 1], [400, 200])
    truth, log_sizes = np.repeat([0.03, 0.3, 1.5], 20), np.where(groups == 1, np.log(0.1), 0)
    counts = rng.poisson(np.exp(2.5 + log_sizes[:, None] + np.sqrt(truth) * rng.normal(size=(600, 60)))).astype(float)
    fit = fitted(counts, groups, log_sizes, 0.3)
    assert_allclose(fit.noise.biological_variance.reshape(3, 20).mean(axis=1), truth[::20], rtol=0.1)
    effects = fit.values[groups == 1].mean(axis=0) - fit.values[groups == 0].mean(axis=0)
    assert np.abs(effects.reshape(3, 20).mean(axis=1)).max() < 0.1  # three standard errors at the largest variance
