"""REML against lmerTest, closed forms and its own invariances."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from combatcor._core.mixed import reml
from combatcor._core.mixed.model import MixedModel, count_crossed

from helpers import with_test, zero_weighted

DATA = Path(__file__).parents[2] / "data" / "lmer"
OBS, EXPECTED = pd.read_csv(DATA / "samples.csv"), pd.read_csv(DATA / "tests.csv")
Y, W = (pd.read_csv(DATA / f"{name}.csv").to_numpy() for name in ("values", "weights"))
DESIGN = np.c_[np.ones(len(OBS)), OBS.arm, OBS.time == "b", OBS.time == "c", OBS.age]
CASES = {
    "one": ("donor", None),
    "weighted": ("donor", W),
    "nested": ("donor visit", None),
    "deep": ("visit site donor", W),
    "crossed": ("donor plate", None),
    "both": ("plate donor visit", W),
}
EACH = list(np.eye(5)[1:, None])


def codes(names):
    return [OBS[name].to_numpy() for name in names.split()]


def run(y, design, factors, contrasts, weights=None, joint=False):
    model = MixedModel.of(design, factors, contrasts)
    fits = reml.fit_reml(model, *zero_weighted(y, weights), joint=joint)
    outcomes = [with_test(estimate) for estimate in reml.reml_estimates(model, fits, joint=joint)]
    return SimpleNamespace(
        outcomes=outcomes, shares=fits.ratios / (1 + fits.ratios.sum(axis=0)), converged=fits.converged
    )


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_lmertest(case):
    names, weights = CASES[case]
    fit = run(Y, DESIGN, codes(names), EACH, weights)
    assert fit.converged.all()
    assert (fit.shares == 0).any()
    for term, ours in zip(["arm", "timeb", "timec", "age"], fit.outcomes, strict=True):
        theirs = EXPECTED[(EXPECTED.case == case) & (EXPECTED.term == term)]
        assert_allclose(ours.effect, theirs.effect, atol=1e-5)
        assert_allclose(ours.se, theirs.se, rtol=1e-5)
        assert_allclose(ours.df, theirs.df, rtol=1e-3)
        assert_allclose(ours.pvalue, theirs.pvalue, rtol=1e-3)
    (ours,) = run(Y, DESIGN, codes(names), [np.eye(5)[1:4]], weights, joint=True).outcomes
    theirs = EXPECTED[(EXPECTED.case == case) & (EXPECTED.term == "joint")]
    assert_allclose(ours.statistic, theirs.statistic, rtol=1e-4)
    assert_allclose(ours.df, theirs.df, rtol=1e-3)
    assert_allclose(ours.pvalue, theirs.pvalue, rtol=1e-3)


@pytest.mark.parametrize("subject_sd", [3, 1000])
def test_complete_pairs_give_the_classical_tests(subject_sd):
    rng, subject = np.random.default_rng(0), np.arange(40) // 2
    y = rng.normal(size=(40, 50)) + subject_sd * rng.normal(size=(20, 50))[subject]
    time, arm = np.arange(40) % 2, subject % 2
    (within,) = run(y, np.c_[np.ones(40), time], [subject], [np.array([[0, 1.0]])]).outcomes
    assert_allclose(within.pvalue, stats.ttest_rel(y[1::2], y[::2]).pvalue, rtol=1e-4)
    (between,) = run(y, np.c_[np.ones(40), arm], [subject], [np.array([[0, 1.0]])]).outcomes
    means = (y[1::2] + y[::2]) / 2
    assert_allclose(between.pvalue, stats.ttest_ind(means[1::2], means[::2]).pvalue, rtol=1e-4)


@pytest.mark.parametrize("case", ["weighted", "deep", "both"])
def test_order_and_units_do_not_matter(case):
    factors, rng = codes(CASES[case][0]), np.random.default_rng(1)
    rows, genes, columns = rng.permutation(len(Y)), rng.permutation(Y.shape[1]), rng.permutation(5)
    units = np.array([1, 1, 1, 1, 1e6])
    first = run(Y, DESIGN, factors, EACH, W)
    second = run(
        1e-3 * Y[rows][:, genes] + 50,
        (DESIGN * units)[rows][:, columns],
        [100 - factor[rows] for factor in factors[::-1]],
        [(contrast * units)[:, columns] for contrast in EACH],
        1e9 * W[rows][:, genes],
    )
    assert_allclose(second.shares[::-1], first.shares[:, genes], atol=1e-7)
    for a, b in zip(first.outcomes, second.outcomes, strict=True):
        assert_allclose(1e3 * b.effect, a.effect[genes], atol=1e-7)
        assert_allclose(b.pvalue, a.pvalue[genes], rtol=1e-4)


def test_missing_values_are_dropped_samples():
    y, kept = Y[:, :4].copy(), ((OBS.time != "c") & (OBS.donor != 2)).to_numpy()
    y[~kept] = np.nan
    gappy = run(y, DESIGN, codes("donor plate"), EACH, W[:, 0]).outcomes
    factors = [factor[kept] for factor in codes("donor plate")]
    dropped = run(y[kept], DESIGN[kept][:, [0, 1, 2, 4]], factors, list(np.eye(4)[1:, None]), W[kept, 0]).outcomes
    assert np.isnan(gappy.pop(2).pvalue).all()
    assert_allclose([o.pvalue for o in gappy], [o.pvalue for o in dropped], rtol=1e-5, equal_nan=False)


def test_genes_without_information_get_no_test():
    y = Y[:, :6].copy()
    y[:, 0], y[:, 1], y[:, 2], y[2:, 3] = np.nan, 0.1, DESIGN @ np.arange(5), np.nan
    y[~OBS.donor.isin([2, 5]), 4] = np.nan  # one donor in each arm
    fit = run(y, DESIGN, codes("donor"), [EACH[0], EACH[3]])
    arm, age = fit.outcomes
    assert np.isnan(arm.pvalue).tolist() == [True] * 5 + [False]
    assert np.isnan(age.pvalue).tolist() == [True] * 4 + [False] * 2
    assert fit.converged.all()


def test_genes_that_do_not_converge_are_flagged(monkeypatch):
    y = Y[:, :3].copy()
    y[:, 1] = np.sin(OBS.donor)  # no residual variance, and so no optimum
    fit = run(y, DESIGN, codes("donor"), EACH[:1])
    assert fit.converged.tolist() == [True, False, True]
    assert np.isnan(fit.outcomes[0].pvalue).tolist() == [False, True, False]
    monkeypatch.setattr(reml, "MAX_ITERATIONS", 1)
    assert not run(Y, DESIGN, codes("donor plate"), EACH[:1]).converged.all()


def test_only_crossed_factors_get_columns():
    assert count_crossed(codes("site visit donor")) == 0
    assert count_crossed(codes("plate visit donor")) == 5
