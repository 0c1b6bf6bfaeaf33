"""voom, and the filter, TMM and lowess that lead to it, against R and against plain versions."""

import numpy as np
import pytest

from combatcor._core import tiles
from combatcor._core.counts.cpm import expressed, log_cpm
from combatcor._core.counts.lowess import lowess
from combatcor._core.counts.tmm import tmm_factors
from combatcor._core.counts.voom import FlatTrendError, too_sparse, voom_weights
from combatcor._core.linear.model import LinearModel

from helpers import DATA, close


def from_r(name):
    return np.loadtxt(DATA / "counts" / f"{name}.txt").T


def simulate(n=40, n_genes=300):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(3, 2, n_genes)) * rng.gamma(5, 0.2, (n, n_genes)))
    counts[:, 5] = 0
    return counts


def two_groups(n):
    return LinearModel.of(np.zeros(n, dtype=int), 1, (np.arange(n) >= n / 2)[:, None] * 1.0)


@pytest.mark.parametrize("name", ["smooth", "ties", "few", "gap", "mostly_tied"])
def test_lowess_agrees_with_r(name):
    x, y, expected = from_r(f"lowess_{name}")
    close(np.interp(x, *lowess(x, y, 0.5)), expected, 1e-10)


def test_voom_agrees_with_limma_on_single_reads():
    counts = from_r("sparse_counts")
    assert np.mean(counts.sum(axis=0) == 1) > 0.5
    weights = voom_weights(counts, counts.sum(axis=1) * tmm_factors(counts), two_groups(4))[1]
    close(weights, from_r("sparse_weights"), 1e-9, atol=0)
    assert too_sparse(counts)
    assert not too_sparse(simulate())
    assert not too_sparse(np.hstack([simulate(), np.zeros((40, 1000))]))


def test_tmm_agrees_with_edger_on_tied_fractions():
    for scale, expected in zip([1, 0.37, 0.1], from_r("tied_factors"), strict=True):
        if scale == 1 or np.finfo(np.longdouble).nmant == 63:  # R's own result depends on this
            close(tmm_factors(from_r("tied_counts") * scale), expected, 1e-12, atol=0)


def test_the_filter_rounds_as_the_formula_does():
    rng = np.random.default_rng(0)
    for _ in range(100):
        counts = rng.permuted(np.tile(rng.poisson(10, 30), (300, 1)), axis=1)  # equal sizes: many lie on the limit
        counts[:100] *= 3
        sizes = counts.sum(axis=1)
        reached = (counts * 1e6 / sizes[:, None] >= 10 / np.median(sizes) * 1e6).sum(axis=0)
        needed = np.median(reached)
        np.testing.assert_array_equal(expressed(counts, 10 + (needed - 10) / 0.7, 10, 0), reached >= needed)


@pytest.mark.parametrize("form", [np.asfortranarray, np.float32, np.uint32, lambda x: np.asfortranarray(x, float)])
def test_storage_and_threads_do_not_matter(form, monkeypatch):
    def run(counts):
        values, weights, _ = voom_weights(counts, sizes, two_groups(40))
        for matrix in (values, weights):
            assert matrix.flags.c_contiguous
            assert matrix.dtype == np.float64
        return expressed(counts, 20, 10, 15), tmm_factors(counts), log_cpm(counts, sizes, 2), values, weights

    counts = simulate().astype(float)
    sizes = counts.sum(axis=1)
    expected = run(counts)
    monkeypatch.setattr(tiles, "TILE", 2000)
    monkeypatch.setattr(tiles, "THREADED", 0)
    monkeypatch.setattr(tiles, "n_threads", lambda: 3)
    for actual, wanted in zip(run(form(simulate())), expected, strict=True):
        close(actual, wanted, 1e-13)


@pytest.mark.parametrize("donors", ["as batches", "as columns", "as both", "alone"])
def test_voom_against_plain_least_squares(donors):
    counts, donor, group = simulate(), np.arange(40) // 2, (np.arange(40) % 2)[:, None] * 1.0
    indicators = np.eye(20)[donor]
    linear = {
        "as batches": LinearModel.of(donor, 20, group),
        "as columns": LinearModel.of(donor * 0, 1, np.hstack([group, indicators[:, 1:]])),
        "as both": LinearModel.of(donor, 20, np.hstack([indicators, group, 2 * group])),
        "alone": LinearModel.of(donor, 20, group[:, :0]),
    }[donors]
    sizes, design, seen = counts.sum(axis=1), linear.matrix(), counts.any(axis=0)
    logs = np.log2((counts + 0.5) / (sizes[:, None] + 1) * 1e6)
    fitted, offsets = design @ np.linalg.lstsq(design, logs)[0], np.log2(sizes[:, None] + 1) - np.log2(1e6)
    variance = ((logs - fitted) ** 2).sum(axis=0) / (40 - np.linalg.matrix_rank(design))
    x, y = (logs + offsets).mean(axis=0)[seen], variance[seen] ** 0.25
    values, weights, moments = voom_weights(counts, sizes, linear)
    close(values, logs, 1e-13)
    close(weights, np.interp(fitted + offsets, *lowess(np.sort(x), y[np.argsort(x)], 0.5)) ** -4, 1e-10, atol=0)
    close(moments.gene_means(), logs.mean(axis=0), 1e-13)


def test_a_trend_that_would_run_through_zero_levels_off():
    rng = np.random.default_rng(0)
    means = np.exp2(np.r_[rng.uniform(2, 9, 300), 17, 18, 19]) * np.repeat([1, 300], 6)[:, None]
    counts = rng.poisson(means * rng.gamma(25, 1 / 25, means.shape)).astype(float)
    sizes = counts.sum(axis=1)
    linear = LinearModel.of(np.repeat([0, 1], 6), 2, np.tile([0.0, 1], 6)[:, None])
    logs, weights, _ = voom_weights(counts, sizes, linear)
    assert np.isfinite(weights).all()
    assert 0.3 < weights[6:, -3:].mean() * logs[6:, -3:].var(axis=0, ddof=1).mean() < 3


def test_a_trend_without_variance_is_refused():
    counts = np.tile(simulate()[0], (6, 1))
    with pytest.raises(FlatTrendError, match="variance of zero"):
        voom_weights(counts, counts.sum(axis=1), two_groups(6))
    with pytest.raises(FlatTrendError, match="more samples"):
        voom_weights(counts[:2], counts[:2].sum(axis=1), two_groups(2))
