"""The moderated model against a slow version with n × n matrices, and its error rates."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from combatcor._core.mixed import grid, mixture, prior
from combatcor._core.mixed.model import MixedModel
from combatcor._core.tiles import join_genes

from helpers import with_test, zero_weighted

SUBJECT = np.repeat(np.arange(9), [2, 2, 3, 1, 2, 2, 1, 3, 2])
N = len(SUBJECT)
DESIGN = np.c_[np.ones(N), np.arange(N) % 2, SUBJECT % 2, np.sin(np.arange(N))]
EACH = list(np.eye(4)[1:3, None])


def simulate(n_genes, seed=0):
    rng = np.random.default_rng(seed)
    rho, w = rng.beta(0.8, 1.2, n_genes), rng.uniform(0.3, 3, (N, n_genes))
    w /= w.mean(axis=0)
    y = rng.normal(size=w.shape) * np.sqrt((1 - rho) / w) + rng.normal(size=(9, n_genes))[SUBJECT] * np.sqrt(rho)
    return 5 + y * np.sqrt(6 / rng.chisquare(6, n_genes)), w


def run(y, weights, contrasts=EACH, design=DESIGN, subject=SUBJECT, joint=False, scale=None):
    model = MixedModel.of(design, [subject], contrasts, scale)
    fits = grid.Grid.of(model, design, contrasts, joint=joint)
    profile = fits.fit(*zero_weighted(y, weights))
    learnt = prior.fit_ratio_prior(fits.ratios, profile)
    found = mixture.average_over_grid(learnt, profile, joint=joint)
    outcomes = [*map(with_test, found.estimates(model.spans, joint=joint))]
    return SimpleNamespace(outcomes=outcomes, prior=learnt, rho=found.rho, converged=found.converged)


def textbook(y, w, learnt, scale):
    """Give one gene's posterior, and at each ratio its coefficients and their scale matrix; then the df."""
    seen = ~np.isnan(y)
    y, w, x, z, scale = y[seen], w[seen], DESIGN[seen], np.eye(9)[SUBJECT[seen]], scale[seen]
    nu, d0, rows = len(y) - 4, learnt.df, []
    for ratio, share, s0 in zip(learnt.ratios, learnt.shares, learnt.variance, strict=True):
        v = (np.diag(1 / w) + ratio * z @ z.T / w.mean()) * np.outer(scale, scale)
        unscaled = np.linalg.inv(x.T @ np.linalg.solve(v, x))
        coef = unscaled @ x.T @ np.linalg.solve(v, y)
        rss = (y - x @ coef) @ np.linalg.solve(v, y - x @ coef)
        density = np.sqrt(np.linalg.det(unscaled) / np.linalg.det(v)) * (d0 * s0) ** (d0 / 2)
        rows.append(
            (share * density * (d0 * s0 + rss) ** (-(d0 + nu) / 2), coef, unscaled * (d0 * s0 + rss) / (d0 + nu))
        )
    weight, coef, covariance = map(np.array, zip(*rows, strict=True))
    return weight / weight.sum(), coef, covariance, d0 + nu


def exact_margin(posterior, errors, level):
    """Give the half-width outside which this much of a mixture lies."""
    return optimize.brentq(lambda x: posterior @ (errors.cdf(-x) + errors.sf(x)) - level, 0, 100)


@pytest.mark.parametrize("size", [0, 1, 30, 1000])
@pytest.mark.parametrize("weights", ["none", "samples", "values"])
def test_agrees_with_the_textbook(weights, size):
    y, w = simulate(200)
    y[[0, 5, 6], 1], y[3, 4] = np.nan, np.nan
    y += size * (DESIGN[:, 1] - DESIGN[:, 2])[:, None]
    w = {"none": np.ones_like(w), "samples": 7 * w[:, :1] + 0 * w, "values": w * np.linspace(1, 3, 200)}[weights]
    given, scale = {"none": None, "samples": w[:, 0], "values": w}[weights], 1 + SUBJECT % 2 * 0.7
    fit, joint = run(y, given, scale=scale), run(y, given, [np.eye(4)[1:]], joint=True, scale=scale)
    for gene in range(6):
        posterior, coef, covariance, df = textbook(y[:, gene], w[:, gene], fit.prior, scale)
        assert_allclose(fit.rho[gene], posterior @ (fit.prior.ratios / (1 + fit.prior.ratios)))
        for j, ours in enumerate(fit.outcomes, 1):
            effect = posterior @ coef[:, j]
            assert_allclose(ours.effect[gene], effect)
            errors = stats.t(df, coef[:, j] - effect, np.sqrt(covariance[:, j, j]))
            for level, tolerance in (0.05, 0.01), (0.001, 0.02), (0.01, 0.05):  # only the first two are matched
                margin = ours.se[gene] * stats.t.isf(level / 2, ours.df[gene])
                assert_allclose(margin, exact_margin(posterior, errors, level), rtol=tolerance)
        f = [b[1:] @ np.linalg.solve(v[1:, 1:], b[1:]) / 3 for b, v in zip(coef, covariance, strict=True)]
        if (exact := posterior @ stats.f.sf(f, 3, df)) > 1e-4:
            assert_allclose(joint.outcomes[0].pvalue[gene], exact, rtol=0.2)
        else:
            assert joint.outcomes[0].pvalue[gene] < 2e-4


@pytest.mark.parametrize("column", [1, 2], ids=["within", "between"])
def test_the_error_does_not_depend_on_the_effect(column):
    y, w = simulate(300)
    effects = np.resize([0.3, -4, 50], 300)
    before, after = (
        run(y, w).outcomes[column - 1],
        run(y + np.outer(DESIGN[:, column], effects), w).outcomes[column - 1],
    )
    assert_allclose(after.effect, before.effect + effects, atol=1e-8)
    assert_allclose([after.se, after.df], [before.se, before.df], rtol=1e-6)


@pytest.fixture(scope="module")
def many():
    y, w = simulate(30_000)
    return run(y, w)


def test_null_p_values_are_uniform(many):
    for outcome in many.outcomes:
        assert stats.kstest(outcome.pvalue, "uniform").pvalue > 1e-3
        assert stats.binomtest(int(np.sum(outcome.pvalue < 0.002)), 30_000, 0.002).pvalue > 1e-3


def test_the_prior_is_recovered(many):
    rho = many.prior.ratios / (1 + many.prior.ratios)
    assert_allclose(many.prior.df, 6, rtol=0.05)
    assert_allclose(many.prior.variance, 1 - rho, rtol=0.15)
    assert_allclose(many.prior.shares @ rho, 0.4, atol=0.01)


def test_the_start_of_the_search_does_not_matter(monkeypatch):
    cold = run(*simulate(300, seed=5))
    monkeypatch.setattr("combatcor._core.mixed.prior._WARM_UP_GENES", 50)
    for first, second in zip(cold.outcomes, run(*simulate(300, seed=5)).outcomes, strict=True):
        assert_allclose(second.pvalue, first.pvalue, rtol=1e-6)


def test_a_single_t_is_its_own_summary():
    df = np.array([0.7, 2, 5, 40, 3000])
    assert_allclose(mixture.matching_t(np.ones((1, 5)), np.full((1, 5), 3.0), df), [[3] * 5, df], rtol=1e-6)


def test_the_table_of_the_normal_tail():
    z = np.r_[np.random.default_rng(0).uniform(0, 12, 5000), 0, np.inf, np.nan]
    assert_allclose(mixture.normal_tail(z), stats.norm.sf(z), rtol=0, atol=1e-11)
    assert_allclose(mixture.normal_tail(z[z < 5]), stats.norm.sf(z[z < 5]), rtol=3e-9)


def test_derivatives_of_the_likelihood():
    rng = np.random.default_rng(2)
    tiles, slopes = [(rng.gamma(3, size=(4, 30)), rng.normal(size=(4, 30)), rng.integers(1, 5, 30) / 2)], np.arange(4.0)
    point = rng.normal(size=7) / 3
    _, gradient, hessian = prior._loss(point, slopes, tiles)
    for order, exact in enumerate((gradient, hessian)):
        rough = optimize.approx_fprime(point, lambda at, order=order: prior._loss(at, slopes, tiles)[order], 1e-7)
        assert_allclose(exact, rough, atol=1e-4)


def test_order_and_units_do_not_matter():
    (y, w), rng = simulate(300), np.random.default_rng(3)
    y[rng.random(y.shape) < 0.02] = np.nan
    rows, genes = rng.permutation(N), rng.permutation(300)
    first = run(y, w)
    second = run(
        1e4 * y[rows][:, genes] + 1e6,
        1e-7 * w[rows][:, genes],
        [contrast[:, ::-1] for contrast in EACH[::-1]],
        DESIGN[rows, ::-1],
        20 - SUBJECT[rows],
    )
    for a, b in zip(first.outcomes, second.outcomes[::-1], strict=True):
        assert_allclose(b.pvalue, a.pvalue[genes], rtol=1e-6)
        assert_allclose(np.c_[b.effect, b.se] / 1e4, np.c_[a.effect, a.se][genes], atol=1e-6)


def test_blocks_join_to_the_whole():
    y, w = simulate(40)
    y[2, ::3] = np.nan
    fits = grid.Grid.of(MixedModel.of(DESIGN, [SUBJECT], EACH), DESIGN, EACH)
    whole = fits.fit(*zero_weighted(y, w[:, 0]))
    parts = (zero_weighted(y[:, part], w[:, 0]) for part in (slice(1), slice(1, 40)))
    joined = join_genes([fits.fit(*part) for part in parts])
    for name, values in vars(whole).items():
        assert_allclose(getattr(joined, name), values, atol=1e-9)


def test_genes_without_information_get_no_test():
    y, w = simulate(100)
    y[:, 0], y[:, 1], y[2:, 2], y[SUBJECT % 2 == 1, 3] = np.nan, 0.1, np.nan, np.nan
    fit = run(y, w)
    assert [np.flatnonzero(np.isnan(o.pvalue)).tolist() for o in fit.outcomes] == [[0, 1, 2], [0, 1, 2, 3]]
    assert fit.converged.all()


def test_copies_are_flagged_and_near_copies_count_once():
    rng = np.random.default_rng(4)
    y = rng.normal(size=(9, 5000))[SUBJECT]
    fit = run(y, None)
    assert not fit.converged.any()
    assert np.isnan(fit.outcomes[1].pvalue).all()
    p = run(y + 0.03 * rng.normal(size=y.shape), None).outcomes[1].pvalue
    assert stats.kstest(p, "uniform").pvalue > 1e-3
