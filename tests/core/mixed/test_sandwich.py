"""The sandwich of subjects for a comparison, against n × n matrices."""

import numpy as np
import pytest
import textbook_default as textbook
from numpy.testing import assert_allclose
from scipy import linalg

from combatcor._core.counts.likelihood import effective_counts
from combatcor._core.counts.lognormal import CountNoise
from combatcor._core.linear.contrasts import compare_counts
from combatcor._core.linear.model import LinearModel, zero_missing
from combatcor._core.mixed.sandwich import Clusters

N, GENES = 31, 6
RNG = np.random.default_rng(0)
DONOR = RNG.permutation(np.repeat(np.arange(8), [2, 6, 3, 1, 4, 7, 4, 4]))
LATE = RNG.integers(0, 2, N)
CULTURE = np.unique(2 * DONOR + LATE, return_inverse=True)[1]
DESIGN = np.c_[np.ones(N), DONOR % 3 == 1, LATE, (DONOR % 3 == 1) * LATE, RNG.normal(size=N)]
VALUES, WEIGHTS = RNG.normal(size=(N, GENES)), RNG.uniform(0.3, 3, (N, GENES))
VALUES[[3, 11, 20], [0, 0, 1]] = np.nan
NOISE = CountNoise(
    RNG.uniform(0.1, 1, (N, GENES)), RNG.uniform(0.1, 1, GENES), RNG.uniform(0, 0.3, (N, GENES)), VALUES > 9
)
FILLED = zero_missing(VALUES, WEIGHTS)
FIELDS = ["squares", "df", "shares", "variance", "variance_df"]


@pytest.mark.parametrize("tested", [[1], [2], [1, 3]])
@pytest.mark.parametrize("chain", [[DONOR], [CULTURE, DONOR]], ids=["donors", "cultures"])
def test_agrees_with_the_textbook_version(chain, tested):
    ratios, rows = np.random.default_rng(1).uniform(0.1, 4, (len(chain), GENES)), np.eye(5)[tested]
    scale = np.where(DONOR % 3 == 1, 1.5, 1)
    ((ours, counts),) = Clusters.of(DESIGN, [rows], chain, scale, joint=len(tested) > 1).compare(*FILLED, ratios, NOISE)
    influence, shares, estimate = np.zeros((N, GENES)), np.zeros((N, GENES)), np.zeros(GENES)
    for gene, y in enumerate(VALUES.T):
        seen = ~np.isnan(y)
        residual = (scale**2 * WEIGHTS[seen, gene].mean() / WEIGHTS[:, gene])[seen]
        shared = sum(ratio * (codes[:, None] == codes) for ratio, codes in zip(ratios[:, gene], chain, strict=True))
        covariance = np.diag(residual) + (shared * np.outer(scale, scale))[np.ix_(seen, seen)]
        root = np.linalg.inv(linalg.sqrtm(covariance))
        expected = textbook.sandwich(root, DESIGN[seen], rows, y[seen], DONOR[seen])
        for name in FIELDS:
            assert_allclose(getattr(ours, name)[..., gene], expected[name], rtol=1e-8, atol=1e-12)

        weights = rows @ np.linalg.pinv(root @ DESIGN[seen]) @ root
        pull = np.linalg.solve(weights @ covariance @ weights.T, weights @ y[seen]) if len(tested) > 1 else np.ones(1)
        own = influence[seen, gene] = pull @ weights
        shares[seen, gene], estimate[gene] = own**2 * residual / (own @ covariance @ own), own @ y[seen]
    for name, values in vars(effective_counts(estimate, influence, shares, NOISE)).items():
        assert_allclose(getattr(counts, name), values, rtol=1e-8)


@pytest.mark.parametrize("tested", [[2], [2, 3]])
def test_absorbed_subjects_are_as_their_columns(tested):
    design, rows = np.c_[DESIGN[:, 2:], np.eye(8)[DONOR]], np.eye(11)[np.subtract(tested, 2)]
    noise = CountNoise(
        NOISE.counting_variance,
        NOISE.biological_variance,
        NOISE.pseudocount_share,
        np.outer(DONOR + LATE == 5, [0, 0, 1] * 2) > 0,
    )
    both = (Clusters.of(design, [rows], [DONOR], np.ones(N), joint=len(tested) > 1, fixed=f) for f in (False, True))
    first, second = (own.compare(*FILLED, np.zeros((1, GENES)), noise)[0] for own in both)
    loud = ~noise.in_zero_group.any(axis=0)
    for name in FIELDS:
        assert_allclose(getattr(first[0], name)[..., loud], getattr(second[0], name)[..., loud], atol=1e-9)
    assert_allclose(first[1].counts, second[1].counts)
    assert np.isfinite(second[0].variance).all()


@pytest.mark.parametrize("tested", [[1], [1, 3]])
def test_an_independent_sample_is_a_subject_of_one_sample(tested):
    noise = CountNoise(
        NOISE.counting_variance,
        NOISE.biological_variance,
        NOISE.pseudocount_share,
        np.outer(DESIGN[:, 3], [0, 1] * 3) > 0,
    )
    joint, rows = len(tested) > 1, np.eye(5)[tested]
    values, weights = zero_missing(VALUES, WEIGHTS / np.nanmean(WEIGHTS + 0 * VALUES, axis=0))
    linear = LinearModel.of(np.zeros(N, int), 1, DESIGN[:, 1:])
    (of_samples,) = compare_counts(linear, [rows], values, weights, noise, joint=joint)
    clusters = Clusters.of(DESIGN, [rows], [np.arange(N)], np.ones(N), joint=joint)
    ((sandwich, counts),) = clusters.compare(values, weights, np.zeros((1, GENES)), noise)
    for name in ("variance", "variance_df", "pooled_df"):
        assert_allclose(getattr(sandwich, name), getattr(of_samples.sandwich, name))
    assert_allclose(sandwich.pooled_variance(), of_samples.sandwich.pooled_variance())
    assert_allclose(sandwich.overlap(), of_samples.sandwich.overlap())
    for name, expected in vars(of_samples.counts).items():
        assert_allclose(getattr(counts, name), expected)
